"""Each feed's figures and problems, and what a site without radar data is shown."""

import itertools
import time

from tests.support.processes import eventually
from tests.support.text_site import bulletins, product, request, status_text, write_table

QUEUE = "[queue]\nalways = true\n"
NUMBERS = itertools.count()


def feeds_of(daemon):
    return {feed["name"]: feed for feed in daemon.json("api/status")["feeds"]}


def feed_until(upstream, condition, **ages):
    def send():
        upstream.send(*(product(f"p{next(NUMBERS)}", feed, age) for feed, age in ages.items()))
        time.sleep(0.05)

    return eventually(lambda: send() or condition())


def test_a_late_feed_beside_a_prompt_one_and_then_a_silent_one(launch, upstream):
    daemon = launch.daemon(config=request(upstream, "CONDUIT|NGRID", "late_after = 1") + QUEUE)
    (problem,) = feed_until(upstream, lambda: daemon.problems("feed"), CONDUIT=1510, NGRID=0)
    assert (problem["what"], problem["cause"]) == (
        "The feed CONDUIT is late.",
        "its products are 25 minutes old when they come",
    )
    assert (daemon.metric("feed_late", feed="CONDUIT"), daemon.metric("feed_late", feed="NGRID")) == (1, 0)
    assert daemon.metric("feed_latency_seconds_bucket", feed="CONDUIT", le="900.0") == 0
    assert daemon.json("api/status")["upstreams"][0]["worst_latency"] > 1500
    row = next(line for line in status_text(launch, daemon).splitlines() if line.startswith("CONDUIT"))
    assert "25 minutes" in row and row.endswith("█   late")

    began = time.monotonic()
    feed_until(upstream, lambda: not daemon.problems("feed") and time.monotonic() > began + 3, CONDUIT=0, NGRID=0)
    (problem,) = feed_until(upstream, lambda: daemon.problems("feed"), NGRID=0)
    assert (problem["what"], daemon.metric("feed_silent", feed="CONDUIT")) == ("The feed CONDUIT has gone silent.", 1)
    assert "CONDUIT" in launch.follow(problem["cure"])


def test_redundant_feeds_count_once_and_the_day_and_the_marks_outlast_a_restart(launch, upstreams):
    first, second = upstreams(), upstreams()
    config = request(first, "IDS") + request(first, "NIMAGE", 'pattern = "^TI"') + request(second, "IDS") + QUEUE
    daemon = launch.daemon(config=config)
    items = bulletins(range(7))
    first.send(*items[:5])
    eventually(lambda: daemon.metric("queue_products") == 5)
    second.send(*items)
    eventually(lambda: daemon.metric("products_received_total") == 12)
    assert [source["first"] for source in daemon.json("api/status")["upstreams"]] == [5, 0, 2]
    assert daemon.metric("feed_products_total", feed="IDS") == 7
    assert daemon.metric("feed_bytes_total", feed="IDS") == sum(len(item.data) for item in items)
    assert daemon.stop() == 0

    daemon = launch.daemon(config=config)
    eventually(lambda: daemon.metric("upstream_connected") == 3)
    assert [source["never_delivered"] for source in daemon.json("api/status")["upstreams"]] == [False, True, False]
    assert sum(products for products, *_ in feeds_of(daemon)["IDS"]["day"]) == 7
    text = status_text(launch, daemon)
    row = next(line for line in text.splitlines() if "NIMAGE ^TI" in line)
    assert row.startswith(first.address) and "has never delivered" in row and "#2" not in text


def test_status_leads_with_feeds_and_entries_and_shows_one_that_never_matched(launch, upstream):
    entries = [*(f"IDS | ^SAUS{n:04} | NOOP" for n in range(20)), "NGRID | ^never | NOOP"]
    daemon = launch.daemon(config=request(upstream) + write_table(launch, *entries))
    upstream.send(*bulletins(range(20)))
    eventually(lambda: daemon.metric("pqact_matches_total") == 20)
    text = status_text(launch, daemon)
    assert text.splitlines()[2].startswith("FEED") and "volumes" not in text
    assert "no match yet on NGRID" in text
