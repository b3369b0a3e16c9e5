"""What `take-over` and `hand-back` share: the two sides of a switch, and bringing over what LDM's queue got later."""

import contextlib
import os
import shutil
import sys
import time
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from ...config.ldmd import translate
from ...config.ldmd.site import find_site
from ...config.load import Loaded, Override, load
from ...config.sections import Pqact, Upstream
from ...config.settings import Config
from ...errors import ConfigError, Error
from ...ldm.product import Info
from ...pqact.language.lint import program_of
from ...pqact.run.rules import TableRules
from ...runtime.logformat import printable
from ...runtime.signals import end_at_signals
from ...runtime.units import parse_duration, say_duration
from ...sources.inserting import Why, insert_surely
from ...store.state import Role, State, open_state
from ...store.takeover import Takeover, change_mark, read_takeover, save_takeover
from ..common import add_config_flags, read_flag
from ..loading import load_config, origin_of
from .places import now, read_table_place, state_file, write_table_place
from .stopped import StoppedLdm

_KEPT = ".before-take-over"


def add_switch_flags(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("--ldmd-conf", metavar="FILE", type=Path, help="LDM's ldmd.conf (default: conf under [ldm])")
    parser.add_argument("--queue", metavar="FILE", type=Path, help="LDM's queue (default: the one in its registry)")
    parser.add_argument("--wait", metavar="T", default="5m", help="how long to wait for decoders to end (default: 5m)")


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text), flush=True)


def _load(arguments: Namespace) -> Loaded:
    """Settings that have no requests and no tables of their own are those of `run --ldmd-conf`."""
    try:
        alone = load_config(Namespace(**vars(arguments) | {"ldmd_conf": None}))
    except ConfigError:
        return load_config(arguments)
    return alone if alone.config.upstream or alone.config.pqact else load_config(arguments)


class Switch:
    """Making one raises Error while LDM runs."""

    def __init__(self, arguments: Namespace) -> None:
        end_at_signals()
        self._wait = read_flag("--wait", parse_duration, arguments.wait)
        loaded = _load(arguments)
        self.config = config = loaded.config
        self.record = read_takeover(config.state_path)
        named = find_site(config) if config.ldm or self.record else None
        if (conf := arguments.ldmd_conf or (named.conf if named else None)) is None:
            raise ConfigError("LDM's ldmd.conf is not named", "give it with --ldmd-conf FILE")
        translation = translate(conf)
        site = translation.site
        queue = arguments.queue or (Path(self.record.ldm_queue) if self.record else site.queue)
        self.ldm = StoppedLdm(site, queue.absolute())
        tables = [
            table for table in translation.pqact if self._reads_our_queue(translation.other_queues.get(id(table)))
        ]
        sections = [Override(("pqact",), tables, str(conf)), Override(("upstream",), translation.upstream, str(conf))]
        theirs = load(None, {}, sections).config
        #: LDM's own.
        self.requests: tuple[Upstream, ...] = theirs.upstream
        self.tables = [replace(t, directory=t.directory or site.data_dir or config.data_dir) for t in theirs.pqact]
        self.tables_with_offset = list(map(Path, translation.tables_with_offset))
        self.command = origin_of(Namespace(**vars(arguments) | {"ldmd_conf": site.conf}), loaded).command("take-over")
        # The decoders must be found, whoever's PATH this is.
        os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}{os.pathsep}{site.service_path}"

    def _reads_our_queue(self, named: Path | None) -> bool:
        return named is None or os.path.realpath(named) == os.path.realpath(self.ldm.queue)

    def open_state(self) -> State:
        """Raises StateInUse while the daemon runs."""
        config = self.config
        return open_state(Role.OWNER, config.data_dir, config.state_path, config.output.layout)

    def save(self, record: Takeover) -> None:
        save_takeover(self.config.state_path, record)
        self.record = record
        self.config = replace(self.config, left_to_pqact=frozenset(record.left_to_pqact))

    def require_same_queue(self) -> None:
        if self.record and os.path.realpath(self.record.ldm_queue) != os.path.realpath(self.ldm.queue):
            raise Error(
                f"what was taken over is the queue {self.record.ldm_queue}, and not {self.ldm.queue}",
                f"if that was wrong and the daemon has not run, rename each table's .state{_KEPT} to .state, "
                f"remove {self.config.state_path}, and run this again",
            )

    def keep_table_places(self) -> None:
        """A take-over of the wrong queue would otherwise leave no trace of them."""
        for file in map(state_file, (table.file for table in self.tables)):
            with contextlib.suppress(OSError):
                shutil.copy2(file, f"{file}{_KEPT}")

    def ours_for(self, theirs: Pqact) -> Pqact | None:
        """The table of the configuration that is this one of LDM's."""
        same = (os.path.realpath(theirs.file), theirs.feed, theirs.pattern)
        return next((t for t in self.config.pqact if (os.path.realpath(t.file), t.feed, t.pattern) == same), None)

    def wait_for_decoders(self, tables: list[TableRules]) -> None:
        """They are still working off what pqact has written to them, and may append to files or insert products."""
        programs = filter(None, (program_of(entry) for rules in tables for entry in rules.conf.entries))
        names = {Path(program).name for program in programs}
        deadline = time.monotonic() + self._wait
        told = False
        while names and (left := self.ldm.leftover_programs(names, [rules.directory for rules in tables])):
            listed = ", ".join(f"{process.name} ({process.id})" for process in left[:5])
            if time.monotonic() >= deadline:
                return warn(f"going on, though these may be decoders that are still at work: {listed}")
            if not told:
                say(f"waiting up to {say_duration(self._wait)} for the decoders to end: {listed}")
                told = True
            time.sleep(0.1)
        return None

    def has_ldm_run_since(self, record: Takeover) -> bool:
        places = filter(None, (read_table_place(table.file) for table in self.tables))
        return any(place.reached > record.copied_until for place in places)

    def set_table_places(self, reached: int) -> None:
        """So that LDM, should it be started, does nothing again."""
        for file in dict.fromkeys(table.file for table in self.tables):
            write_table_place(file, reached)

    def bring_later_products(self) -> int:
        """Insert what LDM's queue has been given since it was copied. Return how many of those were new to us."""
        record = self.record
        assert record is not None
        mark = change_mark(self.ldm.queue) or ""
        began = now()
        if mark == record.queue_mark:
            return 0
        signatures = [info.signature.hex() for info in self.ldm.listing(record.copied_until)]
        known = (
            set(signatures[: signatures.index(record.last_signature) + 1])
            if record.last_signature in signatures
            else ()
        )
        last: Info | None = None
        count = 0
        for last, data in self.ldm.products(record.copied_until):
            if last.signature.hex() not in known:
                refusal = insert_surely(self.config.state_path, last, data)
                count += refusal is None
                if refusal and refusal.why is not Why.DUPLICATE:
                    warn(f"{last.identifier} was not brought over: {refusal.reason}")
        last_signature = last.signature.hex() if last else record.last_signature
        self.save(record._replace(copied_until=began, last_signature=last_signature, queue_mark=mark))
        return count


def with_tables(config: Config, more: list[Pqact]) -> Config:
    return replace(config, pqact=(*config.pqact, *more))
