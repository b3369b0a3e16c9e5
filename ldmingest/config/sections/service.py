"""`[http]` and `[log]`."""

from dataclasses import dataclass

from ...runtime.address import Address
from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Http:
    listen: Address | None = setting(v.listener(v.HTTP_PORT), Address("127.0.0.1", v.HTTP_PORT))


@dataclass(frozen=True, slots=True)
class Log:
    level: str = setting(v.choice("debug", "info", "warning", "error"), "info")
    format: str = setting(v.choice("auto", "json", "text"), "auto")
