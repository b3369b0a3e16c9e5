"""Reads a scour.conf. As in LDM a bad line is skipped, since that removes nothing."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...config.sections import Scour
from ...config.settings import Config
from ...level2.keys import VolumeId
from ...runtime.textfile import Finding, read_config_bytes
from ...runtime.units import say_duration

_SAMPLE_VOLUME = VolumeId("KTLX", "20260101000000", 1)
_AGE = re.compile(r"(?P<days>[0-9]{1,5})?(?:-(?P<hours>[0-9]{1,2})(?::(?P<minutes>[0-5]?[0-9]))?)?")


@dataclass(frozen=True, slots=True)
class Rule:
    line: int
    directory: Path
    #: In seconds.
    max_age: int
    glob: str

    def __str__(self) -> str:
        files = "files" if self.glob == "*" else f"files named {self.glob}"
        return f"{files} in {self.directory} that are older than {say_duration(self.max_age)}"


@dataclass(slots=True)
class ScourConf:
    settings: Scour
    rules: list[Rule] = field(default_factory=list)
    skipped: list[Finding] = field(default_factory=list)
    #: Directories that are left alone, with all below them.
    protected: list[Path] = field(default_factory=list)
    #: Where an assembled volume would lie, if any are made.
    sample_volume: Path | None = None


def read_scour_conf(settings: Scour, config: Config) -> ScourConf:
    """Raises ConfigError if a file cannot be read."""
    start = settings.directory or config.data_dir
    conf = ScourConf(settings, protected=[config.state_path])
    if config.assembly.enabled:
        conf.sample_volume = config.data_dir / next(config.output.layout.names(_SAMPLE_VOLUME, "V06"))
    for line, text in _lines(settings.file):
        try:
            conf.rules.append(_parse_rule(line, text, start))
        except ValueError as error:
            conf.skipped.append(Finding(settings.file, line, f"{error}, so the line is skipped"))
    if settings.exclude_file:
        conf.protected += [start / os.path.expanduser(text) for _, text in _lines(settings.exclude_file)]
    return conf


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(read_config_bytes(file).split(b"\n"), 1):
        if (text := raw.strip()) and not text.startswith(b"#"):
            yield number, os.fsdecode(text)


def _parse_rule(line: int, text: str, start: Path) -> Rule:
    if "\xa0" in text or "\udca0" in text:
        raise ValueError("there is a no-break space where a blank should be")
    words = re.split("[ \t]+", text)
    if len(words) not in (2, 3) or words[-1].startswith("#"):
        raise ValueError("a line needs a directory, an age and at most a file pattern, with no quotes and no comment")
    directory, age, glob = (*words, "*")[:3]
    if "/" in glob:
        raise ValueError(f"the pattern {glob} has a /, but only a file's own name is compared with it")
    return Rule(line, _parse_directory(directory, start), _parse_age(age), glob)


def _parse_directory(word: str, start: Path) -> Path:
    expanded = os.path.expanduser(word)
    if expanded.startswith("~"):
        raise ValueError(f"there is no user {word.partition('/')[0][1:]}")
    directory = start / expanded
    home = os.path.expanduser(word.partition("/")[0]) if word.startswith("~") else None
    if os.path.normpath(directory).rstrip("/") in ("", home and home.rstrip("/")):
        raise ValueError(f"{word} is a whole home directory or the root")
    return directory


def _parse_age(word: str) -> int:
    age = _AGE.fullmatch(word)
    if not age:
        raise ValueError(f"{word!r} is not an age such as 7 (days), 1-12 (a day and 12 hours) or -00:30 (30 minutes)")
    days, hours, minutes = (int(part or 0) for part in age.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60
