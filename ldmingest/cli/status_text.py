"""The daemon's state in words. An older daemon, or one that waits for its state directory, tells only some of it."""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from ..runtime.units import say_count, say_duration, say_roughly, say_size
from ..store.events import say_lacking
from .tables import print_paragraph, print_table

State = dict[str, Any]
_MOST_ENTRIES = 10
_MOST_UNUSED = 4
_DAY = 86_400
_CHART_WIDTH = 12
_BARS = "·▁▂▃▄▅▆▇█"
_PLAIN_BARS = "._-=#"


def print_status(state: State) -> None:
    print_paragraph(_verdict(state))
    for problem in state.get("problems", ()):
        print()
        print_paragraph(
            f"{problem['what'].rstrip('.')} (for {say_roughly(state['time'] - problem['since'])})", "PROBLEM  "
        )
        print_paragraph(problem["cause"], "  cause  ")
        print_paragraph(problem["cure"], "   cure  ")
    has_radar = state.get("has_radar", True)
    if has_radar:
        _print_notes(state)
    _table(
        ["FEED", "PRODUCTS", "RATE", "LATENCY", "LAST 24 HOURS", "STATE"],
        [_feed(f, state) for f in state.get("feeds", ())],
    )
    _table(["UPSTREAM", "LATENCY", "PRODUCTS", "FIRST", "STATE"], [_upstream(u, state) for u in state["upstreams"]])
    _table(["PQACT ENTRY", "MATCHED", "WAITING", "FAILED", "DROPPED", "STATE"], _entries(state))
    _table(["DOWNSTREAM", "REQUEST", "LAG", "MISSED", "STATE"], list(map(_downstream, state.get("downstreams", ()))))
    _table(["OUTPUT", "DELIVERED", "WAITING", "GIVEN UP", "STATE"], list(map(_output, state["outputs"])))
    if not has_radar:
        _print_notes(state)
    _table(["RADAR", "STATE", "HEARD", "DATA AGE", "NOTE"], [_radar(r, state["time"]) for r in state["radars"]])


def _print_notes(state: State) -> None:
    if notes := list(_notes(state)):
        print()
        for name, text in notes:
            print_paragraph(text, f"{name:<11}")


def _table(header: list[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        print()
        print_table(header, rows, fit=True)


def _verdict(state: State) -> str:
    plain = "ready" if state["ready"] else f"NOT READY: {state['problem']}"
    verdict: str = state.get("verdict", {}).get("sentence", plain)
    uptime = f"; up {say_duration(round(state['uptime']))}" if state["uptime"] else ""
    return verdict + uptime + ("; SIMULATED data" if state["simulated"] else "")


def _notes(state: State) -> Iterator[tuple[str, str]]:
    """A line for each service that is in use and needs no table."""
    if state["volumes"] and state.get("has_radar", True):
        totals = ", ".join(f"{count:,} {kind}" for kind, count in state["volumes"].items())
        lost = state.get("lost", {}).get("count")
        yield "volumes", f"{totals} since the start" + (f"; {lost:,} lost in the past day" if lost else "")
    if (spool := state.get("spool")) and spool["parked_files"]:
        yield "waiting", f"{say_count(spool['parked_files'], 'file')} for a folder that cannot be written"
    for disk in state.get("disks", ()):
        outlook = "" if disk["days_left"] is None else f", full in {say_roughly(disk['days_left'] * _DAY)} at this rate"
        yield "disk", f"{disk['percent_used']:.0f}% used, {say_size(disk['free'])} free{outlook} ({disk['path']})"
    if (retention := state.get("retention")) and retention["kept_bytes"] is not None:
        yield "retention", f"{retention['summary']}; {say_size(retention['kept_bytes'])} kept"
    if queue := state.get("queue"):
        held = f"{say_count(queue['products'], 'product')} of the last {say_roughly(60 * queue['minutes_held'])}"
        yield "queue", f"{held}, in {say_size(queue['bytes'])} of {say_size(queue['max_size'])}"
    if server := state.get("server"):
        yield "LDM port", f"{server['address']}, {'open' if server['listening'] else 'NOT OPEN'}"
        for refusal in server["refusals"][:3]:
            yield "refused", f"{refusal['host']}, {_ago(refusal['last'], state['time'])}: {refusal['cure']}"
    for table in state.get("pqact", ()):
        counts = f"{say_count(len(table['entries']), 'entry', 'entries')}, {say_count(table['behind'], 'product')}"
        yield "pqact", f"{counts} still to do, {table['missed']:,} missed ({table['file']})"
    if bucket := state.get("bucket"):
        lag = f", {say_roughly(bucket['seconds_behind'])} behind" if bucket["role"] == "source" else ""
        yield "bucket", f"{bucket['name']} as {bucket['role']}{lag}"
    if backfill := state.get("backfill"):
        awaited = f"{say_count(backfill['volumes_awaited'], 'volume')} in {say_count(backfill['gap_count'], 'gap')}"
        yield "backfill", f"{say_size(backfill['bytes'])} brought from {backfill['name']}; looking for {awaited}"
    if scour := state.get("scour"):
        removed = f"{say_count(scour['removed_files'], 'file')} ({say_size(scour['removed_bytes'])}) removed"
        yield "scour", f"{removed}; last round {_ago(scour['last_round'], state['time'])}"
    if rtstats := state.get("rtstats"):
        for collector in rtstats.get("collectors", [rtstats]):
            yield "rtstats", f"to {collector['address']}; last report {_ago(collector['last_success'], state['time'])}"
    for program in state.get("exec", ()):
        how = "running" if program["running"] else "not running"
        yield "exec", f"{program['program']} is {how}; started {say_count(program['starts'], 'time')}"


def _feed(feed: State, state: State) -> list[object]:
    count = f"{feed['products']:,} ({say_size(feed['bytes'])})"
    words = feed["state"]
    if words == "silent" or not feed["products_per_minute"]:
        words += f"; last {_ago(feed['last_product'], state['time'])}"
    rate = f"{feed['products_per_minute']:,.{int(feed['products_per_minute'] < 10)}f}/min"
    return [
        feed["name"],
        count,
        rate,
        _delay(feed["latency"]),
        _chart([products for products, *_ in feed["day"]]),
        words,
    ]


def _chart(counts: list[int]) -> str:
    """A character for each two hours, so that it fits beside the rest."""
    bars = _BARS if (sys.stdout.encoding or "").lower() == "utf-8" else _PLAIN_BARS
    step = len(counts) // _CHART_WIDTH
    sums = [sum(counts[start : start + step]) for start in range(0, len(counts), step)]
    return "".join(bars[math.ceil(each * (len(bars) - 1) / max(*sums, 1))] for each in sums)


def _upstream(source: State, state: State) -> list[object]:
    words = ("up: " if source["connected"] else "") + source["detail"]
    for problem in state.get("problems", ()):
        if source["connected"] and (problem["area"], problem["subject"]) == ("upstream", source["name"]):
            words += f", but {problem['cause']}"
    for standby in state.get("standbys", ()):
        if standby["name"] == source["name"] and standby["active"]:
            words += f"; standing in: {standby['reason']}"
    if source["connected"] and source.get("never_delivered"):
        words += "; has never delivered"
    name = f"{source['host']} {source['request']}" if source.get("request") else source["name"]
    return [
        name,
        _delay(source.get("worst_latency", source["latency"])),
        f"{source['products']:,}",
        f"{source['first']:,}",
        words,
    ]


def _downstream(peer: State) -> list[object]:
    return [peer["host"], peer["request"], _delay(peer["lag_seconds"]), f"{peer['missed']:,}", peer["state"]]


def _entries(state: State) -> list[list[object]]:
    """Those in trouble, then a few that have never matched, then the busiest."""
    entries = [{"failed": 0} | entry for table in state.get("pqact", ()) for entry in table["entries"]]
    unused = {entry["entry"] for entry in [each for each in entries if not each["matches"]][:_MOST_UNUSED]}
    worst_first = ("failures_in_a_row", "failed", "dropped", "backlog")
    entries.sort(key=lambda e: (*(e[name] for name in worst_first), e["entry"] in unused, e["matches"]), reverse=True)
    columns = ("matches", "backlog", "failed", "dropped")
    rows: list[list[object]] = [
        [e["entry"], *(f"{e[name]:,}" for name in columns), _entry_state(e)] for e in entries[:_MOST_ENTRIES]
    ]
    if rest := entries[_MOST_ENTRIES:]:
        totals = (f"{sum(entry[name] for entry in rest):,}" for name in columns)
        idle = sum(not entry["matches"] for entry in rest)
        rows.append([f"{len(rest):,} more", *totals, f"{idle:,} with no match; " * bool(idle) + "--json lists them"])
    return rows


def _entry_state(entry: State) -> str:
    words = {
        "failing": f"failing: {entry['last_error']}",
        "has_failed": f"last error: {entry['last_error']}",
        "unused": f"no match yet on {entry['feed']}" if entry.get("feed") else "no match yet",
    }
    state: str = entry.get("state", "-")
    return words.get(state, state)


def _output(output: State) -> list[object]:
    counts = (f"{output[name]:,}" for name in ("delivered", "backlog", "dropped"))
    failed = f"{output['failed']:,} to run again" if output.get("failed") else None
    return [output["name"], *counts, "; ".join(filter(None, [failed, output["trouble"]])) or "ok"]


def _radar(radar: State, now: float) -> list[object]:
    notes = [radar.get("remark")]
    volume = radar["volume"]
    if volume:
        holes = [number for number in volume["holes"] if number >= volume["joined_at"]]
        if holes or not (volume["open"] or volume["end"]):
            lacking = say_lacking(holes, not volume["open"] and not volume["end"])
            is_about_records = radar["state"] != "silent" and not radar.get("lost")
            notes = [f"lacks {lacking}"] if is_about_records else [*notes, f"lacks {lacking}"]
    if concern := (radar.get("health") or {}).get("concern"):
        notes.append(f"it reports {concern}")
    data_age = now - radar["data_time"] if radar.get("data_time") is not None else None
    age = "-" if data_age is None else say_roughly(data_age) + " ahead" * (radar.get("data_state") == "ahead")
    note = "; ".join(filter(None, notes)) or radar.get("place") or ""
    return [radar["site"], radar["state"], _ago(radar["last_record"], now), age, note]


def _delay(seconds: float | None) -> str:
    return "-" if seconds is None else say_duration(seconds) if seconds < 10 else say_roughly(seconds)


def _ago(then: float | None, now: float) -> str:
    return "never" if then is None else f"{say_roughly(max(0.0, now - then))} ago"
