"""Turns a function's arguments into a configuration, or into the address of a running daemon."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..config import values
from ..config.load import Override, load
from ..config.settings import Config
from ..errors import ConfigError
from ..runtime.units import parse_duration

Settings = Mapping[tuple[str, ...], object]
#: Longer than the bucket keeps anything, so that a slow loop has nothing passed over.
_LONGEST_LAG = "30d"


def configure(settings: Settings) -> Config:
    """Raises Error for a bad argument, in the words that the command line would use."""
    return load(None, {}, [Override(key, value, "argument") for key, value in settings.items()]).config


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

    def config(self, more: Settings | None = None) -> Config:
        """For any source but a daemon's URL."""
        if not self.addresses and not self.bucket:
            raise ConfigError('give an upstream, a daemon\'s URL, or bucket=True with sites=["KTLX"]')
        settings: dict[tuple[str, ...], object] = {("sites",): self.sites}
        if self.addresses:
            settings["upstream",] = [{"address": address, "backlog": self.backlog} for address in self.addresses]
        if self.bucket:
            if not self.sites:
                raise ConfigError('the bucket needs a list of radars, such as sites=["KTLX"]')
            endpoint = {"endpoint": self.bucket} if isinstance(self.bucket, str) else {}
            settings["bucket",] = {"backlog_at_start": self.backlog_seconds, "backlog": _LONGEST_LAG, **endpoint}
        return configure({**settings, **(more or {})})
