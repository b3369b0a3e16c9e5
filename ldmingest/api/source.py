"""Turns a function's arguments into a configuration, or into the address of a running daemon."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..config import values
from ..config.load import PREFIX, Loaded, Override, environment_names, load
from ..config.sections import Assembly
from ..config.settings import Config
from ..errors import ConfigError
from ..runtime.log import log
from ..runtime.units import parse_duration

Settings = Mapping[tuple[str, ...], object]
#: Longer than the bucket keeps anything, so that a slow loop has nothing passed over.
_LONGEST_LAG = "30d"
#: The variables of other tables would give a program sources and services that it has not asked for.
_READ_FROM_VARIABLES = ("data_dir", "state_dir", "output", "archive", "limits")


def configure(settings: Settings) -> Config:
    """Raises Error for a bad argument, in the words that the command line would use."""
    return load(None, {}, [Override(key, value, "argument") for key, value in settings.items()]).config


def configure_folder(settings: Settings, folder: Path, *, is_kept: bool) -> Loaded:
    """With what the variables and their file say of how to use a folder and where the archive is.

    It has none of their outputs, and their `state_dir` only if it is their `data_dir`. A layout that the folder has
    already beats theirs.
    """
    names = {name for name, key in environment_names().items() if key[0] in _READ_FROM_VARIABLES}
    environment = {name: value for name, value in os.environ.items() if name in names}
    file = os.environ.get(f"{PREFIX}CONFIG")
    overrides = [Override(key, value, "argument") for key, value in settings.items()]
    loaded = load(None, environment, overrides)
    if file:
        try:
            loaded = load(Path(file), environment, overrides)
        except ConfigError as error:  # it may be a daemon's, which this user cannot read
            log.warning(f"going on without {PREFIX}CONFIG", detail=str(error), always=True)
    theirs = loaded.config
    is_theirs = os.path.realpath(theirs.data_dir) == os.path.realpath(folder)
    config = Config(
        folder,
        state_dir=theirs.state_dir if is_theirs else None,
        sites=theirs.sites,
        assembly=theirs.assembly if is_theirs else Assembly(),
        limits=theirs.limits,
        output=theirs.output if is_kept else replace(theirs.output, fsync=False),
        archive=theirs.archive,
    )
    return replace(loaded, config=config, stated=loaded.stated - {"output.layout"} | {"data_dir"})


@dataclass(frozen=True, slots=True)
class Source:
    upstream: str | Sequence[str] | None
    bucket: bool | str
    sites: Sequence[str]
    backlog: float | str

    @property
    def addresses(self) -> list[str]:
        return [self.upstream] if isinstance(self.upstream, str) else list(self.upstream or ())

    @property
    def daemon_url(self) -> str | None:
        if not any(str(address).startswith(("http://", "https://")) for address in self.addresses):
            return None
        if self.bucket or len(self.addresses) > 1:
            raise ConfigError("a daemon's URL cannot be combined with other sources")
        try:
            return values.url(self.addresses[0])
        except ValueError as error:
            raise ConfigError(f"the daemon's URL {error}") from None

    @property
    def backlog_seconds(self) -> float:
        try:
            return parse_duration(self.backlog)
        except ValueError as error:
            raise ConfigError(f"argument: backlog: {error}") from None

    def config(self) -> Config:
        """For any source but a daemon's URL."""
        if not self.addresses and not self.bucket:
            raise ConfigError('give an upstream, a daemon\'s URL, or bucket=True with sites=["KTLX"]')
        settings: dict[tuple[str, ...], object] = {("sites",): self.sites}
        if self.addresses:
            settings["upstream",] = [{"address": address, "backlog": self.backlog} for address in self.addresses]
        if self.bucket:
            if not self.sites:
                raise ConfigError('the bucket needs a list of radars, such as sites=["KTLX"], or sites="all"')
            address = {
                key: value for key in ("endpoint", "name") if (value := os.environ.get(f"{PREFIX}BUCKET_{key.upper()}"))
            }
            address |= {"endpoint": self.bucket} if isinstance(self.bucket, str) else {}
            settings["bucket",] = {"backlog_at_start": self.backlog_seconds, "backlog": _LONGEST_LAG, **address}
        return configure(settings)
