"""Says what entries would do with products, and does none of it."""

import os
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..ldm.product import WIRE_TEXT, Info
from ..runtime.secrets import redact
from ..runtime.units import say_count
from .language.conf import FILE_ACTIONS, Action, Entry, Match
from .run.rules import TableRules

_MOST_SHOWN = 3
_MOST_TOLD_APART = 10_000


class Deed(NamedTuple):
    """What one entry does with one product."""

    entry: Entry
    #: A path alone, or a command. There are none if it does nothing or is refused.
    words: list[str]
    refusal: str | None = None
    is_served: bool = False

    @classmethod
    def of(cls, match: Match, info: Info, rules: TableRules) -> "Deed":
        entry = match.entry
        try:
            words = [] if entry.action is Action.NOOP else rules.planner.plan(match, info)
        except ValueError as error:
            return cls(entry, [], str(error))
        is_served = entry.action in FILE_ACTIONS and rules.planner.assembly_serves(words[0], info)
        return cls(entry, [redact(os.fsdecode(word.encode(WIRE_TEXT))) for word in words], None, is_served)

    @property
    def file(self) -> str | None:
        """The one that it writes itself."""
        return self.words[0] if self.words and self.entry.action in FILE_ACTIONS and not self.is_served else None

    @property
    def outcome(self) -> str:
        if self.refusal:
            return f"is refused: {self.refusal}"
        return shlex.join(self.words) + " is served by assembly" * self.is_served

    def describe(self) -> str:
        return f"{name_action(self.entry)} {self.outcome}".rstrip()


def name_action(entry: Entry) -> str:
    return " ".join([entry.action, *(f"-{option}" for option in sorted(entry.options))])


def matches_of(info: Info, rules: TableRules) -> list[Match]:
    return rules.conf.matches(info) if rules.selects(info) else []


@dataclass
class _Tally:
    products: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)


class Trial:
    """Sums up the deeds of each entry, in memory that does not grow with the products."""

    def __init__(self) -> None:
        self._tallies: dict[Entry, _Tally] = {}

    def __contains__(self, entry: Entry) -> bool:
        return entry in self._tallies

    def add(self, deed: Deed) -> None:
        tally = self._tallies.get(deed.entry) or self._tallies.setdefault(deed.entry, _Tally())
        tally.products += 1
        if (outcome := deed.outcome) in tally.outcomes or len(tally.outcomes) < _MOST_TOLD_APART:
            tally.outcomes[outcome] += 1

    def lines(self) -> Iterator[str]:
        for entry, tally in sorted(self._tallies.items(), key=lambda item: item[0].line):
            yield f"{entry.label}: {name_action(entry)}, for {say_count(tally.products, 'product')}"
            shown = tally.outcomes.most_common(_MOST_SHOWN)
            yield from (f"  {count:>7,}  {outcome}" for outcome, count in shown if outcome)
            if rest := tally.products - sum(count for _, count in shown):
                others = len(tally.outcomes) - len(shown)
                kind = say_count(others, "other file" if entry.action in FILE_ACTIONS else "other command")
                yield f"  {rest:>7,}  {'at least ' * (len(tally.outcomes) >= _MOST_TOLD_APART)}{kind}"
