import pytest

from ldmingest.config.load import load
from ldmingest.outputs.build import build_outputs
from ldmingest.store.ledger.outbox import OutboxCursor
from tests.support.site import VOLUME_KINDS, FakeOutput, Site

DECODE = '[[command]]\nrun = ["decode", "{path}"]\n'
PLOT = '[[command]]\nrun = ["plot", "{path}"]\n'
BROKER = '[[mqtt]]\naddress = "127.0.0.1"\n'
PARTIALS = BROKER + 'on = ["partial"]\n'


@pytest.fixture
def enrol(tmp_path):
    site = Site()

    def enrol(text):
        (tmp_path / "config.toml").write_text(text)
        outputs = build_outputs(load(tmp_path / "config.toml", {}).config)
        return site.outbox.enrol([output.consumer for output in outputs])

    enrol.site = site
    return enrol


@pytest.mark.parametrize(
    ("before", "after", "sequences"),
    [
        (DECODE + PLOT, PLOT + DECODE, [2, 1]),
        (DECODE + PLOT, DECODE + PLOT.replace("plot", "draw"), [1, 2]),
        (DECODE + PLOT, PLOT.replace('"{', '"-v", "{') + DECODE.replace('"{', '"-v", "{'), [2, 1]),
        (DECODE + PLOT, PLOT.replace('"{', '"-v", "{'), [2]),
        (DECODE, PLOT + DECODE + "retries = 2", ["new", 1]),
        (DECODE, BROKER, ["new"]),
        (BROKER + PARTIALS, PARTIALS, [2]),
        (DECODE + DECODE, DECODE + DECODE + DECODE, [1, 2, "new"]),
    ],
)
def test_each_output_keeps_its_own_place_through_an_edit(enrol, before, after, sequences):
    cursors, outbox = enrol(before), enrol.site.outbox
    enrol.site.publish()
    for place, cursor in enumerate(cursors, 1):
        outbox.advance(OutboxCursor(cursor.name, place), {})
    cursors = enrol(after)
    assert [cursor.sequence for cursor in cursors] == [outbox.newest() if n == "new" else n for n in sequences]
    assert enrol(after) == cursors


def test_the_cursors_of_format_1_are_known_by_their_names(enrol):
    names = ["mqtt 1da99930a5cfa3fc", "command 4b43ea1a5d38da6c", "command b71d3bc0c9cfab85"]
    with enrol.site.database.write() as transaction:
        transaction.executemany("INSERT INTO cursors VALUES (?, ?, NULL)", zip(names, [3, 2, 1], strict=True))
    assert [cursor.sequence for cursor in enrol(DECODE + PLOT + BROKER)] == [1, 2, 3]


def test_an_output_that_is_down_holds_back_only_the_kinds_that_it_wants():
    records = FakeOutput("s3", "well", {"record"})
    site = Site(FakeOutput("mqtt", "dead"), records)
    site.publish()
    assert len(site.deliver_all(records)) == 3
    assert site.database.read("SELECT kind FROM outbox") == [("complete",)]


def test_a_full_outbox_drops_old_records_before_any_volume_and_counts_them():
    output = FakeOutput("s3", "dead", VOLUME_KINDS | {"record"})
    site = Site(output)
    scans = [site.publish() for _ in range(5)]
    assert (site.outbox.trim(20), site.outbox.trim(11)) == ({}, {output.progress.name: 9})
    events = site.deliver_all(output)
    assert [event.path for event in events if event.kind == "complete"] == [scan.name for scan in scans]
    assert {event.volume.number for event in events if event.kind == "record"} == {4, 5}
