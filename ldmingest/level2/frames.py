"""Files of before June 2016, which hold their messages uncompressed, with no records."""

import contextlib
from collections.abc import Iterator
from itertools import islice

from ..runtime.buffer import Buffer
from .messages import FRAME_SIZE, PADDING, RADIAL_TYPES, SIZED_TYPES, DecodeError, message_spans
from .records import HEADER_SIZE, FramingError, has_header

RADIALS_PER_RECORD = 120
_SAMPLED_FRAMES = 4


def has_bare_messages(data: Buffer) -> bool:
    """Judged by the lengths of the first messages, since old files open with types that no document lists."""
    body = memoryview(data)[HEADER_SIZE:]
    if not has_header(data) or bytes(body[4:7]) == b"BZh":
        return False
    try:
        first = list(islice(message_spans(body), _SAMPLED_FRAMES))
    except DecodeError:
        return False
    return bool(first) and all(span.type in SIZED_TYPES or PADDING + span.length <= FRAME_SIZE for span in first)


def size_of_bare_volume(data: Buffer) -> int:
    """Up to the header of the next volume in the file, if there is one."""
    body = memoryview(data)[HEADER_SIZE:]
    with contextlib.suppress(DecodeError):
        for span in message_spans(body):
            if has_header(body[span.end :]):
                return HEADER_SIZE + span.end
    return len(data)


def split_frames(data: Buffer) -> Iterator[tuple[int, int]]:
    """Where a radar would have started and ended each record: the metadata, then 120 radials at a time.

    The volume header is part of none. A fault is raised after all the whole messages before it.
    """
    body = memoryview(data)[HEADER_SIZE:]
    start = end = radials = 0
    fault = None
    try:
        for span in message_spans(body):
            if span.start + PADDING + span.length > len(body) and span.type:
                fault = "the file ends in the middle of a message"
                break
            if span.type in RADIAL_TYPES:
                ends_metadata = start == 0 and radials == 0 and end > 0
                if ends_metadata or radials == RADIALS_PER_RECORD:
                    yield HEADER_SIZE + start, HEADER_SIZE + end
                    start = end
                    radials = 0
                radials += 1
            end = min(span.end, len(body))
    except DecodeError as error:
        fault = f"the file is cut short or damaged: {error}"
    if not fault:
        end = len(body)
    if end > start:
        yield HEADER_SIZE + start, HEADER_SIZE + end
    if fault:
        raise FramingError(fault)
