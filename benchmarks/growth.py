"""Whether the time for a record grows with the open volumes, a volume's length or the ledger's size."""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from ldmingest.ingest.engine import Engine
from ldmingest.ingest.stats import Stats
from ldmingest.level2.assembly.assembler import Rules
from ldmingest.level2.records import Record
from ldmingest.runtime import log
from ldmingest.store.committer import Committer
from ldmingest.store.state import Role, open_state

from .group import unwind_on_signals
from .workload import Item, Volume, noise_records, side_by_side

_RUNS = 4
_RECORDS_PER_CHECKPOINT = 300
_OLD_ROWS = """
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :rows)
    INSERT INTO volumes (site, stamp, number, testbed, part, version, name, stage, joined_late, unwritten,
        first_arrival, last_arrival, outcome, path, size, finished, custody, records)
    SELECT printf('K%03d', i % 205), 20250101000000 + i, i % 1000, 0, '', 'V06', printf('K%03d/%d', i % 205, i),
        'whole', 0, 0, i, i, 'complete', printf('K%03d/%d', i % 205, i), 1, i, 'ours', zeroblob(660)
    FROM n WHERE i <= :rows
"""


def microseconds_per_record(items: Iterable[Item], folder: Path, old_rows: int = 0) -> float:
    """CPU time through the engine, with its files, deadlines and ledger. Syncing is off: it is the disk's time."""
    records = [Record(*item) for item in items]
    with (
        tempfile.TemporaryDirectory(prefix="bench-", dir=folder) as home,
        contextlib.closing(open_state(Role.OWNER, Path(home), Path(home, "state"), sync=False)) as state,
    ):
        store = state.store
        with store.ledger.database.write() as transaction:
            transaction.execute(_OLD_ROWS, {"rows": old_rows})
        engine = Engine(store, Committer(store), Rules(), Stats())
        began = time.process_time()
        for count, record in enumerate(records, 1):
            engine.accept(record, 0.0, 0.0)
            if count % _RECORDS_PER_CHECKPOINT == 0 or count == len(records):
                engine.tick(0.0)
                batch = engine.take_checkpoint({})
                engine.committer.commit(batch, 0.0)
                engine.apply_commit(batch, 0.0)
        spent = time.process_time() - began
        if engine.stats.volume_totals().complete != len({record.key.volume for record in records}):
            raise SystemExit("not every volume was completed")
        return spent / len(records) * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write (default: here)")
    folder = parser.parse_args().folder
    log.configure("error")
    usual = noise_records(55, 110_000)
    longest = noise_records(4760, 9_520_000)

    def feed(radars: int, turns: int) -> list[Item]:
        return [i for turn in range(turns) for i in side_by_side(Volume.of(n, turn, usual) for n in range(radars))]

    def reverse(records: list[bytes], turns: int) -> list[Item]:
        return [item for turn in range(turns) for item in Volume.of(0, turn, records).items()[::-1]]

    cases = [
        ("205 open volumes, then 5,000", feed(205, 5), feed(5000, 1), 0),
        ("500 open volumes, then 5,000", feed(500, 2), feed(5000, 1), 0),
        ("55 records in reverse, then 4,760", reverse(usual, 260), reverse(longest, 3), 0),
        ("an empty ledger, then a million rows", feed(205, 5), feed(205, 5), 1_000_000),
    ]
    print(f"{'microseconds of CPU per record':38} {'small':>6} {'large':>6} {'ratio':>6}")
    for title, small, large, rows in cases:
        times = [
            (microseconds_per_record(small, folder), microseconds_per_record(large, folder, rows)) for _ in range(_RUNS)
        ]
        before, after = map(min, zip(*times, strict=True))
        print(f"{title:38} {before:6.0f} {after:6.0f} {after / before:6.2f}", flush=True)


if __name__ == "__main__":
    unwind_on_signals()
    main()
