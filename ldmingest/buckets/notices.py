"""Reads the public topic's notification of a new record, as it comes out of an SQS queue."""

import json
import re
from typing import Any

from ..level2.chunks import parse_chunk_name
from ..level2.keys import Key, parse_key

#: What `parse_chunk_name` gives, since a name states no version.
NO_VERSION = "V00"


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
