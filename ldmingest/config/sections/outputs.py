"""`[[command]]`, `[[s3]]`, `[[sns]]` and `[[mqtt]]`."""

import re
from dataclasses import dataclass
from pathlib import Path

from ...runtime.address import Address, parse_address
from .. import values as v
from .fields import setting

_COMMAND_FIELDS = ("path", "site", "time", "number", "event", "sweep", "angle")
_MQTT_PORT, _MQTT_TLS_PORT = 1883, 8883
_NO_PORT = 0


def _retries(value: object) -> int:
    if not re.fullmatch("[0-9]{1,4}", str(value).strip()):
        raise ValueError(f"{value!r} must be a whole number from 0 to 9999")
    return int(str(value))


@dataclass(frozen=True, slots=True)
class Command:
    run: tuple[str, ...] = setting(v.command_line)
    on: tuple[str, ...] = setting(
        v.several(v.choice("complete", "partial", "repaired", "sweep", "lost")), ("complete", "repaired")
    )
    timeout: float = setting(v.positive_duration, 300.0)
    max_running: int = setting(v.count, 4)
    retries: int = setting(_retries, 0)

    def __post_init__(self) -> None:
        for word in self.run:
            if (name := re.fullmatch(r"\{([a-z_]+)\}", word)) and name[1] not in _COMMAND_FIELDS:
                raise ValueError(f"{word} is not a placeholder; there are {', '.join(_COMMAND_FIELDS)}")
            if not name and re.search(rf"(?<!\$)\{{({'|'.join(_COMMAND_FIELDS)})\}}", word):
                raise ValueError(
                    f"a placeholder must be a whole argument, unlike in {word!r}; "
                    'for a shell write ["sh", "-c", "decode \\"$1\\"", "sh", "{path}"]'
                )


@dataclass(frozen=True, slots=True)
class S3:
    bucket: str = setting(v.bucket_name)
    prefix: str = setting(v.text, "")
    endpoint: str | None = setting(v.url, None)
    region: str | None = setting(v.matching("[a-z0-9-]+", "a region"), None)
    volumes: bool = setting(v.boolean, True)
    partial: bool = setting(v.boolean, False)
    records: bool = setting(v.boolean, False)

    @property
    def on(self) -> list[str]:
        """The kinds of event that it uploads."""
        return ["complete", "repaired", "extra"] * self.volumes + ["partial"] * self.partial + ["record"] * self.records


@dataclass(frozen=True, slots=True)
class Sns:
    topic: str = setting(v.matching(r"arn:[a-z-]+:sns:[a-z0-9-]+:[0-9]+:[\w-]+", "a standard topic's ARN"))
    bucket: str | None = setting(v.bucket_name, None)
    endpoint: str | None = setting(v.url, None)
    #: None announces what `[[s3]]` uploads.
    on: tuple[str, ...] | None = setting(v.several(v.choice("record", "complete", "repaired")), None)


@dataclass(frozen=True, slots=True)
class Mqtt:
    address: Address = setting(lambda value: parse_address(v.text(value), _NO_PORT))
    topic: str = setting(v.matching(r"([^#+{}]|\{site\})+", "a topic, with {site} and no wildcard"), "ldmingest/{site}")
    on: tuple[str, ...] = setting(
        v.several(v.choice("complete", "partial", "repaired", "sweep", "extra", "lost")),
        ("complete", "partial", "repaired", "sweep"),
    )
    tls: bool = setting(v.boolean, False)
    ca_file: Path | None = setting(v.path, None)
    username: str | None = setting(v.text, None)
    password_file: Path | None = setting(v.path, None)

    @property
    def uses_tls(self) -> bool:
        return self.tls or self.ca_file is not None

    @property
    def addresses(self) -> list[Address]:
        """What to try, in order. Some brokers speak TLS on the plain port."""
        if self.address.port != _NO_PORT:
            return [self.address]
        ports = [_MQTT_TLS_PORT, _MQTT_PORT] if self.uses_tls else [_MQTT_PORT]
        return [Address(self.address.host, port) for port in ports]
