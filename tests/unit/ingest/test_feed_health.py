import pytest

from ldmingest.ingest.feed_health import FeedHealth, FeedState

HOUR = 3600
DAY = 24 * HOUR


class Feed:
    def __init__(self):
        self.now, self.health, self.states = 1000.0 * DAY, FeedHealth(1000.0 * DAY), set()

    def run(self, seconds, latencies=lambda elapsed: [1.0], step=5, listening=True):
        """`latencies` gives those of the products of one look."""
        for elapsed in range(step, seconds + 1, step):
            self.now += step
            for latency in latencies(elapsed):
                self.health.products += 1
                self.health.size += 100
                self.health.samples.append(latency)
            self.health.look(self.now, step * listening, 300, 300)
            self.states.add(self.health.state)
        return self.health.state

    def pause(self, seconds, **options):
        return self.run(seconds, lambda _: [], 60, **options)


@pytest.mark.parametrize(
    "latency",
    [
        lambda elapsed: max(1, 3600 - 20 * elapsed),
        lambda elapsed: max(1, 3600 - elapsed / 2),
        lambda elapsed: 3000 + elapsed if elapsed < 120 else 1,
        lambda elapsed: max(1, 3600 - 4 * elapsed if elapsed < 300 else min(2250 + elapsed / 2, 6300 - 4 * elapsed)),
        lambda elapsed: max(1, 3600 - (2 + elapsed // 5 % 4) * elapsed),
    ],
    ids=["quickly", "slowly", "through one burst", "with a burst on the way", "split among requests"],
)
def test_catching_up_is_not_lateness(latency):
    feed = Feed()
    assert feed.run(3 * HOUR, lambda elapsed: [latency(elapsed)]) is FeedState.OK
    assert feed.states == {FeedState.CATCHING_UP, FeedState.OK}
    assert max(slot.latency or 0 for slot in feed.health.day(feed.now)) <= 300


def test_a_backlog_with_nothing_after_it_leaves_no_latency():
    feed = Feed()
    feed.run(5, lambda _: [3000] * 100)
    assert (feed.pause(HOUR), feed.health.latency) == (FeedState.OK, None)


@pytest.mark.parametrize(("growth", "within"), [(0, 40), (0.2, 40), (0.9, 310)])
def test_a_feed_that_does_not_gain_is_late_until_it_gains(growth, within):
    feed = Feed()
    assert feed.run(within, lambda elapsed: [1500 + growth * elapsed]) is FeedState.LATE
    assert feed.run(100, lambda elapsed: [1500 - 10 * elapsed]) is FeedState.CATCHING_UP
    assert feed.run(900, lambda _: [500]) is FeedState.LATE
    assert feed.run(5) is FeedState.OK


def test_a_sparse_feed_can_be_late_and_a_few_wrong_clocks_are_not():
    assert Feed().run(HOUR, lambda elapsed: [1500] * (elapsed % 1200 == 0)) is FeedState.LATE
    feed = Feed()
    feed.run(HOUR, lambda _: [1, 2, 1e9])
    assert (feed.states, feed.health.latency) == ({FeedState.OK}, 2)


def test_silence_is_judged_by_the_habit_and_only_while_a_product_could_come():
    feed = Feed()
    feed.run(HOUR)
    assert feed.pause(DAY, listening=False) is feed.pause(240) is FeedState.OK
    assert feed.pause(120) is FeedState.SILENT
    hourly = Feed()
    hourly.run(DAY, lambda elapsed: [1] * (elapsed % HOUR == 0), 60)
    assert (hourly.pause(2 * HOUR), hourly.states) == (FeedState.OK, {FeedState.OK})
    assert hourly.pause(2 * HOUR) is FeedState.SILENT


def test_one_outage_is_no_habit():
    feed = Feed()
    feed.run(3 * DAY, step=60)
    feed.pause(5 * HOUR)
    assert (feed.run(HOUR), feed.pause(600)) == (FeedState.OK, FeedState.SILENT)


def test_the_day_and_the_habit_are_stored_in_room_that_does_not_grow():
    feed = Feed()
    feed.run(30 * DAY, step=600)
    stored = feed.health.to_json()
    again = FeedHealth.from_json(stored, feed.now)
    assert len(stored) < 2000 and again.usual_pause == 600
    assert again.day(feed.now) == feed.health.day(feed.now) and again.day(feed.now)[0] == (3, 300, 1.0)


def test_a_burst_that_ends_late_is_not_late_through_the_pause():
    feed = Feed()
    assert feed.run(40, lambda _: [480]) is feed.pause(420) is FeedState.LATE
    assert feed.pause(120) is FeedState.OK
