"""Says beforehand what the safety rules can refuse or change, and which entries assembly serves.

It keeps no second copy of the rules. It makes up the worst captures that each group allows, and asks
the same planner that the daemon asks.
"""

import re
import time
from collections.abc import Iterable, Iterator

from ...config.settings import Config
from ...ldm.ere import Anchor, Characters, Group, follow, leaves
from ...ldm.feedtypes import NEXRAD2
from ...ldm.product import Info
from ...runtime.textfile import Finding
from .conf import ELSE, FILE_ACTIONS, Action, Entry, Match
from .literals import MILD, example, required, start_of
from .plan import Planner
from .safety import ABSOLUTE, Unsafe

#: Each is an order of preference among the characters that a group allows.
_HOSTILE = ("/", ".", "./", "; '\"$`|&<>()*?!#=%~\\[]{}^\t\n")
_ADVICE = {ABSOLUTE: "; to allow one, spell out its folder in the group, as in ^(/data/.*)"}
_SPLIT = (
    "LDM splits a capture at a blank or a quote, but here it stays within its word; "
    "where the parts are meant as separate arguments, capture each by itself"
)
_FILE_NAME = "a capture can hold a blank: here it is part of the file's name, where LDM keeps only what follows it"
_CONVERSIONS = "a capture can hold a % or (seq), which LDM expands but here stays as it is"


def forecast(entries: Iterable[Entry], planner: Planner, config: Config) -> list[Finding]:
    findings = []
    for entry in entries:
        if _is_served_by_assembly(entry, planner, config):
            findings.append(_finding(entry, _served(config), is_note=False))
        elif entry.action is not Action.NOOP:
            findings += [*_refusals(entry, planner), *_changes(entry)]
    return findings


def _finding(entry: Entry, cause: str, *, is_note: bool) -> Finding:
    return Finding(entry.file, entry.line, cause, is_note)


def _info(identifier: str) -> Info:
    return Info(int(time.time()), 0, bytes(16), "localhost", NEXRAD2, 0, identifier, 0)


def _used_groups(entry: Entry) -> list[Group]:
    if entry.pattern.text == ELSE:
        return []
    return [entry.groups[number] for number in sorted(entry.arguments.groups) if number < len(entry.groups)]


def _refusals(entry: Entry, planner: Planner) -> Iterator[Finding]:
    def refusal(captures: dict[int, str]) -> str | None:
        try:
            planner.plan(Match(entry, [captures.get(number, "") for number in range(len(entry.groups))]), _info(""))
        except ValueError as error:
            return f"{error}{_ADVICE.get(str(error), '')}" if isinstance(error, Unsafe) else None
        return None

    used = _used_groups(entry)
    mild = {group.number: example(group, MILD) for group in used}
    if reason := refusal(mild):
        yield _finding(entry, f"the action is refused even for an ordinary product: {reason}", is_note=False)
        return
    trials = [mild | {group.number: capture} for group in used for capture in _hostile_captures(group, planner)]
    trials.append({group.number: example(group, ".") for group in used})
    for reason in filter(None, dict.fromkeys(map(refusal, trials))):
        yield _finding(entry, f"the action is refused whenever {reason}", is_note=True)


def _hostile_captures(group: Group, planner: Planner) -> list[str]:
    start = min(start_of(group).texts)
    climbing = (f"{start}{middle}{example(group, MILD)[len(start) :]}" for middle in ("../", "/../"))
    written = ("", "..", "../", "/../", "../x", planner.state_name, *climbing)
    return [*(example(group, preferred) for preferred in _HOSTILE), *(t for t in written if _fits(group, t))]


def _fits(group: Group, text: str) -> bool:
    def step(node: Characters | Anchor, places: int) -> int:
        if isinstance(node, Anchor):
            return places
        return sum(2 << place for place, c in enumerate(text) if places >> place & 1 and c in node)

    return bool(follow(group, 1, step) >> len(text))


def _changes(entry: Entry) -> Iterator[Finding]:
    used = _used_groups(entry)
    bare = [group for group in used if group.number in entry.arguments.unquoted_groups]
    splitting = [group for group in bare if _can_hold(group, ' \t"')] + [g for g in used if _can_hold(g, '"')]
    certain = any(frozenset(" ") in leaves(group) for group in bare)
    if entry.action in FILE_ACTIONS:
        if any(_can_hold(group, " ") for group in bare):
            yield _finding(entry, _FILE_NAME, is_note=not certain)
    elif splitting:
        yield _finding(entry, _SPLIT, is_note=not certain)
    if any(_can_hold(group, "%(") for group in used):
        yield _finding(entry, _CONVERSIONS, is_note=True)


def _can_hold(group: Group, characters: str) -> bool:
    return any(not allowed.isdisjoint(characters) for allowed in leaves(group))


def _is_served_by_assembly(entry: Entry, planner: Planner, config: Config) -> bool:
    if entry.action not in FILE_ACTIONS or not entry.feed & NEXRAD2 or not planner.assembled:
        return False
    for identifier in _sample_keys(entry, config):
        captures = [] if entry.pattern.text == ELSE else entry.pattern.search(identifier)
        try:
            if captures is not None:
                info = _info(identifier)
                if planner.assembly_serves(planner.plan(Match(entry, captures), info)[0], info):
                    return True
        except ValueError:
            continue
    return False


def _sample_keys(entry: Entry, config: Config) -> Iterator[str]:
    """Keys of each status, for the radars that are listed or that the pattern seems to name."""
    spelt = [example(entry.groups[0], MILD), *(text for texts in required(entry.groups[0]) for text in texts)]
    named = {name for text in spelt for name in re.findall(r"\b[A-Z0-9]{4}\b", text)}
    stamp = time.strftime("%Y%m%d%H%M%S", time.gmtime())
    for site in config.sites or ("KTLX", *sorted(named)[:20]):
        for ending in ("1/S/V06/0", "2/I/V06/0", "55/E/V06/0", "55/E/V08/0", "56/M/V06/0", "57/L/V06/0", "2/I"):
            yield f"L2-BZIP2/{site}/{stamp}/154/{ending}"


def _served(config: Config) -> str:
    extras = {
        "separate": '; model data goes to a file of its own, unless extras = "append"',
        "drop": '; model data is dropped, as extras = "drop" says',
    }
    return (
        "this entry names the files that assembly publishes, so it is served by assembly and writes nothing itself: "
        f"each volume appears once, whole and in order{extras.get(config.output.extras, '')}"
    )
