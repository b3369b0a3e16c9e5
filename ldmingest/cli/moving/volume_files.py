"""The files that LDM's FILE entry appends to, and that assembly would publish. Each must keep one writer.

A volume that LDM has begun is left to the entry. One that assembly has begun is written out, for LDM to go on with.
"""

import contextlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...ldm.product import WIRE_TEXT, Info
from ...level2.keys import VolumeId, parse_key
from ...pqact.language.conf import FILE_ACTIONS
from ...pqact.run.rules import TableRules
from ...store.disk import Extent
from ...store.ledger.publication import forget_row
from ...store.places import Store


def served_files(tables: Sequence[TableRules], products: Iterable[Info]) -> dict[VolumeId, Path]:
    """For each volume among the products whose file an entry leaves to assembly, that file."""
    firsts: dict[VolumeId, Info] = {}
    for info in products:
        if key := parse_key(info.identifier):
            firsts.setdefault(key.volume, info)
    return {volume: file for volume, info in firsts.items() for rules in tables if (file := _served(rules, info))}


def _served(rules: TableRules, info: Info) -> Path | None:
    for match in rules.conf.matches(info) if rules.selects(info) else ():
        if match.entry.action in FILE_ACTIONS:
            with contextlib.suppress(ValueError):
                (path,) = rules.planner.plan(match, info)
                if rules.planner.assembly_serves(path, info):
                    return Path(os.fsdecode(path.encode(WIRE_TEXT)))
    return None


def write_out_open_volumes(store: Store, files: dict[VolumeId, Path]) -> int:
    """Assembly then forgets them. Return how many there were. After an interruption, call it again."""
    rows = [row for row in store.ledger.active() if row.id in files and not row.file_kind and row.outcome is None]
    for row in rows:
        file = files[row.id]
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished = str(file.with_name(f".{file.name}.new"))
            pieces = [Extent(store.file_of(row), *extent) for extent in row.volume().index.extents()]
            store.disk.compose(unfinished, pieces)
            store.disk.sync_files([unfinished], 0)
            os.rename(unfinished, file)
            store.disk.sync_directory(str(file.parent))
    with store.ledger.database.write() as transaction:
        for row in rows:
            forget_row(transaction, row.row)
    return len(rows)
