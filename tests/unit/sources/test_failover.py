import pytest

from ldmingest.sources.ldm.failover import Failover, UpstreamHealth
from ldmingest.sources.ldm.requests import Rivalry

WELL = {"is_connected": True, "has_news": True, "is_late": False}
AILING = {
    "down": {"is_connected": False, "has_news": False, "is_late": False},
    "silent": {"is_connected": True, "has_news": False, "is_late": False},
    "late": {"is_connected": True, "has_news": True, "is_late": True},
}


class Site:
    def __init__(self, *names):
        self.now, self.failover = 0, Failover(failover_after=120, hold_down=600)
        self.earlier = [UpstreamHealth(name) for name in names]
        for health in self.earlier:
            health.begin(0)

    def live(self, seconds, *states):
        for _ in range(seconds):
            self.now += 1
            for health, state in zip(self.earlier, states, strict=True):
                health.observe(self.now, **state)
            self.failover.decide(self.earlier, self.now)
        return self.failover.is_active


@pytest.mark.parametrize("ailment", AILING)
def test_a_standby_takes_over_after_its_time_and_lets_go_after_the_hold_down(ailment):
    site = Site("a")
    assert not site.live(1000, WELL)
    assert not site.live(119, AILING[ailment])
    assert site.live(1, AILING[ailment])
    assert site.failover.reason == f"a is {ailment}"
    assert site.live(600, WELL)
    assert not site.live(1, WELL)


def test_a_relapse_starts_the_hold_down_again():
    site = Site("a")
    assert site.live(120, AILING["down"])
    assert site.live(500, WELL)
    assert site.live(1, AILING["down"])
    assert site.live(500, WELL)


def test_one_good_upstream_is_enough():
    assert not Site("a", "b").live(1000, AILING["down"], WELL)


def test_a_link_that_keeps_coming_back_with_nothing_has_failed():
    site = Site("a")
    assert [site.live(10, AILING[state]) for state in ("down", "silent") * 7][-1]


def test_a_second_standby_waits_for_the_first_to_fail():
    site = Site("a", "b")
    site.earlier[1].in_use_since = None
    assert not site.live(500, AILING["down"], AILING["down"])
    site.earlier[1].begin(site.now)
    assert not site.live(119, AILING["down"], AILING["down"])
    assert site.live(1, AILING["down"], AILING["down"])


def test_our_own_pause_is_not_the_upstreams_fault():
    site = Site("a")
    site.earlier[0].excuse(300)
    assert not site.live(300, AILING["silent"])


@pytest.mark.parametrize(
    ("link_ages", "verdicts"),
    [
        ([9000, 60, 60], [False, True, True]),  # an LDM, which comes back each minute
        ([9000, 1, 1, 1], [False, False, False, True]),
        ([9000, 9000, 9000], [False, False, False]),
    ],
)
def test_a_rival_is_told_from_a_link_that_ends_now_and_then(link_ages, verdicts):
    rivalry = Rivalry()
    assert [rivalry.closed_in_good_order(age) for age in link_ages] == verdicts


def test_an_upstream_that_restarts_is_no_rival():
    rivalry = Rivalry()
    for _ in range(10):
        assert not rivalry.closed_in_good_order(60)
        rivalry.ended_otherwise()
