"""`[assembly]`, `[limits]` and `[output]`."""

from dataclasses import dataclass

from ...store.layout import Layout
from .. import values as v
from .fields import setting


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
