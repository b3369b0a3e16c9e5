"""What the page and `volumes` read from the ledger."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from ldmingest.level2.files import read_start_of
from ldmingest.level2.inspection import inspect
from ldmingest.store import history
from ldmingest.store.events import say_lacking
from ldmingest.store.ledger.database import MIGRATIONS, Database
from ldmingest.store.ledger.volumes import Ledger
from tests.support.radar import Scan, content, simulated
from tests.support.rig import Rig


def test_after_a_restart_each_radar_has_its_newest_volume_that_has_a_file():
    rig = Rig()
    rig.feed(*Scan().items, *Scan(stamp="20260101150000", number=140).items, *Scan(stamp="20990101000000").items)
    rig.feed(Scan(stamp="20260101154900", number=155)[1], Scan("KFWS")[1])
    rig.restart()
    assert {site: row.path for site, row in rig.store.ledger.newest_finished().items()} == {"KTLX": Scan().name}


def test_the_scan_pattern_is_read_from_the_first_record(tmp_path):
    data = content(simulated())
    (tmp_path / "volume").write_bytes(data)
    (tmp_path / "other").write_bytes(b"something else")
    patterns = [read_start_of(tmp_path / name).pattern for name in ("volume", "other", "absent")]
    assert patterns == [inspect(data).scan_pattern or "a pattern", None, None]


def test_a_ledger_of_format_1_can_be_listed_before_it_is_migrated(tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as old:
        old.executescript(f"{MIGRATIONS[0]}; PRAGMA user_version = 1")
    ledger = Ledger(Database.open_read_only(tmp_path / "ledger.db"))
    assert history.timeline(ledger, "KTLX", datetime(2026, 1, 1, tzinfo=UTC)) == []
    assert ledger.database.format_version() == 1


@pytest.mark.parametrize(
    ("missing", "end_missing", "words"),
    [([7], False, "record #7"), ([], True, "the end"), ([2, 3, 4, 9], True, "records #2-4, #9 and the end")],
)
def test_record_numbers_do_not_read_as_counts(missing, end_missing, words):
    assert say_lacking(missing, end_missing) == words
