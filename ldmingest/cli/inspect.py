"""`inspect`."""

import glob
import json
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import ConfigError
from ..level2.files import Level2File, read_files
from ..level2.inspection import Report
from ..level2.stations import STATIONS
from ..level2.wrapping import Wrapping
from ..runtime.logformat import printable
from ..runtime.units import say_count, say_size
from ..web.picture.orders import NoPicture
from .common import FILES_HELP
from .pictures import PictureWriter, names_a_picture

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
        help="also draw the lowest sweep (default: NAME.png in the current folder); NAME.gif makes an animation",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def inspect(arguments: Namespace) -> int:
    paths, target = _paths_and_target(arguments.files, arguments.picture)
    pictures = PictureWriter(target) if target else None
    described: list[dict[str, Any]] = []
    for file in read_files(_expanded(paths)):
        report = file.inspect()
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
    for site, (path, count) in (pictures.write_loops() if pictures else {}).items():
        for entry in described:
            entry["picture"] = str(path) if entry["picture"] and entry["site"] == site else entry["picture"]
        print(f"{path}: a loop of {say_count(count, 'volume')}", file=sys.stderr if arguments.json else sys.stdout)
    faulty = sum(not entry["ok"] for entry in described)
    if arguments.json:
        print(json.dumps(described, indent=1))
    elif len(described) > 1:
        print(f"{len(described)} files: {len(described) - faulty} ok, {faulty} with faults")
    return 1 if faulty else 0


def _paths_and_target(paths: list[Path], target: Path | None) -> tuple[list[Path], Path | None]:
    """In `inspect --picture FILE` the flag takes FILE for its own, and must not write over it."""
    if target and target is not HERE and not names_a_picture(target) and (not paths or target.is_file()):
        return [target, *paths], HERE
    if not paths:
        raise ConfigError("inspect needs at least one file or folder")
    return paths, target


def _expanded(paths: list[Path]) -> Iterator[Path]:
    """On Windows the shell leaves `*` to the program."""
    for path in paths:
        matches = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))
        yield from map(Path, matches or [str(path)])


def _lines(file: Level2File, report: Report) -> Iterator[str]:
    if file.damage and not file.data and not file.path.is_file():
        yield f"{file.name}: {file.damage}"
        return
    yield f"{file.name}: {'DAMAGED' if report.damage else 'INCOMPLETE' if report.incomplete else 'ok'}"
    if report.kind != "unknown":
        form = "uncompressed messages" if report.messages and not report.records else f"{report.records} records"
        unwrapped = f" out of {' and '.join(file.wrappings)}" if file.wrappings else ""
        unwrapped += f", saved as {file.chunks} chunks" if file.chunks else ""
        yield f"  {report.kind}, {form}, {say_size(report.size)}{unwrapped}"
    if report.site:
        place = f" ({STATIONS[report.site].place})" if report.site in STATIONS else ""
        yield f"  {report.site} {report.time}, number {report.number}, version {report.version}{place}"
    if report.messages:
        yield "  messages: " + ", ".join(f"{count} of type {kind}" for kind, count in report.messages.items())
    if report.health:
        yield f"  the radar reports: {report.health.describe()}"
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
    yield from (f"  remark: {remark}" for remark in report.remarks)
