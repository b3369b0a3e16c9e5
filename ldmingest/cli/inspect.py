"""`inspect`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from ..errors import Error
from ..level2 import inspection
from ..level2.files import read_level2_file
from ..level2.inspection import Damage, Report
from ..runtime.log import printable


def inspect(arguments: Namespace) -> int:
    described = []
    for path in arguments.files:
        report, gzipped = _inspect(path)
        described.append({"file": str(path), "ok": report.ok, "gzipped": gzipped} | asdict(report))
        if not arguments.json:
            print("\n".join(map(printable, _lines(path, report, gzipped))))
    if arguments.json:
        print(json.dumps(described, indent=1))
    return 0 if all(entry["ok"] for entry in described) else 1


def _inspect(path: Path) -> tuple[Report, bool]:
    try:
        data, gzipped = read_level2_file(path)
    except Error as error:
        return Report(0, damage=[Damage(0, str(error))]), False
    return inspection.inspect(data), gzipped


def _lines(path: Path, report: Report, gzipped: bool) -> Iterator[str]:
    if report.damage and not path.is_file() and not report.size:
        yield f"{path}: {report.damage[0].problem}"
        return
    yield f"{path}: {'DAMAGED' if report.damage else 'INCOMPLETE' if report.incomplete else 'ok'}"
    if report.kind != "unknown":
        yield f"  {report.kind}, {report.records} records, {report.size} bytes" + " after gunzip" * gzipped
    if report.site:
        yield f"  {report.site} {report.time}, number {report.number}, version {report.version}"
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
