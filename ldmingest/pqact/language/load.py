"""Reads a table's pqact.conf, with all that can be said of it beforehand."""

from ...config.sections import Pqact
from ...config.settings import Config
from .conf import Conf, read_conf
from .forecast import forecast
from .lint import find_doubts
from .plan import Planner


def load_conf(settings: Pqact, config: Config) -> Conf:
    """Raises ConfigError."""
    conf, planner = read_conf(settings.file), Planner.for_table(settings, config)
    conf.findings += find_doubts(conf.entries, settings.directory or config.data_dir)
    conf.findings += forecast(conf.entries, planner, config)
    conf.findings.sort(key=lambda finding: finding.line)
    return conf
