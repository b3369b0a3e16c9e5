"""`why`, and the other ways to ask what the tables do with products."""

import time
from contextlib import closing

import pytest

from tests.support.downstream import Client
from tests.support.processes import eventually
from tests.support.radar import Item
from tests.support.text_site import (
    bulletins,
    product,
    request,
    wait_for_entry,
    why,
    write_program,
    write_table,
)

FORECAST = product("FXUS61 KOKX 251200 /pAFDOKX")
SERVER = '[server]\nlisten = "127.0.0.1:0"\nallow = ["127.0.0.1"]\n'


class Twin(Item):
    """Another identifier under the forecast's signature."""

    signature = FORECAST.signature


def said(launch, *arguments):
    return " ".join(launch.run("why", "-c", "config.toml", *arguments).stdout.split())


def test_a_products_whole_story(launch, upstreams):
    first, second = upstreams(), upstreams(host="127.0.0.2")
    (launch.folder / "broken").touch()
    entries = (r"IDS | ^FXUS.. (....) | FILE | afd/\1", f"ANY | /pAFD | PIPE | -close {write_program(launch)}")
    tables = write_table(launch, *entries, "IDS | ^SA | NOOP")
    tables += write_table(launch, "ANY | .* | NOOP", name="models.conf", settings='feed = "NGRID"')
    daemon = launch.daemon(config=request(first, "IDS", 'pattern = "^(FX|SA)"') + request(second) + tables + SERVER)
    address = daemon.wait_for("serving downstreams")["address"]
    with closing(Client(address)) as taker, closing(Client(address)) as other:
        taker.subscribe("^FX")
        other.subscribe("^SA")
        first.send(FORECAST)
        assert taker.next().identifier == FORECAST.identifier
        second.send(FORECAST, Twin("FXUS61 KOKX 251200 RRA", FORECAST.data, FORECAST.feedtype))
        eventually(lambda: daemon.metric("queue_duplicates_total") == 2)
        eventually(lambda: [e["result"] for e in why(launch, "AFDOKX")["products"][0]["entries"]] == ["done", "failed"])
        (story,) = why(launch, "AFDOKX")["products"]
        assert (story["sender"], len(story["requests"]), story["left_out_by"]) == ("127.0.0.1", 2, ["models.conf"])
        assert [copy["source"] for copy in story["duplicates"]] == [second.address]
        assert [(e["entry"], e["on_record"]) for e in story["entries"]] == [
            ("pqact.conf:1", False),
            ("pqact.conf:2", True),
        ]
        assert story["entries"][0]["words"] == [f"{launch.data}/afd/KOKX"]
        assert [each["standing"][:12] for each in story["downstreams"]] == ["is past it", "does not ask"]
    text = said(launch, "AFDOKX")
    assert "the file has 28 bytes now [inferred]" in text and "cannot open the table: *** [on record]" in text
    assert f"which another product in the queue has: {FORECAST.identifier}" in said(launch, "RRA$")

    write_table(launch, "IDS | KOKX | FILE | new", entries[0].replace("afd", "text"), entries[1])
    daemon.reload()
    write_table(launch, "IDS | not in force | NOOP")
    assert daemon.stop() == 0
    (story,) = why(launch, "^FXUS")["products"]
    assert ([e["result"] for e in story["entries"]], story["downstreams"]) == (["not run", "unknown", "failed"], None)


def test_a_product_that_waits_for_its_program(launch, upstream):
    table = write_table(launch, 'IDS | ^FX | EXEC | sh -c "until test -e ../go; do sleep 0.05; done"')
    daemon = launch.daemon(config=request(upstream) + table)
    upstream.send(FORECAST)
    try:
        wait_for_entry(daemon, "pqact.conf:1", matches=1)
        assert why(launch, "KOKX")["products"][0]["entries"][0]["result"] == "waiting"
    finally:
        (launch.folder / "go").touch()


@pytest.fixture
def filled(launch, upstream):
    entries = (r"IDS | ^SA(US)000([0-3]) | FILE | sa/\2", "IDS | ^FX | EXEC | true")
    daemon = launch.daemon(config=request(upstream, "IDS", 'pattern = "^(FX|SA)"') + write_table(launch, *entries))
    upstream.send(*bulletins(range(6)), product("FXUS61 (c++) /pAFDOKX"))
    wait_for_entry(daemon, "pqact.conf:2", matches=1)
    eventually(lambda: len(launch.files()) == 4 and all(launch.files().values()))
    return daemon


def test_if_none_came_it_says_whether_one_is_asked_for_and_what_is_nearest(launch, filled):
    absence = why(launch, "^FXUS62 .* /pAFDOXK")["absence"]
    assert (len(absence["asked_for_by"]), absence["nearest"][0]["identifier"]) == (1, "FXUS61 (c++) /pAFDOKX")
    assert 'no request asks for an identifier such as "FTUS80 KWBC"' in said(launch, "^FTUS80 KWBC")
    assert why(launch, "^SAUS", "--feed", "NGRID")["absence"]["asked_for_by"] == []
    assert (why(launch, "(c++")["matching"], why(launch, "SAUS")["matching"]) == (1, 6)


def test_without_a_queue_it_says_so(launch, upstream):
    launch.daemon(upstream)
    assert "There is no product queue" in said(launch, "KTLX")


def test_an_edited_table_is_tried_on_the_queue_and_nothing_is_written(launch, filled):
    before = launch.files()
    write_table(launch, r"IDS | ^SA(US)000([0-4]) | FILE | new/\2", "IDS | ^FX | EXEC | touch ran", "IDS | ^SAX | NOOP")
    assert launch.run("check", "-c", "config.toml", "--since", "1h").stdout.splitlines() == [
        "pqact.conf:1: FILE, for 5 products",
        *(f"        1  {launch.data}/new/{n}" for n in range(3)),
        "        2  2 other files",
        "pqact.conf:2: EXEC, for 1 product",
        "        1  touch ran",
        "pqact.conf: no product for 1 entry (line 3)",
        "tried 7 products of the queue, of which 1 matched no entry; nothing was done",
    ]
    assert launch.files() == before


def test_check_knows_what_is_asked_for_and_what_each_table_takes(launch, upstream):
    entries = ("IDS | ^SA | FILE | sa", "IDS | ^FT | FILE | ft", "NGRID | ^SA | FILE | grid", "HDS | ^SA | FILE | hds")
    table = write_table(launch, *entries, "IDS | ^SAX | NOOP", "EXP | ^x | NOOP", settings='feed = "ANY-NGRID"')
    config = launch.config(request(upstream, "IDS|NGRID", 'pattern = "^(FX|SA)"') + table)

    def shown(text):
        return [line.removeprefix("warning: ").removeprefix(f"{launch.folder}/") for line in text.splitlines()]

    assert shown(launch.run("check", *config, "--match", "SAUS70").stdout) == [
        f"pqact.conf:1: FILE {launch.data}/sa",
        "pqact.conf:3: no match (the table takes only the feed ANY-NGRID)",
        "pqact.conf:4: would match, but no request asks for it on the feed HDS",
        "pqact.conf: no match in 3 other entries",
    ]
    unasked = launch.run("check", *config, "--match", "FTUS80").stdout
    assert unasked.startswith("no request asks for this product") and "FILE" not in unasked
    checked = launch.run("check", *config)
    assert [line.partition(": the entry can never fire")[0] for line in shown(checked.stderr)] == [
        f"pqact.conf:{line}" for line in (2, 3, 4)
    ]
    assert "volumes" not in checked.stdout and "gets products by the request to" in checked.stdout.splitlines()[1]


def test_the_queue_is_followed_and_listed_up_to_a_time(launch, upstream, filled):
    then = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now := time.time())) + f"{now % 1:.6f}"[1:]
    following = launch.start("queue", "--follow", "--pattern", "^SA")
    sent = iter(range(100, 10_000))
    eventually(lambda: upstream.send(*bulletins([next(sent)])) or following.output)
    assert "SAUS0005" not in following.output and following.popen.poll() is None
    for flags in (["--list"], ["--follow", "--since", "1h"]):
        assert len(launch.run("queue", *flags, "--until", then).stdout.splitlines()) == 7


def test_watch_names_the_feed_when_nothing_comes(launch, upstream):
    upstream.send(FORECAST)
    done = launch.run("watch", upstream.address, "--seconds", "1")
    assert (done.stdout, "nothing of the feed NEXRAD2 has come; for its other feeds" in done.stderr) == ("", True)


def test_a_piece_of_an_identifier_is_not_said_to_be_unasked_for(launch, upstream):
    launch.daemon(config=request(upstream, "DDPLUS", 'pattern = "^(SA|FX)|/pN0B"') + "[queue]\nalways = true")
    assert why(launch, "N0BTLX", "--feed", "IDS")["absence"]["asked_for_by"]
    assert "it may come by the request to" in said(launch, "AFDOKX")


def test_check_knows_that_text_is_on_several_feeds_and_what_else_means(launch, upstream):
    table = write_table(launch, "IDS | ^SA | FILE | sa", "HDS | ^_B | NOOP", "EXP | ^_ELSE_$ | FILE | rest")
    config = launch.config(request(upstream, "DDPLUS|EXP") + table)
    assert "never fire" not in launch.run("check", *config).stderr
    assert launch.run("check", *config, "--match", "SAUS70").stdout.count(": FILE ") == 2
