"""Reads a table's pqact.conf, with all that can be said of it beforehand."""

from pathlib import Path

from ...config.sections import Pqact
from ...config.settings import Config
from .conf import Conf, read_conf
from .forecast import forecast
from .lint import find_doubts
from .plan import Planner


def load_conf(settings: Pqact, config: Config) -> Conf:
    """Raises ConfigError."""
    conf = read_conf(settings.file, table_name(settings, config))
    planner = Planner.for_table(settings, config)
    conf.findings += find_doubts(conf.entries, settings.directory or config.data_dir)
    conf.findings += forecast(conf.entries, planner, config)
    conf.findings.sort(key=lambda finding: finding.line)
    return conf


def table_name(settings: Pqact, config: Config) -> str:
    """The file's name, with as many of its folders as tell it from the others. A file's second table is `name#2`."""
    parts = settings.file.parts
    others = [table.file.parts for table in config.pqact if table.file != settings.file]
    depth = 1
    while depth < len(parts) and any(other[-depth:] == parts[-depth:] for other in others):
        depth += 1
    name = str(Path(*parts[-depth:]))
    twins = [table for table in config.pqact if table.file == settings.file]
    number = next((number for number, table in enumerate(twins, 1) if table is settings), 1)
    return name if number == 1 else f"{name}#{number}"
