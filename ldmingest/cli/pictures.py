"""`inspect --picture`."""

import re
from pathlib import Path

from ..errors import ConfigError, Error, describe
from ..level2.files import Level2File
from ..picture.orders import HOW_TO_INSTALL, NoPicture, Order, can_draw


def is_png(path: Path) -> bool:
    return path.suffix.lower() == ".png"


class PictureWriter:
    """`target` is one PNG file, or a folder for any number of them."""

    def __init__(self, target: Path) -> None:
        if not can_draw():
            raise ConfigError(HOW_TO_INSTALL)
        self._target = target
        self._written: set[Path] = set()

    def write(self, file: Level2File, site: str | None) -> Path | NoPicture:
        from ..picture.making import make_picture

        picture = make_picture(Order(file.name), file.data)
        if isinstance(picture, NoPicture):
            return picture
        path = self._path_for(file, site)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture.png)
        except OSError as error:
            raise Error(f"the picture cannot be written: {describe(error)}") from None
        self._written.add(path)
        return path

    def _path_for(self, file: Level2File, site: str | None) -> Path:
        if is_png(self._target):
            if self._written:
                raise ConfigError(f"there are several volumes, so --picture needs a folder, not {self._target}")
            return self._target
        stem = re.sub(r"\.(gz|bz2|Z)$", "", re.split("[/:]", file.name)[-1])
        if site and stem[:1].isdigit():  # as in the default layout, where the folder names the radar
            stem = f"{site}_{stem}"
        path, copy = self._target / f"{stem}.png", 1
        while path in self._written:
            copy += 1
            path = self._target / f"{stem}-{copy}.png"
        return path
