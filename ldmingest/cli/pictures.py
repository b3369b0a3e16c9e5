"""Where `inspect --picture` puts what it draws."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ..errors import ConfigError, Error, describe
from ..level2.files import Level2File
from ..web.picture.orders import HOW_TO_INSTALL, NoPicture, Order, can_draw

_OTHER_FORMATS = (".jpg", ".jpeg", ".webp", ".apng", ".svg", ".pdf", ".tif", ".tiff", ".mp4", ".mov", ".avi", ".webm")


def names_a_picture(path: Path) -> bool:
    return path.suffix.lower() in (".png", ".gif", *_OTHER_FORMATS)


class PictureWriter:
    """`target` is one PNG file, one GIF file for a loop, or a folder for any number of PNG files."""

    def __init__(self, target: Path) -> None:
        if not can_draw():
            raise ConfigError(HOW_TO_INSTALL)
        if target.suffix.lower() in _OTHER_FORMATS and not target.is_dir():
            raise ConfigError(
                f"--picture cannot write {target}", "give a .png file, a .gif file for a loop, or a folder"
            )
        self._target = target
        self._written: set[Path] = set()
        #: For each radar, its pictures by their times.
        self._frames: dict[str | None, dict[str, bytes]] = defaultdict(dict)
        self._is_loop = target.suffix.lower() == ".gif"
        if self._is_loop and target.is_dir():
            raise ConfigError(f"--picture: {target} is a folder", "remove it, or choose another name")

    def write(self, file: Level2File, site: str | None) -> Path | NoPicture:
        from ..web.picture.making import make_picture

        picture = make_picture(Order(file.name), file.data, file.spent)
        if isinstance(picture, NoPicture):
            return picture
        if self._is_loop:
            frames = self._frames[site]
            if not (picture.has_holes and picture.time in frames):
                frames[picture.time] = picture.png
            return self._target
        with self._writing(path := self._path_for(file, site)):
            path.write_bytes(picture.png)
        return path

    def write_loops(self) -> dict[str | None, tuple[Path, int]]:
        """Each radar gets one of its own. Return its file, and how many pictures that has."""
        from ..web.picture.drawing import animate

        if self._is_loop and not self._frames:
            raise Error(f"there is no sweep to draw, so {self._target} is not written")
        loops = {}
        for site, frames in self._frames.items():
            path = self._target.with_stem(f"{self._target.stem}-{site}") if len(self._frames) > 1 else self._target
            with self._writing(path):
                path.write_bytes(animate([frames[time] for time in sorted(frames)]))
            loops[site] = (path, len(frames))
        return loops

    @contextlib.contextmanager
    def _writing(self, path: Path) -> Iterator[None]:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield
        except OSError as error:
            raise Error(f"the picture cannot be written: {describe(error)}") from None
        self._written.add(path)

    def _path_for(self, file: Level2File, site: str | None) -> Path:
        if self._target.suffix.lower() == ".png":
            if self._written:
                raise ConfigError(
                    f"there are several volumes, so --picture needs a folder or a .gif, not {self._target}"
                )
            return self._target
        stem = re.sub(r"\.(gz|bz2|Z)$", "", file.base_name)
        if site and stem[:1].isdigit():  # as in the default layout, where the folder names the radar
            stem = f"{site}_{stem}"
        path = self._target / f"{stem}.png"
        copy = 1
        while path in self._written:
            copy += 1
            path = self._target / f"{stem}-{copy}.png"
        return path
