"""`inspect`."""

import json
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import ConfigError, Error, describe
from ..level2 import inspection
from ..level2.files import Level2File, read_files
from ..level2.inspection import Report
from ..level2.stations import STATIONS
from ..level2.wrapping import Wrapping
from ..runtime.logformat import printable
from ..runtime.units import say_size
from ..web.picture.orders import HOW_TO_INSTALL, NoPicture, Order, can_draw
from .common import FILES_HELP

#: Where `--picture` writes when it is given no value.
HERE = Path()


def add_inspect_flags(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", type=Path, help=FILES_HELP)
    parser.add_argument(
        "--picture",
        metavar="PNG_OR_FOLDER",
        nargs="?",
        const=HERE,
        type=Path,
        help="also draw the lowest sweep (default: NAME.png in the current folder)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def inspect(arguments: Namespace) -> int:
    paths, target = _paths_and_target(arguments.files, arguments.picture)
    pictures = PictureWriter(target) if target else None
    described: list[dict[str, Any]] = []
    for file in read_files(paths):
        report = inspection.inspect(file.data, file.name, file.damage, spent=file.spent)
        wrapped = {"gzipped": Wrapping.GZIP in file.wrappings, "wrappings": file.wrappings}
        entry = {"file": file.name, "ok": report.ok} | wrapped | asdict(report)
        lines = list(_lines(file, report))
        if pictures:
            drawn = pictures.write(file, report.site)
            entry["picture"] = None if isinstance(drawn, NoPicture) else str(drawn)
            lines.append(f"  no picture: {drawn.detail}" if isinstance(drawn, NoPicture) else f"  picture: {drawn}")
        described.append(entry)
        if not arguments.json:
            print("\n".join(map(printable, lines)), flush=True)
    faulty = sum(not entry["ok"] for entry in described)
    if arguments.json:
        print(json.dumps(described, indent=1))
    elif len(described) > 1:
        print(f"{len(described)} files: {len(described) - faulty} ok, {faulty} with faults")
    return 1 if faulty else 0


def _paths_and_target(paths: list[Path], target: Path | None) -> tuple[list[Path], Path | None]:
    """In `inspect --picture FILE` the flag takes FILE for its own, and must not write over it."""
    if target and target is not HERE and not is_png(target) and (not paths or target.is_file()):
        return [target, *paths], HERE
    if not paths:
        raise ConfigError("inspect needs at least one file or folder")
    return paths, target


def _lines(file: Level2File, report: Report) -> Iterator[str]:
    if file.damage and not file.data and not file.path.is_file():
        yield f"{file.name}: {file.damage}"
        return
    yield f"{file.name}: {'DAMAGED' if report.damage else 'INCOMPLETE' if report.incomplete else 'ok'}"
    if report.kind != "unknown":
        form = "uncompressed messages" if report.messages and not report.records else f"{report.records} records"
        unwrapped = f" out of {' and '.join(file.wrappings)}" if file.wrappings else ""
        yield f"  {report.kind}, {form}, {say_size(report.size)}{unwrapped}"
    if report.site:
        place = f" ({STATIONS[report.site].place})" if report.site in STATIONS else ""
        yield f"  {report.site} {report.time}, number {report.number}, version {report.version}{place}"
    if report.messages:
        yield "  messages: " + ", ".join(f"{count} of type {kind}" for kind, count in report.messages.items())
    if report.sweeps:
        pattern = report.scan_pattern or "unknown"
        yield f"  scan pattern {pattern}, {len(report.sweeps)} sweeps, {report.radials} radials"
    for sweep in report.sweeps:
        yield (
            f"    sweep {sweep.number:2d} {sweep.angle:6.2f} deg {sweep.radials:4d} radials"
            + " (short)" * (not sweep.whole)
        )
    if ltr := report.ltr:
        yield f"  LTR of {ltr.site}, {ltr.date}, {ltr.elevation} deg, {ltr.days} days, compression {ltr.compression}"
        yield f"    {ltr.radials} x {ltr.bins} bins, {ltr.bins_with_data} with data, at most {ltr.max_dbz} dBZ"
    yield from (f"  damage at byte {damage.offset}: {damage.problem}" for damage in report.damage)
    yield from (f"  incomplete: {reason}" for reason in report.incomplete)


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
        from ..web.picture.making import make_picture

        picture = make_picture(Order(file.name), file.data, file.spent)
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
        path = self._target / f"{stem}.png"
        copy = 1
        while path in self._written:
            copy += 1
            path = self._target / f"{stem}-{copy}.png"
        return path
