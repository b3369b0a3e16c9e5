"""`[[s3]]`: uploads volumes and records, under the keys that the public buckets use."""

import base64
import hashlib
import io
from itertools import islice
from typing import BinaryIO

from ..config.sections import S3
from ..level2.assembly.volume import file_id_of
from ..level2.keys import chunk_name
from ..runtime.boto import BotoClient
from ..runtime.threads import in_thread
from ..store.events import Event, EventFilter, ExtraEvent, FileEvent, RecordEvent, VolumeEvent, file_kind_of
from ..store.layout import PARTIAL_SUFFIX, Layout
from ..store.places import Store
from ..store.reading import Superseded, open_volume, read_records
from .base import Output, apart_by

CONCURRENCY = 8
_ARCHIVE = Layout("aws")
_REMEMBERED_TAGS = 2000
_DIRECTORY_BUCKET_SUFFIX = "--x-s3"


def archive_key(event: FileEvent, store: Store) -> str:
    """The later of two volumes that start in the same second gets a suffix, as its file does."""
    volume = event.volume
    twins = [row for row in store.ledger.between(volume.site, volume.stamp, volume.stamp) if not row.file_kind]
    place = next((n for n, row in enumerate(twins) if row.id == volume), 0)
    name = next(islice(_ARCHIVE.names(volume, event.version), place, None))
    return _ARCHIVE.file_name(name, file_kind_of(event)) + (PARTIAL_SUFFIX if event.kind == "partial" else "")


def md5_of(file: BinaryIO) -> bytes:
    digest = hashlib.md5(usedforsecurity=False)
    while block := file.read(1 << 20):
        digest.update(block)
    file.seek(0)
    return digest.digest()


class S3Output(Output):
    settings: S3

    def __init__(self, settings: S3) -> None:
        wanted = EventFilter(settings.sites)
        destination = apart_by((settings.endpoint, settings.bucket, settings.prefix, settings.on), wanted)
        super().__init__(f"s3:{settings.bucket}", settings, destination, settings.on, CONCURRENCY, wanted)
        self.reads = self.kinds
        self.prefix = f"{settings.prefix.strip('/')}/".lstrip("/")
        #: The ETags of the volumes uploaded last, by key.
        self.tags: dict[str, str] = {}
        self._client = BotoClient("s3", settings.endpoint, settings.region)

    async def deliver(self, event: Event, store: Store) -> None:
        if isinstance(event, VolumeEvent):
            self.tags |= await in_thread("output", lambda: self._upload_volume(event, store))
            if len(self.tags) > _REMEMBERED_TAGS:
                del self.tags[next(iter(self.tags))]
        else:
            assert isinstance(event, RecordEvent | ExtraEvent)
            await in_thread("output", lambda: self._upload_record(event, store))

    def _upload_volume(self, event: VolumeEvent, store: Store) -> dict[str, str]:
        try:
            with open_volume(store, event) as file:
                key = archive_key(event, store)
                return {key: self._put(key, file)}
        except Superseded:
            return {}

    def _upload_record(self, event: RecordEvent | ExtraEvent, store: Store) -> None:
        if isinstance(event, RecordEvent):
            key = chunk_name(event.key)
            file_id, number = file_id_of(event.key)
        else:
            key = archive_key(event, store)
            file_id = (event.volume, event.status)
            number = 1
        self._put(key, io.BytesIO(b"".join(read_records(store, file_id, range(number, number + 1)))))

    def _put(self, key: str, body: BinaryIO) -> str:
        """Returns the object's ETag."""
        bucket = self.settings.bucket
        md5 = md5_of(body)
        # Every store knows this checksum, and Object Lock demands one. Only AWS's directory buckets refuse it.
        checksum = {} if bucket.endswith(_DIRECTORY_BUCKET_SUFFIX) else {"ContentMD5": base64.b64encode(md5).decode()}
        answer = self._client.call("put_object", Bucket=bucket, Key=self.prefix + key, Body=body, **checksum)
        return str(answer.get("ETag", md5.hex())).strip('"')
