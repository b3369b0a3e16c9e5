"""What is found in the lines of a configuration file, told once for each cause."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_LINES_NAMED = 5


class Finding(NamedTuple):
    file: Path
    line: int
    cause: str
    #: It is worth knowing, but no sign of a mistake.
    is_note: bool = False


def summarize(findings: Iterable[Finding]) -> list[str]:
    """`file:line: cause` for the first line with each cause, and a count of the others."""
    lines_by_cause: dict[tuple[Path, str], dict[int, None]] = {}
    for finding in findings:
        lines_by_cause.setdefault((finding.file, finding.cause), {})[finding.line] = None
    return [_sentence(file, list(lines), cause) for (file, cause), lines in lines_by_cause.items()]


def _sentence(file: Path, lines: list[int], cause: str) -> str:
    if len(lines) == 1:
        return f"{file}:{lines[0]}: {cause}"
    named = ", ".join(map(str, lines[:_LINES_NAMED])) + (", ..." if len(lines) > _LINES_NAMED else "")
    return f"{file}:{lines[0]}: {cause} ({len(lines)} entries: lines {named})"
