"""The tables as the ledger has them, whatever their files say by now. Everything here blocks."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from ..config.sections import Pqact
from ..config.settings import Config
from ..errors import ConfigError
from ..store.ledger.database import Database
from ..store.ledger.pqact import SavedEntry, SavedTable, TableRows, read_tables
from .language.conf import Entry, conf_from, read_conf
from .run.rules import TableRules


@dataclass(frozen=True)
class RecordedTable:
    saved: SavedTable
    rules: TableRules
    rows: TableRows
    entries: dict[Entry, SavedEntry]

    def differs_from_its_file(self) -> bool:
        try:
            on_disk = read_conf(self.rules.settings.file).entries
        except ConfigError:
            return True
        return [(entry.line, entry.text) for entry in on_disk] != [(entry.line, entry.text) for entry in self.entries]

    def unfinished_entries(self, product: int) -> set[int]:
        """The numbers of those that have a job for the product at that place in the queue."""
        steps = (step for _, _, body, _ in self.rows.jobs_mentioning(product) for step in json.loads(body)[0])
        return {entry for entry, source, *_ in steps if source == product}


def recorded_tables(database: Database, config: Config, queue: str) -> list[RecordedTable]:
    """Those that read the queue of that identity."""
    tables = []
    for saved in (saved for saved in read_tables(database) if saved.queue == queue):
        rows = TableRows(database, saved.id)
        entries = [entry for entry in rows.entries() if entry.line]
        description = json.loads(saved.description)
        settings = _settings_of(description, config)
        name = description.get("name", settings.file.name)
        conf = conf_from(((entry.line, entry.text) for entry in entries), settings.file, name)
        rules = TableRules.of(settings, conf, config)._replace(name=name)
        tables.append(RecordedTable(saved, rules, rows, dict(zip(conf.entries, entries, strict=True))))
    return tables


def _settings_of(description: dict[str, str], config: Config) -> Pqact:
    """The limits are not on record, so they are those of the configuration, if that has the table."""
    file = Path(description["file"])
    feed, _, pattern = description["filter"].partition(" ")
    settings = next((table for table in config.pqact if table.file == file), Pqact(file))
    order = description.get("order", settings.order)
    return replace(settings, feed=int(feed), pattern=pattern, directory=Path(description["directory"]), order=order)
