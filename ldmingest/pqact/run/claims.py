"""The paths that unfinished `EXEC -wait` programs name, so that no later action changes them too soon."""

import posixpath
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath

from ..language.safety import PATH_BOUNDARY

_MAX_PER_LANE = 100_000


def named_paths(argv: list[str]) -> Iterator[str]:
    """Every piece of a command's arguments that could be a path."""
    pieces = (piece for word in argv[1:] for piece in PATH_BOUNDARY.split(word))
    return (piece for piece in pieces if piece and not piece.startswith(("-", "/dev/")))


class Claims:
    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._by_lane: dict[str, set[str]] = {}

    def __bool__(self) -> bool:
        return bool(self._by_lane)

    def _absolute(self, path: str) -> str:
        return posixpath.normpath(posixpath.join(self._directory, path))

    def add(self, lane: str, argv: list[str]) -> None:
        claimed = self._by_lane.setdefault(lane, set())
        for path in map(self._absolute, named_paths(argv)):
            # The working directory and those above it would claim everything.
            if len(claimed) < _MAX_PER_LANE and not f"{self._directory}/".startswith(f"{path.rstrip('/')}/"):
                claimed.add(path)

    def lanes(self) -> list[str]:
        return list(self._by_lane)

    def release(self, lane: str) -> None:
        del self._by_lane[lane]

    def holders(self, paths: Iterable[str]) -> list[str]:
        """The lanes that claim one of these paths, or a folder above one."""
        touched: set[str] = set()
        for path in map(PurePosixPath, map(self._absolute, paths)):
            touched.update(map(str, (path, *path.parents)))
        return [lane for lane, claimed in self._by_lane.items() if not claimed.isdisjoint(touched)]
