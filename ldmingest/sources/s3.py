"""Anonymous, paced access to a public S3 bucket. Whatever goes wrong on the way is a BucketError."""

import asyncio
import contextlib
import re
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote
from xml.etree import ElementTree

import aiohttp
from yarl import URL

from ..errors import Error, describe
from ..runtime.proxy import BadProxy, proxy_for
from ..runtime.retry import Backoff, retry
from ..runtime.secrets import redact
from ..version import __version__

_CUT = 0.7
_SECONDS_BETWEEN_CUTS = 2.0
_REGAINED_EACH_SECOND = 0.1
_MAX_LISTING_BYTES = 4 << 20
_FAILING_SECONDS = 3.0
_MAX_PAGES = 1000
_PAGE_TRIES = 5
_MAX_ERROR_BYTES = 4096
_ERROR_CODE = re.compile(rb"<Code>([A-Za-z]{1,60})</Code>")
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=15, sock_read=30)
#: For a listing or a record. A whole volume may take any time, as long as it keeps coming.
_SMALL_ANSWER_SECONDS = 120


class Pace:
    """It is told the time, on a monotonic clock."""

    def __init__(self, limit: float) -> None:
        #: Requests a second.
        self.limit = limit
        self._next_turn = 0.0
        self._cut_at: float | None = None
        self._share_after_cut = 1.0

    def rate(self, now: float) -> float:
        return self.limit * self._share(now)

    def _share(self, now: float) -> float:
        if self._cut_at is None:
            return 1.0
        return min(1.0, self._share_after_cut + _REGAINED_EACH_SECOND * (now - self._cut_at))

    def take_turn(self, now: float) -> float:
        """Book a request, and return how long it must wait."""
        turn = max(now, self._next_turn)
        self._next_turn = turn + 1 / self.rate(now)
        return turn - now

    def slow_down(self, now: float) -> None:
        # The requests that were under way together are refused together, and count as one refusal.
        if self._cut_at is None or now - self._cut_at >= _SECONDS_BETWEEN_CUTS:
            self._share_after_cut = _CUT * self._share(now)
            self._cut_at = now


class BucketError(Error):
    """A request failed in a way that may pass."""

    cure: str

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(redact(cause), cure)


class SlowDown(BucketError):
    """The bucket is sound, but wants fewer requests."""


class Unavailable(BucketError):
    """The bucket is sound, but one object cannot be had."""


class Absent(Unavailable):
    """There is no such object, or not yet."""


class Changed(Unavailable):
    """The object has been replaced since it was listed."""


class ListedObject(NamedTuple):
    key: str
    size: int
    #: When the bucket stored it, if the listing says.
    written: float | None
    etag: str = ""
    #: For a file inside the object, such as a tar file's member: its name and where it starts. `size` is then its own.
    member: str = ""
    offset: int = 0

    @property
    def name(self) -> str:
        return f"{self.key}:{self.member}" if self.member else self.key


class BucketListing(NamedTuple):
    objects: list[ListedObject]
    folders: list[str]


class Body(NamedTuple):
    #: None if it is over the size limit.
    data: bytes | None
    size: int
    written: float | None


class PublicBucket:
    def __init__(self, endpoint: str, name: str, section: str, requests_per_second: float) -> None:
        """`section` is the table of the configuration that names the bucket, for messages."""
        self.name = name
        self.pace = Pace(requests_per_second)
        self.requests = Counter({"ok": 0, "not_found": 0, "error": 0})
        self.slow_downs = 0
        #: Why the last request failed; None after one that did not.
        self.failure: BucketError | None = None
        self.slow_down: SlowDown | None = None
        #: On the monotonic clock.
        self.answered_at: float | None = None
        self.slowed_at: float | None = None
        self._url = str(URL(f"{endpoint}/{name}"))
        self._section = section
        self._check_settings = f"if it lasts, check the network, {section}.endpoint and {section}.name"
        self._session: aiohttp.ClientSession | None = None
        self._proxy: str | None = None

    def is_down(self, now: float) -> bool:
        """One failed request among good ones does not count."""
        has_answered = self.answered_at is not None and now - self.answered_at < _FAILING_SECONDS
        return self.failure is not None and not has_answered

    async def close(self) -> None:
        session = self._session
        self._session = None
        if session:
            await session.close()

    async def listing(self, prefix: str, *, after: str = "", folders: bool = False) -> BucketListing:
        """All the pages. With `folders`, what lies deeper than the prefix is summed up as folders."""
        query = {"list-type": "2", "prefix": prefix}
        query |= ({"start-after": after} if after else {}) | ({"delimiter": "/"} if folders else {})
        listing = BucketListing([], [])
        for _ in range(_MAX_PAGES):
            if not (token := await self._add_page(query, listing)):
                return listing
            query["continuation-token"] = token
        raise self._note(BucketError(f"a listing goes on for more than {_MAX_PAGES} pages", self._check_settings))

    async def _add_page(self, query: Mapping[str, str], listing: BucketListing) -> str | None:
        """A later page that fails is asked for again, since a listing that starts over might never reach its end."""

        async def attempt() -> str | None:
            async with self._get("", query, {}) as response:
                return self._read_page((await _read(response, _MAX_LISTING_BYTES)).data or b"", listing)

        return await retry(
            attempt, BucketError, Backoff(0.2, 2, tries=_PAGE_TRIES if "continuation-token" in query else 1)
        )

    def _read_page(self, text: bytes, listing: BucketListing) -> str | None:
        """Add the page to the listing, and return the token of the next."""
        try:
            page = ElementTree.fromstring(text)
        except (ElementTree.ParseError, LookupError, ValueError):
            page = None
        if page is None or not page.tag.endswith("ListBucketResult"):
            raise BucketError("the answer is not a bucket listing", self._check_settings)
        space = page.tag.removesuffix("ListBucketResult")
        is_last = page.findtext(f"{space}IsTruncated") != "true"
        token = page.findtext(f"{space}NextContinuationToken")
        if not is_last and not token:
            raise BucketError("a listing is cut short and does not say how to go on", self._check_settings)
        listing.objects.extend([_listed(entry, space) for entry in page.findall(f"{space}Contents")])
        listing.folders.extend(e.findtext(f"{space}Prefix", "") for e in page.findall(f"{space}CommonPrefixes"))
        return None if is_last else token

    async def read(self, key: str, limit: int) -> Body:
        async with self._get(key, {}, {}) as response:
            return await _read(response, limit)

    async def stream(self, listed: ListedObject, start: int, size: int | None = None) -> AsyncGenerator[bytes, None]:
        """Its bytes from `start` on, or `size` of them, in blocks. Raises Changed."""
        left = min(size or listed.size, listed.size - start)
        first = listed.offset + start
        is_to_the_end = size is None and not listed.member
        headers = {"If-Match": listed.etag} if listed.etag else {}
        if first or not is_to_the_end:
            headers["Range"] = f"bytes={first}-{'' if is_to_the_end else first + left - 1}"
        async with self._get(listed.key, {}, headers) as response:
            unwanted = 0 if response.status == HTTPStatus.PARTIAL_CONTENT else first  # a server may ignore the range
            async for block in response.content.iter_any():
                wanted = block[unwanted:]
                unwanted = max(0, unwanted - len(block))
                if len(wanted) > left and is_to_the_end:
                    raise _changed(listed.key)
                yield wanted[:left]
                left -= min(left, len(wanted))
                if not (left or is_to_the_end):
                    break
            if left:
                raise BucketError(f"{listed.name} ended {left:,} bytes too soon", "ask again")

    async def read_part(self, listed: ListedObject, start: int, size: int) -> bytes:
        return b"".join([block async for block in self.stream(listed, start, size)])

    @contextlib.asynccontextmanager
    async def _get(
        self, key: str, query: Mapping[str, str], headers: Mapping[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        await asyncio.sleep(self.pace.take_turn(time.monotonic()))
        # Marked as encoded, so that dots in a key stay part of the key.
        url = URL(f"{self._url}/{quote(key)}", encoded=True) if key else URL(self._url).with_query(query)
        try:
            session = self._connect()
            async with session.get(url, headers=headers, allow_redirects=False, proxy=self._proxy) as response:
                if response.status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                    raise await self._refusal(response, key)
                yield response
        except BucketError as error:
            raise self._note(error) from None
        except BadProxy as error:
            raise self._note(BucketError(str(error), "correct it and start again")) from None
        except aiohttp.ClientHttpProxyError as error:  # its own text quotes the proxy's password
            raise self._note(_proxy_refusal(error.status)) from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, ValueError) as error:
            cause = "the bucket does not answer in time" if isinstance(error, TimeoutError) else describe(error)
            raise self._note(BucketError(cause, self._check_settings)) from None
        self.requests["ok"] += 1
        self.failure = None
        self.answered_at = time.monotonic()

    def _connect(self) -> aiohttp.ClientSession:
        if self._session is None:
            # aiohttp's own `trust_env` would also send credentials from ~/.netrc.
            proxy = proxy_for(self._url)
            self._proxy = proxy.url if proxy else None
            self._session = aiohttp.ClientSession(
                headers={"User-Agent": f"ldmingest/{__version__}", "Accept-Encoding": "identity"},
                timeout=_TIMEOUT,
                connector=aiohttp.TCPConnector(limit=128),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,  # a .gz object must arrive with the size that was listed
            )
        return self._session

    async def _refusal(self, response: aiohttp.ClientResponse, key: str) -> BucketError:
        status = response.status
        found = _ERROR_CODE.search((await _read(response, _MAX_ERROR_BYTES)).data or b"")
        code = found[1].decode() if found else ""
        if code == "SlowDown" or response.reason == "Slow Down" or status == HTTPStatus.TOO_MANY_REQUESTS:
            cure = f"requests are slowed down by themselves; if it lasts, lower {self._section}.max_requests_per_second"
            return SlowDown(f"the bucket asks for fewer requests (HTTP {status} SlowDown)", cure)
        if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            return _proxy_refusal(status)
        cause = f"HTTP {status} {code}".rstrip()
        if code == "NoSuchBucket":
            return BucketError(f"there is no bucket {self.name} ({cause})", f"correct {self._section}.name")
        if status == HTTPStatus.PRECONDITION_FAILED:
            return _changed(key)
        if key and status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
            return Absent(f"the bucket has no {key} ({cause})", "ask again later")
        if key and status in (HTTPStatus.FORBIDDEN, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE):
            return Unavailable(f"the bucket refuses {key} ({cause})", "ask again later")
        return BucketError(cause, self._check_settings)

    def _note(self, error: BucketError) -> BucketError:
        now = time.monotonic()
        self.requests["not_found" if isinstance(error, Absent) else "error"] += 1
        if isinstance(error, SlowDown):
            self.pace.slow_down(now)
            self.slow_down = error
            self.slowed_at = now
            self.slow_downs += 1
        if isinstance(error, Unavailable):
            self.failure = None
            self.answered_at = now
        else:
            self.failure = error
        return error


def _changed(key: str) -> Changed:
    return Changed(f"{key} has changed since it was listed", "ask again")


def _proxy_refusal(status: int) -> BucketError:
    cure = "check the user and password in HTTPS_PROXY or HTTP_PROXY, and that the proxy allows the bucket's host"
    return BucketError(f"the proxy refuses the request (HTTP {status})", cure)


async def _read(response: aiohttp.ClientResponse, limit: int) -> Body:
    blocks = []
    size = 0
    promised = response.content_length or 0
    async with asyncio.timeout(_SMALL_ANSWER_SECONDS):
        while max(size, promised) <= limit and (block := await response.content.readany()):
            blocks.append(block)
            size += len(block)
    size = max(size, promised)
    try:
        written = parsedate_to_datetime(response.headers.get("Last-Modified", "")).timestamp()
    except (ValueError, OverflowError):
        written = None
    return Body(b"".join(blocks) if size <= limit else None, size, written)


def _listed(entry: ElementTree.Element, space: str) -> ListedObject:
    try:
        written = datetime.fromisoformat(entry.findtext(f"{space}LastModified", "")).timestamp()
    except (ValueError, OverflowError):
        written = None
    size = max(0, int(entry.findtext(f"{space}Size") or 0))
    return ListedObject(entry.findtext(f"{space}Key", ""), size, written, entry.findtext(f"{space}ETag", ""))
