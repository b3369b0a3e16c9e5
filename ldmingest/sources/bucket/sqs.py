"""The user's own SQS queue, and the public topic's notifications of new records that come out of it."""

import importlib.util
import json
import re
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ...errors import ConfigError
from ...level2.keys import Key, parse_chunk_name, parse_key
from ...runtime.boto import BotoClient, ServiceError
from ...runtime.threads import in_thread
from ..s3 import BucketError

BATCH = 10
_WAIT_SECONDS = 10
#: A message that is not deleted by then is handed out again.
_HIDDEN_SECONDS = 30
#: What `parse_chunk_name` gives, since a name states no version.
NO_VERSION = "V00"


class SqsMessage(NamedTuple):
    body: str
    receipt: str
    #: When it entered the queue, if the queue says.
    sent: float | None


def require_boto3() -> None:
    if importlib.util.find_spec("boto3") is None:
        raise ConfigError("bucket.queue_url needs boto3; install it with: pip install boto3")


class SqsQueue:
    """Every failure is a BucketError."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        region = re.search(r"\b[a-z]{2}(-gov)?-[a-z]+-[0-9]\b", parts.netloc)
        self._url = url
        self._client = BotoClient("sqs", f"{parts.scheme}://{parts.netloc}", region[0] if region else "us-east-1")

    async def receive(self) -> list[SqsMessage]:
        """Waits some seconds for the first."""
        answer = await self._call(
            "receive_message",
            MaxNumberOfMessages=BATCH,
            WaitTimeSeconds=_WAIT_SECONDS,
            VisibilityTimeout=_HIDDEN_SECONDS,
            AttributeNames=["SentTimestamp"],
        )
        return [_message(fields) for fields in _entries(answer, "Messages")]

    async def delete(self, receipts: list[str]) -> None:
        entries = [{"Id": str(place), "ReceiptHandle": receipt} for place, receipt in enumerate(receipts)]
        failed = _entries(await self._call("delete_message_batch", Entries=entries), "Failed")
        # A stale receipt is harmless: the message has come again, with a new one.
        if codes := {str(entry.get("Code"))[:80] for entry in failed} - {"ReceiptHandleIsInvalid"}:
            cause = f"the service answered {', '.join(sorted(codes))}"
            raise BucketError(cause, "allow sqs:DeleteMessage for these credentials")

    async def _call(self, operation: str, **arguments: object) -> dict[str, Any]:
        try:
            return await in_thread("sqs", lambda: self._client.call(operation, QueueUrl=self._url, **arguments))
        except ServiceError as error:
            cure = error.cure.replace("endpoint", "bucket.queue_url").replace("DeleteMessageBatch", "DeleteMessage")
            raise BucketError(error.cause, cure) from None


def _entries(answer: dict[str, Any], name: str) -> list[dict[str, Any]]:
    return [entry for entry in answer.get(name) or () if isinstance(entry, dict)]


def _message(fields: dict[str, Any]) -> SqsMessage:
    sent = str((fields.get("Attributes") or {}).get("SentTimestamp"))
    seconds = int(sent) / 1000 if re.fullmatch("[0-9]{1,15}", sent) else None
    return SqsMessage(str(fields.get("Body")), str(fields.get("ReceiptHandle")), seconds)


def parse_notice(body: str) -> Key | None:
    """None for any other message. It may be raw, or in the envelope that SNS adds by default."""
    fields = _as_object(body)
    if "Message" in fields:
        fields = _as_object(fields["Message"])
    key = parse_chunk_name(str(fields.get("Key"))) or _from_fields(fields)
    version = str(fields.get("L2Version"))
    return key._replace(version=version) if key and re.fullmatch("V[0-9]{2}", version) else key


def _as_object(text: Any) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (TypeError, ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _from_fields(fields: dict[str, Any]) -> Key | None:
    """The two ids may be numbers or strings."""
    site, time, *rest = (str(fields.get(name)) for name in ("SiteID", "DateTime", "VolumeID", "ChunkID", "ChunkType"))
    return parse_key("/".join(["L2-BZIP2", site, re.sub("[-T:Z]", "", time), *rest, NO_VERSION, "0"]))
