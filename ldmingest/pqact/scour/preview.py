"""What a round of scour would remove now, for `check`."""

import os
from concurrent import futures
from dataclasses import dataclass, field
from pathlib import Path

from ...ldm.posix import fits_glob
from ...runtime.clock import Clock
from ...runtime.textfile import Finding
from ...runtime.threads import start_in_thread
from ...runtime.units import say_count, say_size
from .conf import Rule, ScourConf
from .walk import Pass, how_to_obey

_SECONDS_IN_ALL = 20.0
_FILES_NAMED = 5


@dataclass(slots=True)
class Preview:
    lines: list[str] = field(default_factory=list)
    doubts: list[Finding] = field(default_factory=list)


def preview(conf: ScourConf, *, every_file: bool) -> Preview:
    """Without `every_file` it names a few files for each rule, and gives up on a very large tree."""
    result = Preview(doubts=[*conf.skipped, *conf.idle_in_ldm])
    if not conf.rules and not conf.skipped:
        result.doubts.append(Finding(conf.settings.file, 1, "the file has no lines, so it removes nothing"))
    for rule in conf.rules:
        _look_at(rule, conf, result, every_file)
    return result


def _covers(rule: Rule, file: Path) -> bool:
    is_below = Path(os.path.realpath(file)).is_relative_to(os.path.realpath(rule.directory))
    return is_below and fits_glob(os.fsencode(rule.glob), os.fsencode(file.name))


def _look_at(rule: Rule, conf: ScourConf, result: Preview, every_file: bool) -> None:
    paths: list[str] = []

    def note(path: str) -> None:
        if every_file or len(paths) < _FILES_NAMED:
            paths.append(path)

    def doubt(cause: str) -> None:
        result.doubts.append(Finding(conf.settings.file, rule.line, cause))

    look = Pass(rule, conf, Clock().age, note)
    seconds = None if every_file else max(1.0, _SECONDS_IN_ALL / len(conf.rules))
    is_done = bool(futures.wait([start_in_thread("scour", look.run)], seconds).done)
    at_least = "" if is_done else "at least "
    tally = look.tally
    look.stopped.set()
    if not rule.max_age:
        doubt("an age of 0 removes every file, however new")
    if not tally.is_protected and _covers(rule, conf.settings.file):
        doubt("the line covers this very file, so it may remove your configuration too")
    if conf.sample_volume and not tally.is_protected and _covers(rule, conf.sample_volume):
        doubt(
            "the line also removes assembled volumes, whatever [retention] says and even if an output still needs "
            "them; name the folders that pqact writes instead, or give data_dir a place of its own"
        )
    if tally.first_failure:
        doubt(f"scour cannot look everywhere: {tally.first_failure}")
    if tally.is_missing:
        doubt("the directory does not exist")
    elif tally.excluded_above:
        doubt(f"the directory lies below the excluded {tally.excluded_above}, so it is left alone; {how_to_obey(rule)}")
    elif tally.is_protected:
        doubt("the directory lies in a state directory or in an excluded one, so it is left alone")
    else:
        amount = f"{at_least}{say_count(tally.removed, 'file')} ({say_size(tally.removed_bytes)})"
        result.lines.append(f"{conf.settings.file}:{rule.line}: scour removes {rule}; {amount} would go now")
        result.lines += [f"  {path}" for path in sorted(paths)]
        if tally.removed > len(paths):
            result.lines.append(f"  and {tally.removed - len(paths):,} more, which --list-scoured names")
