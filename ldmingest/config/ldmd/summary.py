"""A few lines on what an ldmd.conf brings along, and what is left for the operator."""

from collections import Counter

from ...runtime.units import say_count
from .translation import Translation


def sum_up(translation: Translation, *, scour_is_on: bool = False) -> list[str]:
    counts = {
        "request": translation.upstream,
        "pqact table": translation.pqact,
        "ALLOW line": translation.allow_rules,
        "ACCEPT line": translation.accept_rules,
    }
    carried = [say_count(len(tables), noun) for noun, tables in counts.items() if tables]
    if translation.rtstats:
        carried.append(f"rtstats to {translation.rtstats['address']}")
    left = [what if count == 1 else f"{what} ({count} lines)" for what, count in Counter(translation.left).items()]
    lines = [f"carried over: {', '.join(carried) or 'nothing'}", f"not carried over: {', '.join(left) or 'nothing'}"]
    if translation.scour and not scour_is_on:
        lines.append(
            f"left to you: {translation.scour['file']} is not run until [scour] names it; keep its cron job until then"
        )
    lines.append("left to you: cron jobs and scripts that call ldmadmin, pqinsert or other programs of LDM")
    return lines
