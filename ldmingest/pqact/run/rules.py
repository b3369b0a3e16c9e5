"""What a table is given: its rules, and all that it touches outside itself."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...config.sections import Pqact
from ...config.settings import Config, Origin
from ...ldm.feedtypes import ANY
from ...ldm.messages import Spec
from ...ldm.posix import Selector
from ...ldm.product import Info
from ...level2.keys import parse_key
from ...runtime.problems import Problems
from ...store.places import Store
from ...store.queue import ProductQueue
from ..language.conf import Conf
from ..language.load import load_conf, table_name
from ..language.plan import Planner
from .descriptors import Descriptors
from .files import Files
from .programs import Program


@dataclass
class Surroundings:
    """All that the tables touch outside themselves, so that a simulation can stand in for it."""

    queue: ProductQueue
    store: Store
    problems: Problems
    boot: bytes
    open_files: Callable[[], Files] = Files
    start_program: Callable[[list[str], Path, bool, str | None], Awaitable[Program]] = Program.start
    descriptors: Descriptors = field(default_factory=Descriptors)
    #: The time of this start, if no earlier work was on record then.
    began_afresh: float | None = None
    #: `rerun` runs the tables while no daemon does. They then leave all other work to the next start.
    is_visit: bool = False


class TableRules(NamedTuple):
    """What a reload replaces."""

    #: In labels and problems.
    name: str
    settings: Pqact
    conf: Conf
    planner: Planner
    selector: Selector
    directory: Path
    sites: frozenset[str]
    gap_timeout: float
    origin: Origin
    #: A position in the queue at which the table ends for good.
    until: int | None = None

    @classmethod
    def of(cls, settings: Pqact, conf: Conf, config: Config) -> "TableRules":
        planner = Planner.for_table(settings, config)
        selector = Selector([Spec(settings.feed, settings.pattern)])
        directory = settings.directory or config.data_dir
        return cls(
            table_name(settings, config),
            settings,
            conf,
            planner,
            selector,
            directory,
            frozenset(config.sites),
            config.assembly.gap_timeout,
            config.origin,
        )

    @property
    def selects_all(self) -> bool:
        """Apart from a product of no feed, which no entry matches either."""
        return self.settings.feed == ANY and self.settings.pattern == ".*" and not self.sites

    def selects(self, info: Info) -> bool:
        key = parse_key(info.identifier) if self.sites else None
        return self.selector.selects(info) and not (key and key.volume.site not in self.sites)


def load_tables(config: Config) -> list[TableRules]:
    """Raises ConfigError."""
    return [TableRules.of(settings, load_conf(settings, config), config) for settings in config.pqact]
