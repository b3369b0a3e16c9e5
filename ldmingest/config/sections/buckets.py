"""`[bucket]` and `[archive]`."""

import math
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from .. import values as v
from .fields import setting

_S3 = "https://s3.us-east-1.amazonaws.com"
_LEAST_RATE = 20
#: A radar takes about one listing for each poll, and a record every five seconds. The rest is for catching up.
_RATE_FOR_EACH_SITE = 2
_ALL_SITES = 205


def _queue_url(value: object) -> str:
    if str(value).startswith("arn:") or not re.fullmatch(r"(/[\w.-]+){2,}", urlsplit(url := v.url(value)).path):
        raise ValueError("must be the queue's URL, such as https://sqs.us-east-1.amazonaws.com/123456789012/radar")
    return url


@dataclass(frozen=True, slots=True)
class Bucket:
    endpoint: str = setting(v.url, _S3)
    name: str = setting(v.bucket_name, "unidata-nexrad-level2-chunks")
    role: str = setting(v.choice("source", "repair"), "source")
    poll_interval: float = setting(v.positive_duration, 3.0)
    repair_after: float = setting(v.positive_duration, 5.0)
    backlog: float = setting(v.duration, 3600.0)
    backlog_at_start: float | None = setting(v.duration, None)
    max_lag: float = setting(v.positive_duration, 60.0)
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
    max_age: float = setting(v.positive_duration, 7 * 86_400.0)
    max_requests_per_second: int = setting(v.count, 50)
