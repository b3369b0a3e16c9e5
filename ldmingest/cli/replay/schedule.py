"""When each record is sent, with the faults that the user asked to rehearse."""

import asyncio
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...level2.keys import Key
from ...runtime.log import log
from .files import ReplayPiece
from .server import Playlist

#: A real radar sends a record about this often.
RECORD_SECONDS = 5.0
_SHUFFLE_RECORDS = 8


class Choice(NamedTuple):
    """Some records: `7`, `E`, `KTLX:7` or `KTLX:3-9`."""

    site: str | None
    kind: str | None
    numbers: range

    @classmethod
    def parse(cls, text: str) -> "Choice":
        match = re.fullmatch(r"(?:([A-Z0-9]{4})[:/])?(?:([SEML])|([0-9]+)(?:-([0-9]+))?)", text.strip().upper())
        if not match:
            raise ValueError(f"{text!r} does not name records; write 7, E, KTLX:7 or KTLX:3-9")
        site, kind, first, last = match.groups()
        return cls(site, kind, range(int(first), int(last or first) + 1) if first else range(0))

    def covers(self, key: Key) -> bool:
        return self.site in (None, key.volume.site) and (key.kind == self.kind or key.number in self.numbers)


@dataclass(frozen=True, slots=True)
class Faults:
    shuffle: bool = False
    duplicate: float = 0.0
    loss: float = 0.0
    drop: Sequence[Choice] = ()
    only: Sequence[Choice] = ()
    delay: Sequence[tuple[Choice, float]] = ()
    seed: int = 0


def schedule(volumes: list[list[ReplayPiece]], speed: float, faults: Faults) -> list[tuple[float, ReplayPiece]]:
    """Seconds from the start for each piece. Sites run side by side, and each site's volumes in turn."""
    chance = random.Random(faults.seed)
    sent: dict[str, int] = {}
    turns: list[tuple[float, float, ReplayPiece]] = []
    for pieces in sorted(volumes, key=lambda pieces: pieces[0].key.volume.stamp):
        for piece in pieces:
            key = piece.key
            turn = sent[key.volume.site] = sent.get(key.volume.site, -1) + 1
            unwanted = faults.only and not any(choice.covers(key) for choice in faults.only)
            if unwanted or chance.random() < faults.loss or any(choice.covers(key) for choice in faults.drop):
                continue
            delay = sum(seconds for choice, seconds in faults.delay if choice.covers(key))
            for copy in range(1 + (chance.random() < faults.duplicate)):
                place = turn + (chance.uniform(0, _SHUFFLE_RECORDS) if faults.shuffle or copy else 0)
                turns.append(((place * RECORD_SECONDS / speed if speed else 0) + delay, place, piece))
    return [(seconds, piece) for seconds, _, piece in sorted(turns, key=lambda turn: turn[:2])]


async def play(playlist: Playlist, timeline: list[tuple[float, ReplayPiece]]) -> None:
    """The clock starts with the first subscriber."""
    await playlist.subscribed.wait()
    loop = asyncio.get_running_loop()
    began = loop.time()
    for seconds, piece in timeline:
        if (wait := began + seconds - loop.time()) > 0:
            await asyncio.sleep(wait)
        playlist.insert(*piece)
    log.info("every record is in the queue; serving until stopped", records=len(timeline))
