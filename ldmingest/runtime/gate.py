"""Back-pressure: a gate that any stage can hold shut and that every source obeys."""

import asyncio
from collections.abc import Callable


class Gate:
    def __init__(self) -> None:
        self._holds: set[str] = set()
        self._open = asyncio.Event()
        self._open.set()
        self.listeners: set[Callable[[bool], None]] = set()

    @property
    def is_open(self) -> bool:
        return not self._holds

    def hold(self, reason: str, held: bool = True) -> None:
        """Take or give up one hold. The gate is open while nobody holds it."""
        was_open = self.is_open
        (self._holds.add if held else self._holds.discard)(reason)
        if self.is_open != was_open:
            (self._open.clear if was_open else self._open.set)()
            for listener in list(self.listeners):
                listener(not was_open)

    async def opened(self) -> None:
        while not self.is_open:
            await self._open.wait()
