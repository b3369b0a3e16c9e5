"""Reads a scour.conf. As in LDM a bad line is skipped, since that removes nothing."""

import errno
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...config.ldmd.site import LdmSite, find_site
from ...config.sections import Scour
from ...config.settings import Config
from ...errors import ConfigError
from ...level2.keys import VolumeId
from ...runtime.owner import is_home
from ...runtime.textfile import Finding, read_config_bytes, read_remembered
from ...runtime.units import say_duration

_SAMPLE_VOLUME = VolumeId("KTLX", "20260101000000", 1)
_AGE = re.compile(r"(?P<days>[0-9]{1,5})?(?:-(?P<hours>[0-9]{1,2})(?::(?P<minutes>[0-5]?[0-9]))?)?")
_AGE_IN_LDM = re.compile(r"[0-9]*(-[0-9]{2}(:[0-9]{2})?)?")
_MOST_DAYS_IN_LDM = 9516


@dataclass(frozen=True, slots=True)
class Rule:
    line: int
    directory: Path
    #: In seconds.
    max_age: int
    glob: str
    #: Why LDM's scour removes nothing for this line, if that is so.
    idle_in_ldm: str | None = None

    def __str__(self) -> str:
        files = "files" if self.glob == "*" else f"files named {self.glob}"
        return f"{files} in {self.directory} that are older than {say_duration(self.max_age)}"


@dataclass(slots=True)
class ScourConf:
    settings: Scour
    rules: list[Rule] = field(default_factory=list)
    skipped: list[Finding] = field(default_factory=list)
    #: They are left alone, with all below them.
    state_dirs: list[Path] = field(default_factory=list)
    excluded: list[Path] = field(default_factory=list)
    #: The files that list such directories, and where relative ones start.
    exclude_files: list[Path] = field(default_factory=list)
    start: Path = Path("/")
    #: Where an assembled volume would lie, if any are made.
    sample_volume: Path | None = None

    def excluded_now(self) -> list[Path]:
        """What is added to a list counts at once, as in LDM. Raises OSError for a list that cannot be read."""
        excluded = list(self.excluded)
        for file in self.exclude_files:
            try:
                file.stat()
                excluded += _directories_in(file, self.start)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except ConfigError as error:
                raise OSError(errno.EINVAL, f"The list of excluded directories is of no use ({error})") from None
        return excluded

    @property
    def idle_in_ldm(self) -> list[Finding]:
        return [
            Finding(
                self.settings.file, rule.line, f"LDM removed nothing for this line, because {why}; [scour] obeys it"
            )
            for rule in self.rules
            if (why := rule.idle_in_ldm)
        ]


def read_scour_conf(settings: Scour, config: Config) -> ScourConf:
    """Raises ConfigError if a file cannot be read."""
    start = settings.directory or config.data_dir
    site = find_site(replace(config, scour=settings))
    conf = ScourConf(settings, state_dirs=[config.state_path], start=start)
    if config.assembly.enabled:
        conf.sample_volume = config.data_dir / next(config.output.layout.names(_SAMPLE_VOLUME, "V06"))
    lines = list(_lines(settings.file))
    as_saved = read_remembered(settings.file).split(b"\n")
    for line, text in lines:
        try:
            rule = _parse_rule(line, text, start, site)
        except ValueError as error:
            conf.skipped.append(Finding(settings.file, line, f"{error}, so the line is skipped"))
        else:
            saved = os.fsdecode(b"".join(as_saved[line - 1 : line]))
            conf.rules.append(replace(rule, idle_in_ldm=_why_idle_in_ldm(text, saved, site)))
    if settings.exclude_file:
        conf.excluded = _directories_in(settings.exclude_file, start)
        conf.exclude_files.append(settings.exclude_file)
    conf.exclude_files += site.exclude_files if site else []
    return conf


def scour_of_site(site: LdmSite, config: Config) -> Scour | None:
    """The settings with which LDM's own scour runs there."""
    file = site.scour_file
    return Scour(file, site.data_dir or config.data_dir, obey_below_excluded=True) if file else None


def _directories_in(file: Path, start: Path) -> list[Path]:
    return [start / os.path.expanduser(text) for _, text in _lines(file)]


def _why_idle_in_ldm(text: str, saved: str, site: LdmSite | None) -> str | None:
    """`text` is the line as we have read it, and `saved` as it stands in the file."""
    directory, age = re.split("[ \t]+", text)[:2]
    if saved.strip(" \t") != text:
        return "it ends in CRLF" if saved.strip() == text else "of how the file is saved: LDM reads only plain text"
    if not _AGE_IN_LDM.fullmatch(age):
        return "LDM wants two digits for hours and minutes"
    if int(age.partition("-")[0] or 0) > _MOST_DAYS_IN_LDM:
        return f"LDM takes at most {_MOST_DAYS_IN_LDM} days"
    if site and not directory.startswith(("/", "~")) and not os.path.exists(site.home / directory):
        return f"LDM skips a relative directory that is not also in {site.home}"
    return None


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(read_config_bytes(file).split(b"\n"), 1):
        if (text := raw.strip()) and not text.startswith(b"#"):
            yield number, os.fsdecode(text)


def _parse_rule(line: int, text: str, start: Path, site: LdmSite | None) -> Rule:
    if "\xa0" in text or "\udca0" in text:
        raise ValueError("there is a no-break space where a blank should be")
    words = re.split("[ \t]+", text)
    if len(words) not in (2, 3) or words[-1].startswith("#"):
        raise ValueError("a line needs a directory, an age and at most a file pattern, with no quotes and no comment")
    directory, age, glob = (*words, "*")[:3]
    if "/" in glob:
        raise ValueError(f"the pattern {glob} has a /, but only a file's own name is compared with it")
    return Rule(line, _parse_directory(directory, start, site), _parse_age(age), glob)


def _parse_directory(word: str, start: Path, site: LdmSite | None) -> Path:
    expanded = os.path.expanduser(word)
    if expanded.startswith("~"):
        raise ValueError(f"there is no user {word.partition('/')[0][1:]}")
    directory = start / expanded
    home = os.path.expanduser(word.partition("/")[0]) if word.startswith("~") else None
    is_spelt_as_one = os.path.normpath(directory).rstrip("/") in ("", home and home.rstrip("/"))
    if is_spelt_as_one or is_home(directory) or (site and site.is_home(directory)):
        raise ValueError(f"{word} is a whole home directory or the root")
    return directory


def _parse_age(word: str) -> int:
    age = _AGE.fullmatch(word)
    if not age:
        raise ValueError(f"{word!r} is not an age such as 7 (days), 1-12 (a day and 12 hours) or -00:30 (30 minutes)")
    days, hours, minutes = (int(part or 0) for part in age.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60
