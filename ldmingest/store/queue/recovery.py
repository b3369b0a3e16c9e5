"""Opens the queue's folder in whatever state a crash left it. The folder holds:

    id-IDENTITY-RUN    empty; renamed at each opening, which is atomic and needs no room
    NUMBER.data        a segment, or room that is reserved for one
    NUMBER.index       the index of a sealed segment
    NUMBER.seen        part of the log of signatures
    NUMBER.incoming    a long product that has not all come yet

What it finds is always all the products up to some point, in order: nothing that came after a torn one is kept.
"""

import contextlib
import re
import secrets
from typing import NamedTuple

from .disk import QueueDisk
from .frames import HEADER_SIZE, ordinal_of
from .incoming import INCOMING
from .segment import DATA, INDEX, UNFINISHED, Segment
from .signatures import SEEN, SignatureIndex, SignatureLog, digest_of, digest_of_product, make_rows

_ID = re.compile("id-([0-9a-f]{16})-([0-9]+)")
_NUMBERED = re.compile(r"([0-9]{12})(\.[a-z.]+)")
_KINDS = (DATA, INDEX, INDEX + UNFINISHED, SEEN, INCOMING)


class RecoveredQueue(NamedTuple):
    identity: str
    run: int
    segments: list[Segment]
    log: SignatureLog
    signatures: SignatureIndex
    next_number: int


def seed_of(identity: str) -> int:
    return int(identity, 16)


def look(folder: str, disk: QueueDisk, *, with_signatures: bool) -> RecoveredQueue | None:
    """Change nothing, so that a daemon may be running. None if there is no queue."""
    names = disk.names(folder) if disk.size(folder) is not None else []
    ids = sorted((int(match[2]), match[1]) for match in map(_ID.fullmatch, names) if match)
    if not ids:
        return None
    run, identity = ids[-1]
    files = sorted((int(match[1]), match[2]) for match in map(_NUMBERED.fullmatch, names) if match)
    candidates = [Segment(folder, number) for number, kind in files if kind == DATA]
    log = SignatureLog(folder, disk, seed_of(identity))
    signatures = SignatureIndex()
    log_numbers = [number for number, kind in files if kind == SEEN]
    with contextlib.suppress(FileNotFoundError):  # a running daemon has pruned it
        log.load(log_numbers if with_signatures else log_numbers[-1:], signatures)
    segments = _sound_segments(candidates, disk, seed_of(identity), log.end)
    for segment in segments:
        if segment.index and segment.end > log.end:
            signatures.load(segment.index.rows)
    next_number = max((number for number, kind in files if kind not in (SEEN, INCOMING)), default=0) + 1
    return RecoveredQueue(identity, run, segments, log, signatures, next_number)


def _sound_segments(candidates: list[Segment], disk: QueueDisk, seed: int, logged: int) -> list[Segment]:
    last_sealed = max((segment.number for segment in candidates if segment.load_summary(disk, seed)), default=0)
    segments: list[Segment] = []
    for segment in candidates:
        if segment.index:
            _scan(segment, disk, seed)
        # A gap among what had been durable is damage, and is stepped over. A later one is where the power failed.
        may_be_torn = segment.number > last_sealed and not (segment.count and segment.first <= logged)
        previous_end = segments[-1].end if segments else segment.first
        if segment.count and segment.first >= previous_end and (segment.first == previous_end or not may_be_torn):
            segments.append(segment)
        elif may_be_torn and (segment.count or previous_end >= logged):
            break
    return segments


def _scan(segment: Segment, disk: QueueDisk, seed: int) -> None:
    with contextlib.suppress(FileNotFoundError):  # a running daemon has dropped it
        for head, raw in segment.scan(disk, seed):
            entry = head.entry
            digest = digest_of_product(entry.info)
            rows = make_rows(digest, head.dedup_key and digest_of(head.dedup_key), ordinal_of(entry.seq))
            segment.add(entry.seq, raw, HEADER_SIZE + entry.wire_size, entry.inserted, head.steady, rows)


def recover(folder: str, disk: QueueDisk) -> RecoveredQueue:
    """Start a new run. All that is returned is durable, and the folder holds nothing else of ours."""
    if disk.size(folder) is None:
        disk.make_directory(folder)
    found = look(folder, disk, with_signatures=True)
    if found:
        last_run = found
        found = found._replace(run=found.run + 1)
        disk.rename(_id_path(folder, last_run), _id_path(folder, found))
    else:
        identity = secrets.token_hex(8)
        found = RecoveredQueue(identity, 1, [], SignatureLog(folder, disk, seed_of(identity)), SignatureIndex(), 1)
        disk.compose(_id_path(folder, found), [])
    kept = {segment.path for segment in found.segments}
    kept |= {segment.index_path for segment in found.segments if not segment.index}
    kept |= set(found.log.paths)
    for match in map(_NUMBERED.fullmatch, disk.names(folder)):
        if match and match[2] in _KINDS and f"{folder}/{match[0]}" not in kept:
            disk.remove(f"{folder}/{match[0]}")
    unsealed = [segment for segment in found.segments if segment.index]
    for segment in unsealed:
        disk.truncate(segment.path, segment.size)
    disk.sync_files([*(segment.path for segment in unsealed), *found.log.paths[-1:]])
    disk.sync_directory(folder)
    with contextlib.suppress(PermissionError):
        disk.sync_directory(folder.rpartition("/")[0] or "/")
    return found


def _id_path(folder: str, found: RecoveredQueue) -> str:
    return f"{folder}/id-{found.identity}-{found.run}"
