"""`[bucket]` and `[archive]`."""

from dataclasses import dataclass

from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Bucket:
    endpoint: str = setting(v.url, "https://s3.us-east-1.amazonaws.com")
    name: str = setting(v.bucket_name, "unidata-nexrad-level2-chunks")
    role: str = setting(v.choice("source", "repair"), "source")
    poll_interval: float = setting(v.positive_duration, 3.0)
    repair_after: float = setting(v.positive_duration, 5.0)
    backlog: float = setting(v.duration, 3600.0)
    max_requests_per_second: int = setting(v.count, 20)


@dataclass(frozen=True, slots=True)
class Archive:
    backfill: bool = setting(v.boolean, False)
