"""Finds where a command, and the scripts that it runs, call LDM's programs. It reads text, and runs nothing."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from ...config.ldmd.site import QUEUE_PROGRAMS
from ...runtime.textfile import read_config_bytes
from ..standins import STAND_INS, is_stand_in

_NAMES = QUEUE_PROGRAMS | {*STAND_INS, "scour"}
_WORD = re.compile(r"[\w./~${}+-]+")
_ASSIGNMENT = re.compile(
    r"""\s*(?:export\s+|setenv\s+|set\s+)?(\w+)(?:\s*=\s*|\s+)["']?([^\s"';]*)["']?\s*;?\s*(export \w+)?"""
)
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
#: After these, a name is only talked about.
_ONLY_MENTIONS = re.compile(r"\b(echo|printf|logger|grep|egrep|pgrep|pkill|killall|pidof)\b[^;|&`()]*")
_CRON_LINE = re.compile(r"\s*(?:@\w+|(?:[\w*,/-]+\s+){4}[\w*,/-]+)\s+(.*)")
_CRON_PATH = "/usr/bin:/bin"
_SCRIPT_ENDINGS = (".sh", ".bash", ".csh", ".ksh", ".py", ".pl", ".rb", ".php")
_LARGEST_READ = 8 << 20
_MOST_FILES = 2000


class ProgramCall(NamedTuple):
    where: str
    program: str
    #: The word after it, which for ldmadmin is the verb.
    verb: str
    #: The file that would run, if that can be told.
    file: Path | None

    @property
    def reaches_stand_in(self) -> bool:
        return self.file is not None and is_stand_in(self.file)


class CallFinder:
    def __init__(self, home: Path) -> None:
        self._home = home
        self._read: set[tuple[str, str]] = set()

    def in_command(self, where: str, command: str, directory: Path, path: str) -> list[ProgramCall]:
        """`path` is the PATH that it gets."""
        return list(self._in_line(where, command, directory, self._variables(path)))

    def in_crontab(self, file: Path, path_of_profile: str) -> list[ProgramCall]:
        """A job that starts a login shell, or reads a profile, is taken to have `path_of_profile`."""
        variables = self._variables(_CRON_PATH)
        calls: list[ProgramCall] = []
        for number, line in enumerate(os.fsdecode(read_config_bytes(file)).split("\n"), 1):
            if line.lstrip().startswith("#"):
                continue
            if "=" in line and (assigned := _ASSIGNMENT.fullmatch(line)):
                variables[assigned[1]] = assigned[2]  # cron expands nothing here
            elif job := _CRON_LINE.fullmatch(line):
                has_profile = re.search(r"sh +-(-login|\w*l)|profile|shrc", job[1])
                its_variables = variables | ({"PATH": path_of_profile} if has_profile else {})
                calls += self._in_line(f"{file}:{number}", job[1], self._home, its_variables)
        return calls

    def _variables(self, path: str) -> dict[str, str]:
        return {"PATH": path, "HOME": str(self._home), "LDMHOME": str(self._home)}

    def _in_line(self, where: str, line: str, directory: Path, variables: Mapping[str, str]) -> Iterator[ProgramCall]:
        words = _WORD.findall(_ONLY_MENTIONS.sub("", line))
        for before, word, following in zip(["", *words], words, [*words[1:], ""], strict=False):
            if before.endswith("ldmadmin"):  # this is its verb
                continue
            expanded = self._expand(word, variables)
            file = _find(expanded, directory, variables["PATH"])
            if (name := os.path.basename(expanded)) in _NAMES:
                if not os.path.isdir(directory / expanded):
                    yield ProgramCall(where, name, following, file)
            elif file:
                yield from self._in_file(file, directory, variables)

    def _expand(self, word: str, variables: Mapping[str, str]) -> str:
        word = _VARIABLE.sub(lambda found: variables.get(found[1], found[0]), word)
        return f"{self._home}{word[1:]}" if word.startswith("~/") else os.path.expanduser(word)

    def _in_file(self, file: Path, directory: Path, inherited: Mapping[str, str]) -> Iterator[ProgramCall]:
        key = (os.path.realpath(file), inherited["PATH"])
        if key in self._read or len(self._read) >= _MOST_FILES:
            return
        self._read.add(key)
        content = b""
        with contextlib.suppress(OSError), file.open("rb") as opened:
            content = opened.read(_LARGEST_READ)
        if b"\0" in content:  # a compiled program, whose commands stand in it as text
            for word in set(re.findall(rb"[\w./-]*\b(?:pqinsert|ldmadmin)(?=[ \0])", content)):
                yield from self._in_line(str(file), os.fsdecode(word), directory, inherited)
            return
        variables = dict(inherited)
        for number, whole in enumerate(os.fsdecode(content).split("\n"), 1):
            line = re.sub(r"(^|\s)#.*", "", whole)
            if ("=" in line or "setenv" in line) and (assigned := _ASSIGNMENT.fullmatch(line)):
                variables[assigned[1]] = self._expand(assigned[2], variables)
            yield from self._in_line(f"{file}:{number}", line, directory, variables)


def _find(word: str, directory: Path, path: str) -> Path | None:
    """A program or a script. The system's own are left out, since they call nothing of LDM's."""
    found = directory / word if "/" in word or word.endswith(_SCRIPT_ENDINGS) else None
    if not (found and os.path.isfile(found)) and "/" not in word:
        on_path = shutil.which(word, path=os.pathsep.join(str(directory / part) for part in path.split(os.pathsep)))
        found = Path(on_path) if on_path else None
    if found is None or not os.path.isfile(found):
        return None
    is_systems = os.path.realpath(found).startswith(("/usr/bin/", "/usr/sbin/", "/usr/lib/", "/usr/share/", "/proc/"))
    is_runnable = os.access(found, os.X_OK) or word.endswith(_SCRIPT_ENDINGS)
    return found if found.name in _NAMES or (is_runnable and not is_systems) else None
