"""What of an LDM site carries over, and what is left for the operator."""

import contextlib
import os
import shlex
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ...config.ldmd.site import SYSTEM_PATH, LdmSite
from ...config.ldmd.translation import Translation
from ...config.settings import Config
from ...errors import ConfigError
from ...ldm.product import WIRE_TEXT
from ...pqact.language.conf import FILE_ACTIONS, Conf
from ...pqact.language.lint import missing_program
from ...pqact.language.load import load_conf
from ...pqact.scour.conf import read_scour_conf, scour_of_site
from ...runtime.textfile import summarize
from ...runtime.units import say_count
from ..standins import STAND_INS, is_stand_in
from ..standins.verbs import MEANINGLESS_VERBS
from .calls import CallFinder, ProgramCall
from .places import shared_state_warnings


def judge_by_service_path(site: LdmSite | None, unit: Mapping[str, str]) -> None:
    """From now on programs are looked for as the service will: by its unit, or by the one that we ship for a site."""
    if unit.get("User"):
        variables = dict(word.partition("=")[::2] for word in shlex.split(unit.get("Environment", "")))
        os.environ["PATH"] = variables.get("PATH", SYSTEM_PATH)
    elif site:
        os.environ["PATH"] = site.service_path


class Survey:
    """Call `judge_by_service_path` first."""

    def __init__(self, config: Config, site: LdmSite, translation: Translation | None) -> None:
        self.warnings: list[str] = []
        self._config = config
        self._site = site
        self._translation = translation
        self._finder = CallFinder(site.home)
        self._left = list(translation.left) if translation else []
        self._has_read_crontab = False
        self._told: set[str] = set()
        if translation:
            self.warnings += shared_state_warnings([Path(table["file"]) for table in translation.pqact])
        self._look_at_programs()
        self._look_at_scour()

    def read_tables(self) -> None:
        """For a caller that has not read them itself."""
        for settings in self._config.pqact:
            try:
                conf = load_conf(settings, self._config)
            except ConfigError as error:
                self.warnings += str(error).split("\n")
                self._left.append(f"the table {settings.file.name}")
            else:
                self.look_at_table(conf, settings.directory or self._config.data_dir)

    def look_at_table(self, conf: Conf, directory: Path) -> None:
        for entry in conf.entries:
            if entry.action not in FILE_ACTIONS:
                if program := missing_program(entry, directory):
                    self._leave_missing(program)
                command = os.fsdecode(entry.arguments.text.encode(WIRE_TEXT))
                self._judge(self._finder.in_command(entry.where, command, directory, os.environ["PATH"]))

    def look_at_crontabs(self, files: Sequence[Path]) -> None:
        """Raises ConfigError."""
        for file in files:
            self._judge(self._finder.in_crontab(file, self._site.service_path))
            self._has_read_crontab = True

    def _look_at_programs(self) -> None:
        for settings in self._config.exec:
            directory = settings.directory or self._config.data_dir
            name = Path(settings.run[0]).name
            if not settings.enabled:
                self._left.append(f"EXEC {name}")
                self.warnings.append(
                    f"EXEC {name} is not run until you turn it on: set enabled = true in its [[exec]], "
                    "or LDMINGEST_EXEC_ENABLED=true for all"
                )
            elif not shutil.which(settings.run[0]):
                self._leave_missing(settings.run[0])
            self._judge(self._finder.in_command(f"EXEC {name}", " ".join(settings.run), directory, os.environ["PATH"]))

    def _leave_missing(self, program: str) -> None:
        self._left.append(f"the program {program}")
        cure = "" if "/" in program else f", whose PATH is {os.environ['PATH']}; name it by its path, or link it there"
        self.warnings.append(f"{program} will not be found by the service{cure}")

    def _look_at_scour(self) -> None:
        """With `[scour]` on, its preview tells the same."""
        if not self._config.scour and (settings := scour_of_site(self._site, self._config)):
            try:
                self.warnings += summarize(read_scour_conf(settings, self._config).idle_in_ldm)
            except ConfigError as error:
                self.warnings.append(str(error))

    def _judge(self, calls: Iterable[ProgramCall]) -> None:
        for call in calls:
            if verdict := self._why_not(call):
                what, why = verdict
                self._left.append(f"a call of {what}")
                if why not in self._told:  # or they would bury the others; the summary counts them
                    self.warnings.append(f"{call.where}: {why}")
                if call.file and what in STAND_INS:
                    self._told.add(why)

    def _why_not(self, call: ProgramCall) -> tuple[str, str] | None:
        name = call.program
        if name == "scour":
            return self._why_not_ldms_scour()
        if name not in STAND_INS:
            return name, f"{name} works on LDM's queue file, which nothing will read or fill, and has no stand-in"
        if name == "ldmadmin" and call.verb in MEANINGLESS_VERBS:
            return f"ldmadmin {call.verb}", f"ldmadmin {call.verb} will fail: {MEANINGLESS_VERBS[call.verb]}"
        if call.reaches_stand_in:
            return None
        if call.file:
            tools = f"`ldmingest ldm-tools --replace {call.file.parent}`"
            return name, f"this runs LDM's own {call.file}; at the switch, {tools} puts a stand-in in its place"
        own = self._site.home / "bin" / name
        cure = f"call it as {own}" if is_stand_in(own) else "`ldmingest ldm-tools` writes a stand-in"
        return name, f"{name} is called here, but it cannot be told which file that is, or none is found; {cure}"

    def _why_not_ldms_scour(self) -> tuple[str, str] | None:
        """It may stay, unless it would take our state for old data."""
        state_dir = Path(os.path.realpath(self._config.state_path))
        with contextlib.suppress(ConfigError, OSError):  # `_look_at_scour` tells of that
            if settings := self._config.scour or scour_of_site(self._site, self._config):
                conf = read_scour_conf(settings, self._config)
                above = {state_dir, *state_dir.parents}
                is_covered = any(rule.directory.resolve() in above for rule in conf.rules)
                if is_covered and not any(folder.resolve() in above for folder in conf.excluded_now()):
                    cure = "call `ldmadmin scour` in its place, whose stand-in spares it"
                    return "scour", f"LDM's scour would remove old files of the state directory {state_dir}; {cure}"
        return None

    def sum_up(self) -> list[str]:
        left = [what if count == 1 else f"{what} ({count} lines)" for what, count in Counter(self._left).items()]
        lines = [f"carried over: {', '.join(self._carried()) or 'nothing'}"] if self._translation else []
        lines.append(f"not carried over: {', '.join(left) or 'nothing'}")
        if not self._config.scour and (file := self._site.scour_file):
            lines.append(f"left to you: {file} is not run until [scour] names it; keep its cron job until then")
        if not self._has_read_crontab:
            lines.append(
                "left to you: cron jobs, which have not been looked at; give them to `check` with --crontab FILE"
            )
        return lines

    def _carried(self) -> list[str]:
        translation = self._translation
        assert translation is not None
        counts = {
            "request": len(translation.upstream),
            "pqact table": len(translation.pqact),
            "ALLOW line": len(translation.allow_rules),
            "ACCEPT line": len(translation.accept_rules),
            "program": sum(settings.enabled for settings in self._config.exec),
        }
        carried = [say_count(count, noun) for noun, count in counts.items() if count]
        return carried + [f"rtstats to {collector['address']}" for collector in translation.rtstats]
