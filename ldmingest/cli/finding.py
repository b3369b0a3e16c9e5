"""Finds a daemon that was started with `--ldmd-conf`, for a command whose own flags lead to none. It blocks."""

import contextlib
import os
import shlex
from argparse import ArgumentError, ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..config.ldmd.loading import load_with_ldmd_conf
from ..config.ldmd.site import LdmSite
from ..errors import ConfigError, Error
from ..runtime.processes import ProcessFacts, all_processes
from ..store.state import LEDGER

#: `fetch` and `check` do something useful without a daemon, and go on doing that.
LOOKING_COMMANDS = ("status", "volumes", "reload", "queue", "insert", "rerun", "why")
_FILE_FLAGS = ("config", "ldmd_conf")
_PATH_FLAGS = (*_FILE_FLAGS, "data_dir", "state_dir")


class Invocation(NamedTuple):
    """How a daemon was started. Its default folders are relative to `directory`."""

    directory: str
    #: By name. Paths are absolute.
    flags: dict[str, Path | str]

    def describe(self) -> str:
        return shlex.join(word for name, flag in self.flags.items() for word in (_as_flag(name), str(flag)))


def _as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def find_ldmd_daemon(file: Path | None, conf: Path | None, *, may_be_stopped: bool) -> Invocation | None:
    """`file` and `conf` are the command's `-c` and `--ldmd-conf`. Raises ConfigError if several fit equally well.

    It is the one if it has those of them that are given. With neither, it is that of this folder, or else of
    `$LDMHOME`, or else of the user's home.
    """
    running = list(_running())
    if named := {name: path for name, path in (("config", file), ("ldmd_conf", conf)) if path}:
        return _plainest([each for each in running if all(_is_same(each.flags.get(n), p) for n, p in named.items())])
    for home in (Path(home) for home in (".", os.environ.get("LDMHOME"), os.environ.get("HOME")) if home):
        if near := [each for each in running if _belongs_to(each, home)]:
            return _plainest(near)
        usual = (home / "etc/ldmd.conf").absolute()
        with contextlib.suppress(Error, OSError):
            if (
                may_be_stopped
                and (load_with_ldmd_conf(usual, None, os.environ, []).config.state_path / LEDGER).exists()
            ):
                return Invocation(".", {"ldmd_conf": usual})
    return None


def _belongs_to(daemon: Invocation, home: Path) -> bool:
    is_here = home == Path()
    if "ldmd_conf" not in daemon.flags:
        return is_here and _is_same(daemon.directory, home) and not daemon.flags
    site = LdmSite(Path(daemon.flags["ldmd_conf"]), needs_registry=False)
    return site.is_home(home) or (is_here and (_is_same(daemon.directory, home) or _is_same(site.folder, home)))


def _plainest(daemons: list[Invocation]) -> Invocation | None:
    """A trial beside a production daemon has more flags. One without `--ldmd-conf` needs no finding."""

    def path_flags(daemon: Invocation) -> int:
        return len(daemon.flags.keys() & _PATH_FLAGS)

    plainest = [each for each in daemons if path_flags(each) == min(map(path_flags, daemons))]
    if len(plainest) > 1 and all("ldmd_conf" in each.flags for each in plainest):
        several = " and ".join(f"`{each.describe()}`" for each in plainest)
        raise ConfigError(f"several daemons fit, started with {several}", "give the flags of the one that you mean")
    return plainest[0] if len(plainest) == 1 and "ldmd_conf" in plainest[0].flags else None


def _is_same(one: Path | str | None, other: Path | str) -> bool:
    return one is not None and os.path.realpath(one) == os.path.realpath(other)


def _running() -> Iterator[Invocation]:
    """The daemons of this user. Another user's process could claim anything."""
    for process in all_processes():
        if process.user == os.getuid() and process.directory and (given := _flags_of(process)):
            paths = {name: Path(process.directory, path) for name in _PATH_FLAGS if (path := getattr(given, name))}
            flags: dict[str, Path | str] = {
                name: path if name in _FILE_FLAGS else str(path) for name, path in paths.items()
            }
            yield Invocation(process.directory, flags if given.http is None else flags | {"http": given.http})


def _flags_of(process: ProcessFacts) -> Namespace | None:
    words = process.words
    starts = (
        place + 2
        for place, word in enumerate(words[:-1])
        if Path(word).name == "ldmingest" and words[place + 1] == "run"
    )
    if (start := next(starts, None)) is not None:
        parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        parser.add_argument("-c", "--config")
        for flag in ("--ldmd-conf", "--data-dir", "--state-dir", "--http"):
            parser.add_argument(flag)
        with contextlib.suppress(ArgumentError):
            return parser.parse_known_args(words[start:])[0]
    return None
