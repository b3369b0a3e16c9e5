"""The tables of the configuration file: each setting, its default and how it is read."""

import math
import re
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ..ldm.feedtypes import ANY, NEXRAD2
from ..runtime.address import LDM_PORT, Address, parse_address
from ..runtime.units import parse_duration, parse_positive_duration, parse_size, say_duration, say_size
from ..store.layout import Layout
from . import values as v

LATE_AFTER = 300.0
_SMALLEST = 64 << 10
_host_name = v.matching(r"[A-Za-z0-9_.:-]{1,64}", "a host name of at most 64 characters")
_S3 = "https://s3.us-east-1.amazonaws.com"
_LEAST_RATE = 20
#: A radar takes about one listing for each poll, and a record every five seconds. The rest is for catching up.
_RATE_FOR_EACH_SITE = 2
_ALL_SITES = 205
_COMMAND_FIELDS = (
    "path",
    "site",
    "time",
    "number",
    "event",
    "sweep",
    "angle",
    "started",
    "ended",
    "moments",
    "repeat",
    "outcome",
    "passed",
)
_USUAL_FOR_MQTT = ("complete", "partial", "repaired", "sweep")
_MQTT_PORT = 1883
_MQTT_TLS_PORT = 8883
_NO_PORT = 0


def setting(read: Callable[[Any], object], default: object = MISSING) -> Any:
    return field(default=default, metadata={"read": read})


def table(kind: type, *, optional: bool = False) -> Any:
    """`[name]`. An optional one is None unless it is there."""
    return field(default_factory=(lambda: None) if optional else kind, metadata={"table": kind})


def tables(kind: type) -> Any:
    """`[[name]]`, or a single `[name]`."""
    return field(default=(), metadata={"tables": kind})


class Mode(StrEnum):
    PRIMARY = "primary"
    ALTERNATE = "alternate"
    STANDBY = "standby"


@dataclass(frozen=True, slots=True)
class Upstream:
    address: Address = setting(v.address)
    name: str = setting(v.short_name, "")
    feed: int = setting(v.feedtype, NEXRAD2)
    pattern: str = setting(v.request_pattern, ".*")
    mode: Mode = setting(lambda value: Mode(v.choice(*Mode)(value)), Mode.PRIMARY)
    backlog: float = setting(parse_duration, 3600.0)
    timeout: float = setting(parse_positive_duration, 120.0)
    late_after: float = setting(parse_positive_duration, LATE_AFTER)
    silent_after: float | None = setting(parse_positive_duration, None)
    failover_after: float = setting(parse_positive_duration, 120.0)
    hold_down: float = setting(parse_duration, 600.0)


@dataclass(frozen=True, slots=True)
class Assembly:
    enabled: bool = setting(v.boolean, True)
    gap_timeout: float = setting(parse_positive_duration, 60.0)
    idle_timeout: float = setting(parse_positive_duration, 900.0)
    repair_window: float = setting(parse_duration, 7200.0)
    sweep_wait: float = setting(parse_duration, 5.0)
    verify: str = setting(v.choice("framing", "full"), "framing")


@dataclass(frozen=True, slots=True)
class Limits:
    #: None is `largest_record` for a radar's record, and the size of the queue for any other product.
    max_product_size: int | None = setting(parse_size, None)
    max_records: int = setting(v.count, 10_000)
    max_open_volumes: int = setting(v.count, 5_000)
    max_decompressed_size: int = setting(parse_size, 64 << 20)
    max_site_labels: int = setting(v.count, 500)

    @property
    def largest_record(self) -> int:
        """Also the largest product that is ever held in memory."""
        return self.max_product_size or 64 << 20


@dataclass(frozen=True, slots=True)
class VolumeFiles:
    layout: Layout = setting(lambda value: Layout(v.text(value)), Layout("icd"))
    extras: str = setting(v.choice("separate", "append", "drop"), "separate")
    fsync: bool = setting(v.boolean, True)


@dataclass(frozen=True, slots=True)
class Retention:
    max_age: float | None = setting(parse_positive_duration, None)
    max_size: int | None = setting(parse_size, None)
    ledger_age: float = setting(parse_positive_duration, 7 * 86_400.0)
    max_outbox_events: int = setting(v.count, 1_000_000)

    @property
    def is_on(self) -> bool:
        return self.max_age is not None or self.max_size is not None

    def describe(self) -> str:
        limits = [f"files older than {say_duration(self.max_age)}"] if self.max_age else []
        limits += [f"the oldest files beyond {say_size(self.max_size)}"] if self.max_size else []
        return f"removes {', and '.join(limits)}" if self.is_on else "removes nothing"


@dataclass(frozen=True, slots=True)
class Http:
    listen: Address | None = setting(v.listener(v.HTTP_PORT), Address("127.0.0.1", v.HTTP_PORT))
    #: What `/data/` shows. `completed_from_disk` turns "auto" into "volumes" if `data_dir` holds more than data.
    files: str = setting(v.choice("auto", "volumes", "all"), "auto")


@dataclass(frozen=True, slots=True)
class Log:
    level: str = setting(v.choice("debug", "info", "warning", "error"), "info")
    format: str = setting(v.choice("auto", "json", "text"), "auto")
    file: Path | None = setting(v.path, None)


@dataclass(frozen=True, slots=True)
class Pqact:
    file: Path = setting(v.path)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
    directory: Path | None = setting(v.path, None)
    order: str = setting(v.choice("arrival", "record"), "arrival")
    pipe_timeout: float = setting(parse_positive_duration, 60.0)
    exec_timeout: float = setting(parse_positive_duration, 600.0)
    wait_limit: float = setting(parse_positive_duration, 5.0)
    max_children: int = setting(v.count, 256)
    max_pipes: int = setting(v.count, 400)
    #: None lets programs have all that the queue holds.
    max_backlog: int | None = setting(parse_size, None)


@dataclass(frozen=True, slots=True)
class Scour:
    file: Path = setting(v.path)
    #: Where the file's relative directories start, if not in `data_dir`.
    directory: Path | None = setting(v.path, None)
    exclude_file: Path | None = setting(v.path, None)
    interval: float = setting(parse_positive_duration, 3600.0)
    #: Obey a line for a directory that lies below an excluded one, as LDM does.
    obey_below_excluded: bool = setting(v.boolean, False)
    remove_empty_directories: bool = setting(v.boolean, False)


@dataclass(frozen=True, slots=True)
class Ldm:
    """The LDM whose place the daemon has taken. Its registry lies beside its ldmd.conf."""

    conf: Path = setting(v.path)


@dataclass(frozen=True, slots=True)
class Exec:
    """A program that runs beside the daemon, as with LDM's EXEC line."""

    run: tuple[str, ...] = setting(v.command_line)
    #: Where it starts, if not in `data_dir`.
    directory: Path | None = setting(v.path, None)
    enabled: bool = setting(v.boolean, True)
    restart: str = setting(v.choice("always", "on-failure"), "always")


@dataclass(frozen=True, slots=True)
class AcceptRule:
    """LDM's ACCEPT line: `hosts` is a pattern that is tried on the address and on the name."""

    hosts: str = setting(v.pattern)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.request_pattern, ".*")


@dataclass(frozen=True, slots=True)
class AllowRule:
    """LDM's ALLOW line: those hosts get the products of `feed` that fit `pattern` and do not fit `exclude`."""

    hosts: str = setting(v.pattern)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
    exclude: str | None = setting(v.pattern, None)


@dataclass(frozen=True, slots=True)
class Server:
    listen: Address | None = setting(v.listener(LDM_PORT), Address("0.0.0.0", LDM_PORT))
    #: A port that cannot be had is a problem and is tried again, where otherwise the daemon would not start.
    wait_for_port: bool = setting(v.boolean, False)
    accept: tuple[str, ...] = setting(v.several(v.host_rule), ())
    rule: tuple[AcceptRule, ...] = tables(AcceptRule)
    allow: tuple[str, ...] = setting(v.several(v.host_rule), ())
    allow_rule: tuple[AllowRule, ...] = tables(AllowRule)
    #: Of hosts that push.
    max_connections: int = setting(v.count, 256)
    max_downstreams: int = setting(v.count, 256)
    overlap_rule: bool = setting(v.boolean, True)
    idle_timeout: float = setting(parse_positive_duration, 300.0)

    def __post_init__(self) -> None:
        if self.listen and not self.takes_pushes and not self.feeds_downstreams:
            raise ValueError(
                'lists no host that may push or subscribe; add accept = ["10.0.0.0/8"] for hosts that push, '
                'or allow = ["10.0.0.0/8"] for hosts that subscribe'
            )

    @property
    def takes_pushes(self) -> bool:
        return bool(self.accept or self.rule)

    @property
    def feeds_downstreams(self) -> bool:
        return bool(self.allow or self.allow_rule)


def _size(value: object) -> int:
    if (size := parse_size(value)) < _SMALLEST:
        raise ValueError(f'{value!r} is too small to hold products; write "64KiB" at the least, or a size like "4GB"')
    return size


@dataclass(frozen=True, slots=True)
class Queue:
    #: Keep a queue even though neither pqact, `pipe` nor `[server]` needs one.
    always: bool = setting(v.boolean, False)
    max_size: int | None = setting(_size, None)
    max_age: float | None = setting(parse_positive_duration, None)


@dataclass(frozen=True, slots=True)
class Rtstats:
    address: Address = setting(v.address)
    interval: float = setting(parse_positive_duration, 60.0)
    #: Our name in the reports. None is this machine's.
    hostname: str | None = setting(_host_name, None)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")


def _queue_url(value: object) -> str:
    if str(value).startswith("arn:") or not re.fullmatch(r"(/[\w.-]+){2,}", urlsplit(url := v.url(value)).path):
        raise ValueError("must be the queue's URL, such as https://sqs.us-east-1.amazonaws.com/123456789012/radar")
    return url


@dataclass(frozen=True, slots=True)
class Bucket:
    endpoint: str = setting(v.url, _S3)
    name: str = setting(v.bucket_name, "unidata-nexrad-level2-chunks")
    role: str = setting(v.choice("source", "repair"), "source")
    poll_interval: float = setting(parse_positive_duration, 3.0)
    repair_after: float = setting(parse_positive_duration, 5.0)
    backlog: float = setting(parse_duration, 3600.0)
    backlog_at_start: float | None = setting(parse_duration, None)
    max_lag: float = setting(parse_positive_duration, 60.0)
    max_requests_per_second: int | None = setting(v.count, None)
    queue_url: str | None = setting(_queue_url, None)

    def __post_init__(self) -> None:
        if self.queue_url and self.role != "source":
            raise ValueError('queue_url is of use only with role = "source"')

    def request_rate(self, sites: int) -> int:
        """The most requests a second when following that many radars; 0 stands for all."""
        if self.max_requests_per_second or self.role != "source":
            return self.max_requests_per_second or _LEAST_RATE
        faster_polls = max(1.0, 3 / max(self.poll_interval, 0.5))
        return max(_LEAST_RATE, math.ceil((sites or _ALL_SITES) * _RATE_FOR_EACH_SITE * faster_polls))


@dataclass(frozen=True, slots=True)
class Archive:
    endpoint: str = setting(v.url, _S3)
    name: str = setting(v.bucket_name, "unidata-nexrad-level2")
    backfill: bool = setting(v.boolean, False)
    max_age: float = setting(parse_positive_duration, 7 * 86_400.0)
    max_requests_per_second: int = setting(v.count, 50)


def _require_sweeps(output: "Command | Mqtt") -> None:
    if (output.lowest or output.partial_sweeps) and "sweep" not in output.on:
        raise ValueError('lowest and partial_sweeps choose among sweeps; add on = ["sweep"]')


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
    timeout: float = setting(parse_positive_duration, 300.0)
    max_running: int = setting(v.count, 4)
    retries: int = setting(_retries, 0)
    sites: tuple[str, ...] = setting(v.sites, ())
    lowest: bool = setting(v.boolean, False)
    partial_sweeps: bool = setting(v.boolean, False)
    newest: bool = setting(v.boolean, False)

    def __post_init__(self) -> None:
        _require_sweeps(self)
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
    sites: tuple[str, ...] = setting(v.sites, ())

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
    sites: tuple[str, ...] = setting(v.sites, ())


@dataclass(frozen=True, slots=True)
class Mqtt:
    address: Address = setting(lambda value: parse_address(v.text(value), _NO_PORT))
    topic: str = setting(v.matching(r"([^#+{}]|\{site\})+", "a topic, with {site} and no wildcard"), "ldmingest/{site}")
    on: tuple[str, ...] = setting(
        v.several(v.choice("complete", "partial", "repaired", "sweep", "extra", "lost")), _USUAL_FOR_MQTT
    )
    tls: bool = setting(v.boolean, False)
    ca_file: Path | None = setting(v.path, None)
    username: str | None = setting(v.text, None)
    password_file: Path | None = setting(v.path, None)
    sites: tuple[str, ...] = setting(v.sites, ())
    lowest: bool = setting(v.boolean, False)
    partial_sweeps: bool = setting(v.boolean, False)
    newest: bool = setting(v.boolean, False)

    def __post_init__(self) -> None:
        _require_sweeps(self)

    @property
    def asks_for_sweeps(self) -> bool:
        """The default of `on` takes those that there are, and is no reason to read the records of every radar."""
        return "sweep" in self.on and (self.on is not _USUAL_FOR_MQTT or self.lowest)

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
