"""The chunks bucket: lists its records, and delivers them as the LDM products that they were."""

import hashlib
import time
from typing import NamedTuple

from ...config.sections import Bucket
from ...ingest.intake import Intake
from ...ingest.stats import SourceStats
from ...ldm.feedtypes import NEXRAD2
from ...ldm.product import Info, Product
from ...level2.keys import SITE, Key, Kind, chunk_name, parse_chunk_name
from ...level2.records import FramingError, parse_header
from ...runtime.log import log
from ..s3 import Absent, BucketError, BucketListing, PublicBucket, Unavailable


class Chunk(NamedTuple):
    key: Key
    #: When the bucket stored it, if it says. Unlike the time in the key, this does not depend on the radar's clock.
    written: float | None


class ChunksBucket:
    def __init__(self, settings: Bucket, sites: int, intake: Intake, stats: SourceStats, max_product: int) -> None:
        self.settings = settings
        self.intake = intake
        self.stats = stats
        self.s3 = PublicBucket(settings.endpoint, settings.name, "bucket", settings.request_rate(sites))
        self._max_product = max_product

    async def sites(self) -> list[str]:
        """Those that have a folder."""
        names = (folder.rstrip("/") for folder in (await self._list("", folders=True)).folders)
        return list(filter(SITE.fullmatch, names))

    async def numbers(self, site: str) -> list[int]:
        """The volume numbers that a site has folders for."""
        listing = await self._list(f"{site}/", folders=True)
        names = [folder.removeprefix(f"{site}/").rstrip("/") for folder in listing.folders]
        return sorted({int(name) for name in names if name.isascii() and name.isdigit() and len(name) <= 3})

    async def chunks(self, prefix: str, after: str = "") -> list[Chunk]:
        """The records under a prefix, in order. Other objects are left out."""
        objects = (await self._list(prefix, after=after)).objects
        found = [
            Chunk(key, o.written) for o in objects if o.key.startswith(prefix) and (key := parse_chunk_name(o.key))
        ]
        return sorted(found, key=lambda chunk: chunk.key)

    async def _list(self, prefix: str, *, after: str = "", folders: bool = False) -> BucketListing:
        try:
            listing = await self.s3.listing(prefix, after=after, folders=folders)
        except BucketError as error:
            self._failed(error)
            raise
        self._succeeded()
        return listing

    async def fetch(self, key: Key) -> Key | None:
        """Deliver a record, if it is there. Return its key, with the version that an S record states."""
        await self.intake.gate.opened()
        try:
            body = await self.s3.read(chunk_name(key), self._max_product)
        except Absent:
            return None
        except Unavailable:  # one private object is a hole, not an outage
            log.warning("the bucket refuses an object", upstream=self.stats.name, key=f"/{chunk_name(key)}")
            return None
        except BucketError as error:
            self._failed(error)
            raise
        self._succeeded()
        data = body.data or b""
        if key.kind is Kind.START:
            try:
                key = key._replace(version=parse_header(data).version)
            except FramingError:
                log.debug("an S record has no header", key=str(key))  # intake rejects it
        info = product_info(key, data, body.written, self.settings.name, time.time())
        if body.data is None:
            self.intake.too_large(info._replace(size=body.size), self.stats)
        else:
            self.intake.deliver(Product(info, data), self.stats)
        return key

    def _succeeded(self) -> None:
        if not self.stats.connected:
            log.info("bucket reached", upstream=self.stats.name, role=self.settings.role)
        self.stats.connected = True
        self.stats.detail = self.settings.role

    def _failed(self, error: BucketError) -> None:
        if self.s3.is_down(time.monotonic()):
            self.stats.connected = False
            self.stats.detail = str(error)
        log.warning("bucket request failed", upstream=self.stats.name, detail=str(error))


def product_info(key: Key, data: bytes, written: float | None, origin: str, now: float) -> Info:
    """The metadata under which a downstream LDM takes the record, and knows it for one that it has.

    The time of creation is when the bucket stored the record, seconds after the radar sent it. The time in the key
    would not do: it is the start of the volume, and an LDM drops what is over an hour old.
    """
    created = written if written and 0 < written < now else now
    signature = hashlib.md5(data, usedforsecurity=False).digest()
    sequence = (key.volume.number * 1000 + key.number) % (1 << 32)
    return Info(int(created), int(created % 1 * 1e6), signature, origin, NEXRAD2, sequence, str(key), len(data))
