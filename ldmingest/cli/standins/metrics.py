"""The line of `ldmadmin printmetrics`, which LDM's plotMetrics reads."""

import os
import time
from pathlib import Path
from typing import Any

from .readers import QueueFigures

_SAMPLE_SECONDS = 1.0


def metrics_line(status: dict[str, Any] | None, queue: QueueFigures | None) -> str:
    """`status` is the daemon's, if it runs. It takes a second, to measure the CPU."""
    fields: list[object] = [time.strftime("%Y%m%d.%H%M%S", time.gmtime()), *(f"{load:.2f}" for load in os.getloadavg())]
    fields += _connections(status) if status else (0, 0)
    fields += (f"{queue.oldest_age:.0f}", queue.products, queue.size) if queue else (-1, -1, -1)
    before = _counters()
    time.sleep(_SAMPLE_SECONDS)
    *ticks, switches = (after - earlier for after, earlier in zip(_counters(), before, strict=True))
    user, nice, system, idle, wait, interrupts, soft_interrupts = ticks
    shares = (user + nice, system + interrupts + soft_interrupts, idle, wait)
    fields += (round(100 * share / max(1, sum(ticks))) for share in shares)
    memory = {name: values[0] * 1024 for name, values in _table("/proc/meminfo").items()}
    fields += (memory["MemTotal:"] - memory["MemAvailable:"], memory["MemFree:"])
    fields += (memory["SwapTotal:"] - memory["SwapFree:"], memory["SwapFree:"], switches)
    return " ".join(map(str, fields))


def _connections(status: dict[str, Any]) -> tuple[int, int]:
    """Those to our port, and ours to upstreams."""
    pushers = status["server"]["pushers"] if status["server"] else ()
    upstreams = sum(source["connected"] for source in status["upstreams"] if source["kind"] == "ldm")
    return len(status["downstreams"]) + len(pushers), upstreams


def _counters() -> list[int]:
    table = _table("/proc/stat")
    return [*table["cpu"][:7], table["ctxt"][0]]


def _table(path: str) -> dict[str, list[int]]:
    rows = map(str.split, Path(path).read_text().splitlines())
    return {name: [int(word) for word in words if word.isdigit()] for name, *words in rows}
