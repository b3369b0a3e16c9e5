"""`[[s3]]` and `[[sns]]`, in the key layouts and message formats of the public buckets."""

import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from ..assembly.volume import part_of
from ..config.sections.outputs import S3, Sns
from ..level2.chunks import chunk_name
from ..store.events import Event, ExtraEvent, FileEvent, RecordEvent, VolumeEvent, part_of_file
from ..store.history import iso
from ..store.layout import PARTIAL_SUFFIX, Layout
from ..store.places import Store
from ..store.reading import Gone, read_records
from .base import Output, TryAgain

_ARCHIVE = Layout("aws")
_CONCURRENCY = 8


def archive_key(event: FileEvent, store: Store) -> str:
    """The later of two volumes that start in the same second gets a suffix, as its file does."""
    volume = event.volume
    twins = store.ledger.select("WHERE site = ? AND stamp = ? AND part = '' ORDER BY row", volume[:2])
    place = next((n for n, row in enumerate(twins) if row.id == volume), 0)
    name = next(islice(_ARCHIVE.names(volume, event.version), place, None))
    return _ARCHIVE.part_name(name, part_of_file(event)) + (PARTIAL_SUFFIX if event.kind == "partial" else "")


class _Client:
    """Made on first use, in a worker thread: importing boto3 and finding credentials are slow."""

    def __init__(self, service: str, endpoint: str | None, region: str | None) -> None:
        self._arguments = {"service_name": service, "endpoint_url": endpoint, "region_name": region}
        self._lock = threading.Lock()
        self._client: Any = None

    @contextmanager
    def use(self) -> Iterator[Any]:
        import boto3
        from botocore import config, exceptions

        # Its messages may quote a credential or a credential helper's output, so only codes are kept.
        logging.getLogger("botocore").setLevel(logging.CRITICAL)
        try:
            with self._lock:
                if self._client is None:
                    limits = config.Config(connect_timeout=10, read_timeout=60, retries={"total_max_attempts": 1})
                    self._client = boto3.Session().client(**self._arguments, config=limits)
            yield self._client
        except exceptions.ClientError as error:
            raise TryAgain(f"the service answered {error.response.get('Error', {}).get('Code')}") from None
        except exceptions.NoCredentialsError:
            self._client = None
            raise TryAgain("no AWS credentials were found in the environment, ~/.aws or a role") from None
        except (exceptions.BotoCoreError, ValueError) as error:
            raise TryAgain(f"the request failed with {type(error).__name__}") from None


class S3Output(Output):
    def __init__(self, settings: S3) -> None:
        kinds = ["complete", "repaired", "extra"] * settings.volumes
        kinds += ["partial"] * settings.partial + ["record"] * settings.records
        identity = (settings.endpoint, settings.bucket, settings.prefix, kinds)
        super().__init__(f"s3:{settings.bucket}", identity, kinds, _CONCURRENCY)
        self.bucket = settings.bucket
        self.prefix = f"{settings.prefix.strip('/')}/".lstrip("/")
        self._client = _Client("s3", settings.endpoint, settings.region)

    async def deliver(self, event: Event, store: Store) -> None:
        await self.in_thread(lambda: self._upload(event, store))

    def _upload(self, event: Event, store: Store) -> None:
        if isinstance(event, RecordEvent):
            part, number = part_of(event.key)
            self._put(chunk_name(event.key), b"".join(read_records(store, part, range(number, number + 1))))
        elif isinstance(event, ExtraEvent):
            self._put(
                archive_key(event, store),
                b"".join(read_records(store, (event.volume, event.status), range(1, 2))),
            )
        elif isinstance(event, VolumeEvent):
            try:
                with open(store.in_data(str(event.path)), "rb") as file:
                    self._put(archive_key(event, store), file)
            except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
                raise Gone(f"{event.path} cannot be read: {error.strerror}") from None
            except FileNotFoundError:
                row = store.ledger.parts(event.volume).get("")
                if not (event.kind == "partial" and row and row.has_whole_file):  # else it has been repaired
                    raise Gone(f"{event.path} is no longer in the data directory") from None

    def _put(self, key: str, body: object) -> None:
        with self._client.use() as client:
            client.put_object(Bucket=self.bucket, Key=self.prefix + key, Body=body)


class SnsOutput(Output):
    def __init__(self, settings: Sns, uploads: list[S3Output]) -> None:
        _, _, _, region, _, name = settings.topic.split(":")
        super().__init__(f"sns:{name}", (settings.endpoint, settings.topic, settings.on), settings.on, _CONCURRENCY)
        self._topic = settings.topic
        self._client = _Client("sns", settings.endpoint, region)
        # A message must not name an object that is not there yet.
        fitting = [s3 for s3 in uploads if settings.bucket in (None, s3.bucket) and s3.kinds & self.kinds]
        self.follows = [*fitting[:1]]
        self._bucket = settings.bucket or (fitting or uploads)[0].bucket
        self._prefix = fitting[0].prefix if fitting else ""

    async def deliver(self, event: Event, store: Store) -> None:
        await self.in_thread(lambda: self._publish(event, store))

    def _publish(self, event: Event, store: Store) -> None:
        volume = event.volume
        fields: dict[str, str | int] = {"SiteID": volume.site, "DateTime": volume.iso_time.removesuffix("Z")}
        fields |= {"VolumeID": volume.number}
        message: dict[str, Any]
        if isinstance(event, RecordEvent):
            fields |= {"ChunkID": event.record, "ChunkType": event.status, "L2Version": event.version}
            message = {"S3Bucket": self._bucket, "Key": self._prefix + chunk_name(event.key), **fields}
        else:
            assert isinstance(event, VolumeEvent)
            stored = {"key": self._prefix + archive_key(event, store), "size": event.size}
            created = {
                "eventSource": "aws:s3",
                "eventName": "ObjectCreated:Put",
                "eventTime": iso(time.time()),
            }
            message = {"Records": [created | {"s3": {"bucket": {"name": self._bucket}, "object": stored}}]}
        attributes = {
            name: {"DataType": "Number" if isinstance(value, int) else "String", "StringValue": str(value)}
            for name, value in fields.items()
        }
        with self._client.use() as client:
            client.publish(TopicArn=self._topic, Message=json.dumps(message), MessageAttributes=attributes)
