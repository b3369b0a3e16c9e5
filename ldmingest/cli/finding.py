"""Finds a daemon that was started with `--ldmd-conf`, for a command whose own flags lead to none. It blocks."""

import contextlib
import os
from argparse import ArgumentError, ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

from ..config.ldmd.loading import load_with_ldmd_conf
from ..config.ldmd.site import LdmSite
from ..errors import Error
from ..runtime.processes import ProcessFacts, all_processes
from ..store.state import LEDGER

#: `fetch` and `check` do something useful without a daemon, and go on doing that.
LOOKING_COMMANDS = ("status", "volumes", "reload", "queue", "insert", "rerun", "why")
_PATH_FLAGS = ("config", "ldmd_conf", "data_dir", "state_dir")


def ldmd_daemon_flags(file: Path | None, conf: Path | None, *, may_be_stopped: bool) -> dict[str, Path | str] | None:
    """Its flags by name. `file` and `conf` are the command's `-c` and `--ldmd-conf`.

    It is the one if it has those of them that are given. With neither, it must have been started in this folder, or be
    that of this folder's or this user's LDM.
    """
    named = {name: path for name, path in (("config", file), ("ldmd_conf", conf)) if path}
    homes = [Path(home) for home in (".", os.environ.get("LDMHOME"), os.environ.get("HOME")) if home]
    for directory, flags in _running():
        site = LdmSite(Path(flags["ldmd_conf"]), needs_registry=False)
        is_near = _is_same(directory, ".") or _is_same(site.folder, ".") or any(map(site.is_home, homes))
        if all(_is_same(flags.get(name), path) for name, path in named.items()) and (named or is_near):
            return flags
    for usual in (home / "etc/ldmd.conf" for home in homes if may_be_stopped and not conf):
        with contextlib.suppress(Error, OSError):
            if (load_with_ldmd_conf(usual, file, os.environ, []).config.state_path / LEDGER).exists():
                return {"ldmd_conf": usual.absolute()}
    return None


def _is_same(one: Path | str | None, other: Path | str) -> bool:
    return one is not None and os.path.realpath(one) == os.path.realpath(other)


def _running() -> Iterator[tuple[str, dict[str, Path | str]]]:
    """Each such daemon's working directory and flags. Another user's process could claim anything."""
    for process in all_processes():
        if process.user == os.getuid() and process.directory and (given := _flags_of(process)).ldmd_conf:
            flags: dict[str, Path | str] = {"http": given.http} if given.http is not None else {}
            flags |= {name: Path(process.directory, path) for name in _PATH_FLAGS if (path := getattr(given, name))}
            yield process.directory, flags


def _flags_of(process: ProcessFacts) -> Namespace:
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
    return Namespace(ldmd_conf=None)
