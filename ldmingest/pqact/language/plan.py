"""Turns a match into the path or the command that it stands for."""

import posixpath
from pathlib import Path

from ...config.sections import Pqact
from ...config.settings import Config
from ...ldm.product import Info
from ...store.ledger.volumes import Ledger
from .assembled import AssembledPaths, wire_path
from .conf import FILE_ACTIONS, Match
from .safety import PATH_BOUNDARY, Unsafe


class Planner:
    def __init__(self, directory: Path, state_dir: Path, assembled: AssembledPaths | None = None) -> None:
        self.directory = wire_path(directory)
        self._state_dir = wire_path(state_dir)
        self.assembled = assembled
        self._prefix = self.directory.rstrip("/") + "/"
        self.state_name = posixpath.basename(self._state_dir)

    @classmethod
    def for_table(cls, settings: Pqact, config: Config) -> "Planner":
        assembled = AssembledPaths(config) if config.assembly.enabled else None
        return cls(settings.directory or config.data_dir, config.state_path, assembled)

    def plan(self, match: Match, info: Info, ledger: Ledger | None = None) -> list[str]:
        """A file action's path alone, or a command's words. Raises ValueError if it is refused."""
        entry, captures = match
        if entry.action not in FILE_ACTIONS:
            return entry.guard.command(captures, info)
        path = entry.guard.file(captures, info)
        if path[0] != "/":
            path = self._prefix + path
        if self.state_name in path and f"/{posixpath.normpath(path).lstrip('/')}/".startswith(f"{self._state_dir}/"):
            raise Unsafe("the path lies in the state directory")
        if ledger and self.assembled and (name := self.assembled.name_of(path)):
            is_stranger = not self.assembled.key(info.identifier)
            if is_stranger and ledger.has_name(name):
                raise Unsafe("the path is that of an assembled volume, and this product is none of its records")
        return [path]

    def assembly_serves(self, path: str, info: Info) -> bool:
        """Whether a file action must write nothing, because assembly stores this product and owns that path."""
        assembled = self.assembled
        return bool(
            assembled
            and info.identifier.startswith("L2-")
            and assembled.name_of(path)
            and assembled.key(info.identifier)
        )

    def assembly_file_named(self, words: list[str], info: Info) -> str | None:
        """The file of this product's volume, if a command names it and so needs it to be published."""
        if not self.assembled or not (key := self.assembled.key(info.identifier)):
            return None
        volume = self.assembled.volume(key)
        name = posixpath.basename(volume)
        for piece in (piece for word in words if name in word for piece in (word, *PATH_BOUNDARY.split(word))):
            if piece.endswith(name) and self.assembled.name_of(posixpath.join(self.directory, piece)):
                return volume
        return None
