"""Anonymous, rate-limited access to the chunks bucket, and delivery of what it holds."""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass
from xml.etree import ElementTree

import aiohttp

from ..assembly.radars import WILD_FUTURE
from ..config.sections.buckets import Bucket
from ..errors import Error, describe
from ..ingest.intake import Intake
from ..ingest.stats import SourceStats
from ..ldm.feedtypes import NEXRAD2
from ..ldm.product import Info, Product
from ..level2.chunks import chunk_name, parse_chunk_name
from ..level2.keys import Key, Kind
from ..level2.records import FramingError, parse_header
from ..runtime.log import log
from ..version import __version__

_MAX_LISTING_BYTES = 4 << 20
_MAX_PAGES = 100


class BucketError(Error):
    """A request failed in a way that may pass."""


class _Answer(NamedTuple):
    #: None if it is over the size limit.
    body: bytes | None
    size: int
    modified: float


class ChunksBucket:
    def __init__(self, settings: Bucket, intake: Intake, stats: SourceStats, max_product: int) -> None:
        self.settings = settings
        self.intake = intake
        self.stats = stats
        self._max_product = max_product
        self._requests = intake.engine.stats.bucket_requests
        self._requests.update({"ok": 0, "not_found": 0, "error": 0})
        self._next_request = 0.0
        self._session = aiohttp.ClientSession(
            headers={"User-Agent": f"ldmingest/{__version__}"},
            timeout=aiohttp.ClientTimeout(total=120, sock_connect=15, sock_read=30),
            connector=aiohttp.TCPConnector(limit=16),
        )

    async def close(self) -> None:
        await self._session.close()

    async def numbers(self, site: str) -> list[int]:
        """The volume numbers that a site has folders for."""
        prefixes = self._list({"prefix": f"{site}/", "delimiter": "/"}, "{*}CommonPrefixes/{*}Prefix")
        names = [prefix.removeprefix(f"{site}/").rstrip("/") async for prefix in prefixes]
        return sorted({int(name) for name in names if name.isascii() and name.isdigit() and len(name) <= 3})

    async def keys(self, prefix: str, after: str = "") -> list[Key]:
        """The records under a prefix, in order; other objects and impossible times are left out."""
        query = {"prefix": prefix} | ({"start-after": after} if after else {})
        keys = [parse_chunk_name(name) async for name in self._list(query, "{*}Contents/{*}Key")]
        horizon = time.time() + WILD_FUTURE
        return sorted(key for key in keys if key and key.volume.time.timestamp() <= horizon)

    async def _list(self, query: dict[str, str], element: str) -> AsyncIterator[str]:
        query = {"list-type": "2", **query}
        for _ in range(_MAX_PAGES):
            answer = await self._get("", query, _MAX_LISTING_BYTES)
            try:
                page = ElementTree.fromstring((answer and answer.body) or b"")
            except (ElementTree.ParseError, LookupError, ValueError):
                page = None
            if page is None or not page.tag.endswith("ListBucketResult"):
                raise self._failed("the answer is not a bucket listing; check bucket.endpoint and bucket.name")
            self._succeeded()
            for found in page.iterfind(element):
                yield found.text or ""
            token = page.findtext("{*}NextContinuationToken")
            if page.findtext("{*}IsTruncated") != "true" or not token:
                return
            query["continuation-token"] = token
        raise self._failed(f"a listing goes on for more than {_MAX_PAGES} pages")

    async def fetch(self, key: Key) -> Key | None:
        """Deliver a record, if it is there. Return its key, with the version that an S record states."""
        await self.intake.gate.opened()
        answer = await self._get(f"/{chunk_name(key)}", {}, self._max_product)
        if answer is None:
            return None
        self._succeeded()
        body = answer.body or b""
        if key.kind is Kind.START:
            try:
                key = key._replace(version=parse_header(body).version)
            except FramingError:
                log.debug("an S record has no header", key=str(key))  # intake rejects it
        signature = hashlib.md5(body, usedforsecurity=False).digest()
        sequence = key.volume.number * 1000 + key.number
        info = Info(int(answer.modified), 0, signature, self.settings.name, NEXRAD2, sequence, str(key), answer.size)
        if answer.body is None:
            self.intake.too_large(info, self.stats)
        else:
            self.intake.deliver(Product(info, body), self.stats)
        return key

    async def _get(self, path: str, query: dict[str, str], limit: int) -> _Answer | None:
        """None if there is no such object."""
        await self._take_turn()
        url = f"{self.settings.endpoint}/{self.settings.name}{path}"
        try:
            async with self._session.get(url, params=query, allow_redirects=False, proxy=_proxy(url)) as response:
                if response.status == 404 and path:
                    self._requests["not_found"] += 1
                    return None
                if response.status == 403 and path:  # one private object is a hole, not an outage
                    self._requests["error"] += 1
                    log.warning("the bucket refuses an object", upstream=self.stats.name, key=path)
                    return None
                if response.status != 200:
                    raise self._failed(f"HTTP {response.status}; check bucket.endpoint and bucket.name if it lasts")
                body = bytearray()
                while max(len(body), response.content_length or 0) <= limit and not response.content.at_eof():
                    body += await response.content.readany()
                size = max(len(body), response.content_length or 0)
                self._requests["ok"] += 1
                return _Answer(bytes(body) if size <= limit else None, size, _modified(response))
        except (aiohttp.ClientError, OSError) as error:
            raise self._failed(describe(error)) from None

    async def _take_turn(self) -> None:
        now = time.monotonic()
        turn = max(now, self._next_request)
        self._next_request = turn + 1 / self.settings.max_requests_per_second
        await asyncio.sleep(turn - now)

    def _succeeded(self) -> None:
        if not self.stats.connected:
            log.info("bucket reached", upstream=self.stats.name, role=self.settings.role)
        self.stats.connected, self.stats.detail = True, self.settings.role

    def _failed(self, reason: str) -> BucketError:
        self._requests["error"] += 1
        self.stats.connected, self.stats.detail = False, reason
        log.warning("bucket request failed", upstream=self.stats.name, detail=reason)
        return BucketError(reason)


def _proxy(url: str) -> str | None:
    """The environment's proxy. aiohttp's own `trust_env` would also send credentials from ~/.netrc."""
    parts = urlsplit(url)
    return None if proxy_bypass(parts.hostname or "") else getproxies().get(parts.scheme)


def _modified(response: aiohttp.ClientResponse) -> float:
    try:
        return parsedate_to_datetime(response.headers.get("Last-Modified", "")).timestamp()
    except ValueError:
        return time.time()
