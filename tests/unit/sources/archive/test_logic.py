"""What the buckets' names and messages mean, and the decisions that need no network."""

import hashlib
import json

import pytest

from ldmingest.config.sections import Bucket
from ldmingest.level2.keys import parse_key
from ldmingest.sources.archive.gaps import Edge, Gap, stamp_at
from ldmingest.sources.archive.planner import BackfillLimits, BackfillPlanner
from ldmingest.sources.bucket.chunks import product_info
from ldmingest.sources.bucket.sqs import parse_notice
from ldmingest.sources.s3 import ListedObject, Pace
from tests.support.buckets import archive_key
from tests.support.radar import Scan
from tests.support.rig import WALL, Rig

KEY = "L2-BZIP2/KDFX/20190510143508/602/28/I/V07/0"
FIELDS = {"SiteID": "KDFX", "DateTime": "2019-05-10T14:35:08", "ChunkType": "I", "L2Version": "V07"}
DAY = 86_400


@pytest.mark.parametrize(
    "more",
    [{"Key": "KDFX/602/20190510-143508-028-I"}, {"VolumeID": 602, "ChunkID": 28}, {"VolumeID": "602", "ChunkID": "28"}],
)
def test_a_notice_is_read_raw_or_wrapped_with_ids_as_numbers_or_strings(more):
    raw = json.dumps(FIELDS | more)
    assert str(parse_notice(raw)) == str(parse_notice(json.dumps({"Message": raw}))) == KEY


@pytest.mark.parametrize(
    "body", ["", "[1]", "[" * 9999, '{"Message": 5}', '{"Key": "../x"}', json.dumps(FIELDS)], ids=len
)
def test_any_other_message_names_no_record(body):
    assert parse_notice(body) is None


def test_a_record_has_the_metadata_of_its_ldm_product_and_is_never_from_the_future():
    info = product_info(parse_key(KEY), b"data", WALL - 5, "bucket", WALL)
    assert (info.identifier, info.signature, info.created) == (KEY, hashlib.md5(b"data").digest(), WALL - 5)
    assert {product_info(parse_key(KEY), b"", written, "b", WALL).created for written in (None, -1, WALL + 99)} == {
        WALL
    }


def test_the_default_rate_grows_with_the_radars_and_a_stated_one_does_not():
    assert [Bucket().request_rate(sites) for sites in (1, 205, 0)] == [20, 410, 410]
    assert Bucket(max_requests_per_second=5).request_rate(205) == 5


def test_a_burst_of_slow_downs_is_one_cut_which_wears_off():
    pace = Pace(100)
    for _ in range(50):
        pace.slow_down(0)
    assert [pace.rate(0), pace.rate(3)] == [70, 100]


@pytest.mark.parametrize(
    ("numbers", "seconds", "is_empty"),
    [((5, 6), 600, True), ((999, 1), 300, True), ((5, 7), 600, False), ((57, 1), 300, False), ((5, 6), 4 * DAY, False)],
)
def test_only_prompt_neighbours_leave_no_gap(numbers, seconds, is_empty):
    assert (
        Gap("KTLX", Edge(stamp_at(WALL), numbers[0]), Edge(stamp_at(WALL + seconds), numbers[1])).is_empty == is_empty
    )


class Site:
    """Volumes 1 and 3 have come, and 2 is in the archive."""

    def __init__(self):
        self.scans = [Scan(stamp=stamp_at(WALL - 900 + 300 * number), number=number) for number in (1, 2, 3)]
        self.rig = Rig(repair_window=600)
        self.rig.feed(*self.scans[0].items, *self.scans[2].items)
        self.planner = BackfillPlanner(self.rig.store, BackfillLimits(max_age=DAY, backlog=9 * DAY, ledger_age=7 * DAY))
        self.listed = [ListedObject(archive_key("KTLX", scan.stamp), 1, None) for scan in self.scans]
        self.ask()

    def ask(self, seconds=0):
        self.rig.wait(seconds)
        now = self.rig.now
        requests = self.planner.scan(now, WALL + now, lambda stamp: WALL + now - stamp).requests
        for request in requests:
            self.planner.note_asked(request, now)
        return [volume for request in requests for volume in self.planner.wanted(request, self.listed)]


def test_it_asks_less_and_less_often_and_stops_at_max_age():
    site = Site()
    asked = [site.rig.now for _ in range(600) if site.ask(300)]
    assert asked[0] == 300 and DAY - 2 * 3600 < asked[-1] < DAY and len(asked) < 35
    assert site.rig.store.ledger.database.read("SELECT count(*) FROM backfill_gaps WHERE before_stamp") == [(0,)]


def test_a_partial_volume_waits_until_it_is_past_repair_and_is_left_alone_once_retention_took_it():
    site = Site()
    site.rig.feed(*site.scans[1].without(3))
    assert site.ask(61) + site.ask(61) + site.ask(601) == []
    assert [volume.stamp for volume in site.ask(5)] == [site.scans[1].stamp]
    with site.rig.store.ledger.database.write() as transaction:
        transaction.execute("UPDATE volumes SET custody = 'removed'")
    assert site.ask(3600) == []


def test_a_damaged_file_is_tried_three_times_and_again_when_the_archive_rewrites_it():
    site = Site()
    for _ in range(3):
        site.planner.note_fruitless(*site.ask(3600), is_damaged=True)
    assert site.ask(3600) == []
    site.listed[1] = site.listed[1]._replace(etag="new")
    assert len(site.ask(3600)) == 1
