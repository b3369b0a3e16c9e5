"""The stand-in for ldmadmin. Each verb is a method, which returns the exit status."""

import contextlib
import fcntl
import os
import sys
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from ...config.ldmd import translate
from ...config.ldmd.site import LdmSite, find_site
from ...config.sections import Pqact
from ...errors import ConfigError, Error, describe
from ...ldm.posix import Selector
from ...pqact.language.load import load_conf
from ...pqact.scour.conf import read_scour_conf, scour_of_site
from ...pqact.scour.walk import Pass
from ...runtime.clock import Clock
from ...runtime.problems import Area
from ...runtime.units import say_count, say_duration
from ...version import __version__
from ..queued import QueueReader
from ..reload import reload_daemon
from ..unit import UNIT
from .daemon import DaemonHandle
from .ldmlog import Flags, LdmLog, parse_flags, product_line, whole_number
from .metrics import metrics_line
from .readers import QueueFigures, read_spec
from .target import Target
from .verbs import MEANINGLESS_VERBS, VERBS

#: The flags of each verb that has any: those without a value, and those with one.
_FLAGS = {"scour": ("d", ""), "newlog": ("", "nl"), "watch": ("", "fp"), "pqactcheck": ("", "p")}
_FLAGS |= dict.fromkeys(("start", "restart"), ("vx", "qMmo"))
_WATCH_SECONDS = 0.5


def ldmadmin(target: Target, arguments: list[str]) -> int:
    verb, *rest = arguments or ["usage"]
    if verb in MEANINGLESS_VERBS:
        raise Error(f"{verb} has no meaning for ldmingest, and nothing was done: {MEANINGLESS_VERBS[verb]}")
    if verb not in VERBS:
        raise Error(f'Unknown command: "{verb}"', "`ldmadmin usage` lists them")
    if verb == "usage":
        print("Usage: ldmadmin command [arg ...]\n\nThis is ldmingest's stand-in for LDM's ldmadmin.\n")
        print(*(f"  {name:<15} {text}" for name, text in VERBS.items()), sep="\n")
        return 0
    flags = parse_flags(rest, *_FLAGS.get(verb, ("", "")))
    return int(getattr(_Admin(target, flags), verb.lower())())


def _complain(text: object) -> None:
    print(text, file=sys.stderr)


class _Admin:
    def __init__(self, target: Target, flags: Flags) -> None:
        self._target = target
        self._flags = flags
        self._config = target.load()
        self._site = find_site(self._config) or LdmSite(Path.home() / "etc/ldmd.conf", needs_registry=False)
        self._daemon = DaemonHandle(target, self._config, self._site)

    def _registry_number(self, name: str, usual: int) -> int:
        return self._site.registry.number(name, 1) or usual

    # Starting and stopping.

    def isrunning(self) -> int:
        return 0 if self._daemon.is_running() else 1

    def _refuse_settings(self) -> None:
        flags = self._flags
        self._target.require_own_queue(flags.given.get("q"))
        others = [f"-{letter}" for letter in flags.given if letter != "q"]
        others += [file for file in flags.operands if (self._site.home / file).resolve() != self._site.conf.resolve()]
        if others:
            raise Error(f"{others[0]} has no meaning for ldmingest, and nothing was done", "change its configuration")

    def start(self) -> int:
        self._refuse_settings()
        if self._daemon.is_running():
            raise Error("There is another server running, start aborted")
        print("Starting the LDM server...", flush=True)
        self._daemon.start()
        return 0

    def stop(self) -> int:
        if not self._daemon.is_running():
            raise Error("The LDM server isn't running")
        print("Stopping the LDM server...", flush=True)
        self._daemon.stop()
        return 0

    def restart(self) -> int:
        self._refuse_settings()
        return self.stop() or self.start()

    def clean(self) -> int:
        if self._daemon.is_running():
            raise Error("The LDM system is running!  Stop it first.")
        return 0

    def pqacthup(self) -> int:
        """As in LDM, the status is 0 whatever comes of it."""
        try:
            print(reload_daemon(self._config.state_path))
        except Error as error:
            _complain(f"ldmadmin: nothing was read again: {error}")
        return 0

    # Checking.

    def check(self) -> int:
        print("Checking for a running LDM system...")
        if (status := self._daemon.ask("status")) is None:
            _complain("The LDM server is not running")
            return 2
        print("Checking the system clock...")
        for problem in status["problems"]:
            if problem["area"] == Area.CLOCK:
                _complain(f"{problem['what']}: {problem['cause']}")
                return 3
        print("Checking the most-recent insertion into the queue...")
        if self.checkinsertion():
            return 4
        print("Vetting the size of the queue against the maximum acceptable latency...")
        return 5 if self._vet_queue(status) else 0

    def checkinsertion(self) -> int:
        age = QueueFigures.of(self._config).newest_age
        if age <= (limit := self._registry_number("insertion-check-interval", 300)):
            return 0
        _complain(f"The last data-product was inserted {age:.0f} seconds ago, which is more than {limit} seconds.")
        return 1

    def vetqueuesize(self) -> int:
        if (status := self._daemon.ask("status")) is None:
            raise Error("The LDM isn't running")
        return self._vet_queue(status)

    def _vet_queue(self, status: dict[str, Any]) -> int:
        wanted = self._registry_number("server/max-latency", 3600)
        queue = QueueFigures.of(self._config)
        if status["uptime"] < wanted or not queue.is_full or queue.oldest_age >= wanted:
            return 0
        held = say_duration(queue.oldest_age)
        _complain(f"The queue holds {held}, less than {say_duration(wanted)}; raise max_size under [queue].")
        return 2

    def queuecheck(self) -> int:
        if self._daemon.is_running():
            raise Error("The LDM system is running. queuecheck aborted")
        print("Checking the product-queue...")
        reader = QueueReader(self._config)
        sound = sum(1 for batch in reader.batches(0) for _ in reader.with_data(batch))
        if reader.missed:
            raise Error(f"{say_count(reader.missed, 'product')} cannot be read, and will be passed over; {sound:,} can")
        return 0

    def pqactcheck(self) -> int:
        named = self._flags.given.get("p")
        tables = self._config.pqact
        if named:
            tables = (Pqact(self._site.home / named),)
        elif operands := self._flags.operands:
            tables = tuple(Pqact(Path(table["file"])) for table in translate(self._site.home / operands[-1]).pqact)
        status = 0
        for table in tables:
            try:
                load_conf(table, replace(self._config, pqact=tables))
                print(f"{named or table.file}: syntactically correct")
            except ConfigError as error:
                print(f"{named or table.file}: has problems:", *str(error).split("\n"), sep="\n    ")
                status = 1
        return status

    def watch(self) -> int:
        selector = Selector([read_spec(self._flags)])
        if not self._daemon.is_running():
            raise Error("There is no LDM server running")
        reader = QueueReader(self._config)
        log = LdmLog("pqutil", Flags({"v": ""}, []))
        for entry in chain.from_iterable(reader.batches(reader.queue.end, selector, _WATCH_SECONDS)):
            log.info(product_line(entry.info))
        return 0

    def config(self) -> int:
        config = self._config
        listen = config.server.listen if config.server else None
        settings = {
            "hostname": self._site.host or os.uname().nodename,
            "ldmhome": self._site.home,
            "LDM version": f"{__version__}-ldmingest",
            "LDM conf file": ", ".join(self._target.files),
            "pqact(1) conf file": ", ".join(str(table.file) for table in config.pqact),
            "scour(1) conf file": config.scour.file if config.scour else self._site.scour_file,
            "product queue": config.state_path / "queue",
            "queue size": f"{config.queue.max_size} bytes" if config.queue.max_size else "default",
            "IP address": listen and listen.host,
            "port": listen and listen.port,
            "maximum clients": config.server and config.server.max_downstreams,
            "log file": self._daemon.log_file,
            "metrics file": self._site.metrics_file,
        }
        print("", *(f"{name + ':':<22} {value or 'none'}" for name, value in settings.items()), "", sep="\n")
        return 0

    # Files.

    def scour(self) -> int:
        """Without `[scour]` it removes nothing that LDM's would have left. As in LDM, the status is 0."""
        config = self._config
        if (settings := config.scour or scour_of_site(self._site, config)) is None:
            raise Error(f"there is no scour.conf in {self._site.folder}", "name yours under [scour]")
        conf = read_scour_conf(replace(settings, remove_empty_directories="d" in self._flags.given), config)
        for rule in conf.rules:
            if config.scour or not rule.idle_in_ldm:
                scouring = Pass(rule, conf, Clock().age)
                scouring.run()
                if scouring.tally.first_failure:
                    _complain(f"{settings.file}:{rule.line}: {scouring.tally.first_failure}")
        return 0

    def newlog(self) -> int:
        count = whole_number(self._flags, "n", self._registry_number("log/count", 7))
        named = self._flags.given.get("l")
        _rotate(self._site.home / named if named else self._daemon.log_file, count)
        if (answer := self._daemon.ask("reopen log")) and answer["failure"]:
            raise Error(f"the daemon cannot open its new log: {answer['failure']}")
        return 0

    def _show_log(self, journal_flags: list[str], program: list[str]) -> int:
        is_in_journal = self._config.log.file is None and self._daemon.has_unit()
        command = (
            ["journalctl", "-u", UNIT, *journal_flags] if is_in_journal else [*program, str(self._daemon.log_file)]
        )
        os.execvp(command[0], command)

    def log(self) -> int:
        return self._show_log([], [os.environ.get("PAGER") or "more"])

    def tail(self) -> int:
        return self._show_log(["-f"], ["tail", "-f"])

    def _metrics(self) -> str:
        queue = None
        with contextlib.suppress(Error):
            queue = QueueFigures.of(self._config)
        return metrics_line(self._daemon.ask("status"), queue)

    def printmetrics(self) -> int:
        print(self._metrics())
        return 0

    def addmetrics(self) -> int:
        with self._site.metrics_file.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Error(f"another addmetrics is writing {file.name}") from None
            print(self._metrics(), file=file)
        return 0

    def newmetrics(self) -> int:
        """As in LDM, the status is 0 whatever comes of it."""
        try:
            _rotate(self._site.metrics_file, self._registry_number("metrics/count", 4))
        except OSError as error:
            _complain(f"ldmadmin: the metrics file was not rotated: {describe(error)}")
        return 0


def _rotate(file: Path, count: int) -> None:
    """To FILE.1, and each older one to the next number, up to `count`. An empty file stays."""
    if file.is_file() and file.stat().st_size:
        for number in range(count, 1, -1):
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{file}.{number - 1}", f"{file}.{number}")
        os.rename(file, f"{file}.1")
    if not file.exists():
        file.touch()
