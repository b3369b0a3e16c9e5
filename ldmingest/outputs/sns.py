"""`[[sns]]`: announces objects in the message formats of the public buckets' topics."""

import json
import time
from typing import Any
from urllib.parse import quote_plus

from ..config.sections import Sns
from ..level2.keys import chunk_name
from ..runtime.boto import BotoClient
from ..runtime.threads import in_thread
from ..runtime.units import iso
from ..store.events import Event, EventFilter, RecordEvent, VolumeEvent
from ..store.places import Store
from ..store.reading import Gone, open_volume
from .base import Output, apart_by
from .s3 import CONCURRENCY, S3Output, archive_key, md5_of

_US = "ldmingest"


class SnsOutput(Output):
    settings: Sns

    def __init__(self, settings: Sns, uploads: list[S3Output]) -> None:
        _, self._partition, _, self._region, self._account, name = settings.topic.split(":")
        candidates = [s3 for s3 in uploads if settings.bucket in (None, s3.settings.bucket)]
        on = settings.on if settings.on is not None else _default_kinds(candidates)
        wanted = EventFilter(settings.sites)
        destination = apart_by((settings.endpoint, settings.topic, on), wanted)
        super().__init__(f"sns:{name}", settings, destination, on, CONCURRENCY, wanted)
        # A message must not name an object that is not there yet.
        self.follows = {kind: s3 for s3 in reversed(candidates) for kind in s3.kinds & self.kinds}
        self._other_bucket = settings.bucket or uploads[0].settings.bucket
        #: The kinds that it announces in a bucket of ours, to which we do not upload them.
        self.not_uploaded = sorted(self.kinds - self.follows.keys()) if candidates else []
        self._client = BotoClient("sns", settings.endpoint, self._region)

    async def deliver(self, event: Event, store: Store) -> None:
        await in_thread("output", lambda: self._publish(event, store))

    def _publish(self, event: Event, store: Store) -> None:
        volume = event.volume
        upload = self.follows.get(event.kind)
        assert upload is None or isinstance(upload, S3Output)
        bucket, prefix = (upload.settings.bucket, upload.prefix) if upload else (self._other_bucket, "")
        fields: dict[str, str | int] = {"SiteID": volume.site, "DateTime": volume.iso_time.removesuffix("Z")}
        fields |= {"VolumeID": volume.number}
        message: dict[str, Any]
        if isinstance(event, RecordEvent):
            fields |= {"ChunkID": event.record, "ChunkType": event.status, "L2Version": event.version}
            message = {"S3Bucket": bucket, "Key": prefix + chunk_name(event.key), **fields}
        else:
            assert isinstance(event, VolumeEvent)
            key = archive_key(event, store)
            tag = (upload and upload.tags.get(key)) or _tag_of_file(event, store)
            region = (upload and upload.settings.region) or self._region
            message = {"Records": [self._object_created(region, bucket, prefix + key, event.size, tag)]}
        attributes = {
            name: {"DataType": "Number" if isinstance(value, int) else "String", "StringValue": str(value)}
            for name, value in fields.items()
        }
        topic = self.settings.topic
        self._client.call("publish", TopicArn=topic, Message=json.dumps(message), MessageAttributes=attributes)

    def _object_created(self, region: str, bucket: str, key: str, size: int, tag: str) -> dict[str, Any]:
        """Version 2.1 of S3's event. Strict readers want every field, even those that only S3 can truly fill."""
        sequencer = f"{time.time_ns():018X}"
        return {
            "eventVersion": "2.1",
            "eventSource": "aws:s3",
            "awsRegion": region,
            "eventTime": iso(time.time()),
            "eventName": "ObjectCreated:Put",
            "userIdentity": {"principalId": _US},
            "requestParameters": {"sourceIPAddress": "127.0.0.1"},
            "responseElements": {"x-amz-request-id": sequencer, "x-amz-id-2": _US},
            "s3": {
                "s3SchemaVersion": "1.0",
                "configurationId": _US,
                "bucket": {
                    "name": bucket,
                    "ownerIdentity": {"principalId": self._account},
                    "arn": f"arn:{self._partition}:s3:::{bucket}",
                },
                "object": {"key": quote_plus(key, safe="/"), "size": size, "eTag": tag, "sequencer": sequencer},
            },
        }


def _default_kinds(uploads: list[S3Output]) -> tuple[str, ...]:
    """Records, as the public topic has them, unless only volumes are uploaded."""
    uploaded = {kind for s3 in uploads for kind in s3.kinds}
    return ("complete", "repaired") if "complete" in uploaded and "record" not in uploaded else ("record",)


def _tag_of_file(event: VolumeEvent, store: Store) -> str:
    """For when the upload's own answer is not at hand. The message does not wait for the file."""
    try:
        with open_volume(store, event) as file:
            return md5_of(file).hex()
    except (Gone, OSError):
        return ""
