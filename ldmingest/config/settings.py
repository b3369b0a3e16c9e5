"""Every setting, with its default and how it is read. docs/configuration.md explains them."""

import re
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from ..ldm.feedtypes import ANY, NEXRAD2
from ..ldm.messages import Spec
from ..runtime.address import LDM_PORT, Address, parse_address
from ..store.layout import Layout
from . import values as v

_SITES_PER_PATTERN = 48  # keeps a pattern under LDM's 255 bytes
_MAX_SITE_PATTERNS = 29
_BUCKET_NAME = v.matching(r"[A-Za-z0-9][A-Za-z0-9._-]{1,62}", "a bucket name")
_COMMAND_FIELDS = ("path", "site", "time", "number", "event", "sweep", "angle")


def setting(read: Callable[[Any], object], default: object = MISSING) -> Any:
    return field(default=default, metadata={"read": read})


def table(kind: type, *, optional: bool = False) -> Any:
    """`[name]`. An optional one is None unless it is there."""
    return field(default_factory=(lambda: None) if optional else kind, metadata={"table": kind})


def tables(kind: type) -> Any:
    """`[[name]]`, or a single `[name]`."""
    return field(default=(), metadata={"tables": kind})


@dataclass(frozen=True, slots=True)
class Upstream:
    address: Address = setting(v.address)
    name: str = setting(v.matching(r"[ -~]{1,100}", "a short plain name"), "")
    feed: int = setting(v.feedtype, NEXRAD2)
    pattern: str = setting(v.request_pattern, ".*")
    mode: str = setting(v.choice("primary", "alternate"), "primary")
    backlog: float = setting(v.duration, 3600.0)
    timeout: float = setting(v.positive_duration, 120.0)

    def specs(self, sites: tuple[str, ...]) -> tuple[Spec, ...]:
        """What to ask for. A list of sites becomes the pattern, unless the user wrote one."""
        groups = [sites[at : at + _SITES_PER_PATTERN] for at in range(0, len(sites), _SITES_PER_PATTERN)]
        if not 0 < len(groups) <= _MAX_SITE_PATTERNS or self.pattern != ".*" or not self.feed & NEXRAD2:
            return (Spec(self.feed, self.pattern),)
        others = [Spec(self.feed & ~NEXRAD2, ".*")] if self.feed != NEXRAD2 else []
        return (*(Spec(NEXRAD2, f"/({'|'.join(group)})/") for group in groups), *others)


@dataclass(frozen=True, slots=True)
class Assembly:
    enabled: bool = setting(v.boolean, True)
    gap_timeout: float = setting(v.positive_duration, 60.0)
    idle_timeout: float = setting(v.positive_duration, 900.0)
    repair_window: float = setting(v.duration, 7200.0)
    verify: str = setting(v.choice("framing", "full"), "framing")


@dataclass(frozen=True, slots=True)
class Limits:
    max_product_size: int = setting(v.size, 64 << 20)
    max_records: int = setting(v.count, 10_000)
    max_open_volumes: int = setting(v.count, 5_000)
    max_decompressed_size: int = setting(v.size, 64 << 20)
    max_site_labels: int = setting(v.count, 500)


@dataclass(frozen=True, slots=True)
class VolumeFiles:
    layout: Layout = setting(lambda value: Layout(v.text(value)), Layout("icd"))
    extras: str = setting(v.choice("separate", "append", "drop"), "separate")
    fsync: bool = setting(v.boolean, True)


@dataclass(frozen=True, slots=True)
class Retention:
    max_age: float | None = setting(v.positive_duration, None)
    max_size: int | None = setting(v.size, None)
    ledger_age: float = setting(v.positive_duration, 7 * 86_400.0)

    @property
    def is_on(self) -> bool:
        return self.max_age is not None or self.max_size is not None

    def describe(self) -> str:
        limits = [f"files older than {timedelta(seconds=round(self.max_age))}"] if self.max_age else []
        limits += [f"the oldest files beyond {self.max_size:,} bytes"] if self.max_size else []
        return f"removes {', and '.join(limits)}" if self.is_on else "removes nothing"


@dataclass(frozen=True, slots=True)
class Http:
    listen: Address | None = setting(v.listener(v.HTTP_PORT), Address("127.0.0.1", v.HTTP_PORT))


@dataclass(frozen=True, slots=True)
class Log:
    level: str = setting(v.choice("debug", "info", "warning", "error"), "info")
    format: str = setting(v.choice("auto", "json", "text"), "auto")


@dataclass(frozen=True, slots=True)
class Pqact:
    file: Path = setting(v.path)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
    directory: Path | None = setting(v.path, None)
    order: str = setting(v.choice("arrival", "record"), "arrival")
    pipe_timeout: float = setting(v.positive_duration, 60.0)
    exec_timeout: float = setting(v.positive_duration, 600.0)
    wait_limit: float = setting(v.positive_duration, 5.0)
    max_children: int = setting(v.count, 64)
    max_pipes: int = setting(v.count, 400)
    max_backlog: int = setting(v.size, 1 << 30)


@dataclass(frozen=True, slots=True)
class AcceptRule:
    """LDM's ACCEPT line: `hosts` is a pattern that is tried on the address and on the name."""

    hosts: str = setting(v.pattern)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.request_pattern, ".*")


@dataclass(frozen=True, slots=True)
class Server:
    listen: Address | None = setting(v.listener(LDM_PORT), Address("0.0.0.0", LDM_PORT))
    accept: tuple[str, ...] = setting(v.several(v.host_rule), ())
    rule: tuple[AcceptRule, ...] = tables(AcceptRule)
    max_connections: int = setting(v.count, 32)
    idle_timeout: float = setting(v.positive_duration, 300.0)

    def __post_init__(self) -> None:
        if self.listen and not self.accept and not self.rule:
            raise ValueError('lists no host that may push; add accept = ["10.0.0.0/8"] or the like')


@dataclass(frozen=True, slots=True)
class Bucket:
    endpoint: str = setting(v.url, "https://s3.us-east-1.amazonaws.com")
    name: str = setting(_BUCKET_NAME, "unidata-nexrad-level2-chunks")
    role: str = setting(v.choice("source", "repair"), "source")
    poll_interval: float = setting(v.positive_duration, 3.0)
    repair_after: float = setting(v.positive_duration, 5.0)
    backlog: float = setting(v.duration, 3600.0)
    max_requests_per_second: int = setting(v.count, 20)


@dataclass(frozen=True, slots=True)
class Command:
    run: tuple[str, ...] = setting(v.command_line)
    on: tuple[str, ...] = setting(
        v.several(v.choice("complete", "partial", "repaired", "sweep")), ("complete", "repaired")
    )
    timeout: float = setting(v.positive_duration, 300.0)
    max_running: int = setting(v.count, 4)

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
    bucket: str = setting(_BUCKET_NAME)
    prefix: str = setting(v.text, "")
    endpoint: str | None = setting(v.url, None)
    region: str | None = setting(v.matching("[a-z0-9-]+", "a region"), None)
    volumes: bool = setting(v.boolean, True)
    partial: bool = setting(v.boolean, False)
    records: bool = setting(v.boolean, False)


@dataclass(frozen=True, slots=True)
class Sns:
    topic: str = setting(v.matching(r"arn:[a-z-]+:sns:[a-z0-9-]+:[0-9]+:[\w-]+", "a standard topic's ARN"))
    bucket: str | None = setting(_BUCKET_NAME, None)
    endpoint: str | None = setting(v.url, None)
    on: tuple[str, ...] = setting(v.several(v.choice("record", "complete", "repaired")), ("record",))


@dataclass(frozen=True, slots=True)
class Mqtt:
    address: Address = setting(lambda value: parse_address(v.text(value), 1883))
    topic: str = setting(v.matching(r"([^#+{}]|\{site\})+", "a topic, with {site} and no wildcard"), "ldmingest/{site}")
    on: tuple[str, ...] = setting(
        v.several(v.choice("complete", "partial", "repaired", "sweep", "extra")),
        ("complete", "partial", "repaired", "sweep"),
    )
    tls: bool = setting(v.boolean, False)
    ca_file: Path | None = setting(v.path, None)
    username: str | None = setting(v.text, None)
    password_file: Path | None = setting(v.path, None)


@dataclass(frozen=True, slots=True)
class Config:
    data_dir: Path = setting(v.path, Path("data"))
    state_dir: Path | None = setting(v.path, None)
    sites: tuple[str, ...] = setting(v.several(v.site), ())
    upstream: tuple[Upstream, ...] = tables(Upstream)
    assembly: Assembly = table(Assembly)
    limits: Limits = table(Limits)
    output: VolumeFiles = table(VolumeFiles)
    retention: Retention = table(Retention)
    http: Http = table(Http)
    log: Log = table(Log)
    pqact: tuple[Pqact, ...] = tables(Pqact)
    server: Server | None = table(Server, optional=True)
    bucket: Bucket | None = table(Bucket, optional=True)
    command: tuple[Command, ...] = tables(Command)
    s3: tuple[S3, ...] = tables(S3)
    sns: tuple[Sns, ...] = tables(Sns)
    mqtt: tuple[Mqtt, ...] = tables(Mqtt)

    @property
    def state_path(self) -> Path:
        return self.state_dir or self.data_dir / ".ldmingest"

    @property
    def has_source(self) -> bool:
        listens = self.server is not None and self.server.listen is not None
        return bool(self.upstream) or listens or (self.bucket is not None and self.bucket.role == "source")
