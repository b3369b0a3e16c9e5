"""A public S3 bucket on loopback that can be slow, give short pages and fail on demand."""

import asyncio
import hashlib
import threading
import time
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from email.utils import formatdate
from xml.sax.saxutils import escape

from aiohttp import web

#: A fault: half of the body is sent, and then the connection is closed.
CUT = "cut"


class LoopbackBucket:
    def __init__(self, page: int = 1000, delay: float = 0.0, port: int = 0) -> None:
        self.page = page
        self.delay = delay
        #: Takes a key, or "" for a listing. Returns None, CUT, or a status and a body.
        self.fault: Callable[[str], tuple[int, str] | str | None] = lambda key: None
        #: Takes a key and what is to be sent, and returns what is sent.
        self.spoil: Callable[[str, bytes], bytes] = lambda key, body: body
        self.serves_ranges = True
        self.bytes_sent = 0
        #: Requests for these keys get no answer until the key is taken out.
        self.held: set[str] = set()
        self.listings: list[str] = []
        self.downloads: list[str] = []
        self.ranges: list[tuple[str, int]] = []
        self.most_at_once = self._at_once = 0
        self._objects: dict[str, tuple[bytes, float, str]] = {}
        self._keys: list[str] = []
        self._loop = asyncio.new_event_loop()
        self._runner = web.ServerRunner(
            web.Server(self._answer, loop=self._loop, access_log=None), shutdown_timeout=0.1
        )
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.TCPSite(self._runner, "127.0.0.1", port).start())
        self.endpoint = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def put(self, key: str, data: bytes, written: float | None = None, etag: str = "") -> None:
        is_new = key not in self._objects
        self._objects[key] = (data, written or time.time(), f'"{etag or hashlib.md5(data).hexdigest()}"')
        if is_new:
            insort(self._keys, key)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        key = request.path.split("/", 2)[2] if request.path.count("/") > 1 else ""
        (self.downloads if key else self.listings).append(key or request.query.get("prefix", ""))
        self._at_once += 1
        self.most_at_once = max(self.most_at_once, self._at_once)
        await asyncio.sleep(self.delay)
        while key in self.held:
            await asyncio.sleep(0.02)
        self._at_once -= 1
        fault = self.fault(key)
        if isinstance(fault, tuple):
            return web.Response(status=fault[0], text=fault[1])
        if not key:
            return web.Response(text=self._page(request.query), content_type="application/xml")
        if key not in self._objects:
            return web.Response(status=404, text="<Error><Code>NoSuchKey</Code></Error>")
        data, written, etag = self._objects[key]
        headers = {"Last-Modified": formatdate(written, usegmt=True), "ETag": etag}
        if request.headers.get("If-Match", etag) != etag:
            return web.Response(status=412, text="<Error><Code>PreconditionFailed</Code></Error>")
        is_ranged = "Range" in request.headers and self.serves_ranges
        start, stop, _ = (request.http_range if is_ranged else slice(None)).indices(len(data))
        if is_ranged:
            self.ranges.append((key, start))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        body = self.spoil(key, data[start:stop])
        status = 206 if is_ranged else 200
        self.bytes_sent += len(body)
        if not fault:
            return web.Response(status=status, body=body, headers=headers)
        response = web.StreamResponse(status=status, headers=headers | {"Content-Length": str(len(body))})
        await response.prepare(request)
        await response.write(body[: len(body) // 2])
        await asyncio.sleep(0.2)
        if request.transport:
            request.transport.close()
        return response

    def _page(self, query: Mapping[str, str]) -> str:
        prefix = query.get("prefix", "")
        keys = self._keys
        entries = list[str]()
        after = query.get("continuation-token") or query.get("start-after", "")
        while (at := max(bisect_left(keys, prefix), bisect_right(keys, after))) < len(keys):
            after_last = after
            after = keys[at]
            if not after.startswith(prefix):
                break
            if len(entries) == self.page:
                entries.append(f"<IsTruncated>true</IsTruncated><NextContinuationToken>{escape(after_last)}")
                entries.append("</NextContinuationToken>")
                break
            if "delimiter" in query and "/" in after[len(prefix) :]:
                folder = after[: after.index("/", len(prefix)) + 1]
                entries.append(f"<CommonPrefixes><Prefix>{escape(folder)}</Prefix></CommonPrefixes>")
                after = folder + "~"
            else:
                data, written, etag = self._objects[after]
                modified = f"{datetime.fromtimestamp(written, UTC):%Y-%m-%dT%H:%M:%S}.000Z"
                fields = f"<Key>{escape(after)}</Key><LastModified>{modified}</LastModified><Size>{len(data)}</Size>"
                entries.append(f"<Contents>{fields}<ETag>{etag}</ETag></Contents>")
        return (
            f'<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{"".join(entries)}</ListBucketResult>'
        )
