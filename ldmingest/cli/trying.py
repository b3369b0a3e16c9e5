"""`check --match` and `check --since`: what the tables would do with one product, or with those in the queue."""

import os
import time
from collections.abc import Iterator, Sequence

from ..config import values
from ..config.requests import Wish
from ..config.settings import Config
from ..ldm.feedtypes import ANY, NEXRAD2, say_feed, with_companions
from ..ldm.posix import Pattern
from ..ldm.product import WIRE_TEXT, Info
from ..level2.keys import parse_key
from ..pqact.language.conf import ELSE
from ..pqact.run.rules import TableRules
from ..pqact.trial import Deed, Trial, matches_of
from ..runtime.units import parse_span, say_count
from .common import read_flag
from .queued import QueueReader

_MOST_LINES_NAMED = 30


def try_identifier(name: str, feed_text: str, tables: Sequence[TableRules], wishes: Sequence[Wish]) -> Iterator[str]:
    identifier = os.fsencode(name).decode(WIRE_TEXT)
    feed = read_flag("--feed", values.feedtype, feed_text)
    feed = NEXRAD2 if feed == ANY and parse_key(identifier) else feed
    asked = 0 if wishes else ANY
    for wish in (wish for wish in wishes if Pattern(wish.pattern).search(identifier) is not None):
        asked |= with_companions(wish.feed)
    if not asked & feed:
        yield "no request asks for this product, so it comes only if it is inserted"
    for rules in tables:
        yield from _try_on_table(
            Info(int(time.time()), 0, bytes(16), "localhost", feed, 0, identifier, 0), rules, asked
        )


def _try_on_table(info: Info, rules: TableRules, asked: int) -> Iterator[str]:
    """The product's feed may be a set, of which it is any one."""
    settings = rules.settings
    if not rules.selects(info):
        yield f"{settings.file}: the table's own feed or pattern, or the list of sites, leaves it out"
        return
    feed = info.feedtype & with_companions(settings.feed)
    # Each feed by itself, since an `_ELSE_` entry depends on which others match.
    singly = {with_companions(1 << bit) & feed for bit in range(32)}
    matches = {match.entry: match for each in singly for match in rules.conf.matches(info._replace(feedtype=each))}
    others = 0
    for entry in rules.conf.entries:
        if entry in matches and entry.feed & feed & asked:
            yield f"{entry.where}: {Deed.of(matches[entry], info, rules).describe()}"
        elif entry in matches:
            yield f"{entry.where}: would match, but no request asks for it on the feed {say_feed(entry.feed & feed)}"
        elif entry.pattern.text == ELSE or entry.pattern.search(info.identifier) is None:
            others += 1
        elif entry.feed & info.feedtype:
            yield f"{entry.where}: no match (the table takes only the feed {say_feed(settings.feed)})"
        else:
            yield f"{entry.where}: no match (another feedtype)"
    if others:
        rest = "" if others == len(rules.conf.entries) else "other "
        yield f"{settings.file}: no match in {say_count(others, f'{rest}entry', f'{rest}entries')}"


def try_queue(since_text: str, feed_text: str, tables: Sequence[TableRules], config: Config) -> Iterator[str]:
    since, _ = parse_span(since_text, None, prefix="--")
    feed = read_flag("--feed", values.feedtype, feed_text)
    reader = QueueReader(config)
    trials = [Trial() for _ in tables]
    count = unmatched = 0
    for product in reader.between(reader.position_at(since.timestamp() if since else None)):
        if product.info.feedtype & feed:
            is_matched = False
            for rules, trial in zip(tables, trials, strict=True):
                for match in matches_of(product.info, rules):
                    trial.add(Deed.of(match, product.info, rules))
                    is_matched = True
            count += 1
            unmatched += not is_matched
    for rules, trial in zip(tables, trials, strict=True):
        yield from trial.lines()
        if idle := [str(entry.line) for entry in rules.conf.entries if entry not in trial]:
            lines = ", ".join(idle[:_MOST_LINES_NAMED]) + ", ..." * (len(idle) > _MOST_LINES_NAMED)
            yield f"{rules.name}: no product for {say_count(len(idle), 'entry', 'entries')} (line {lines})"
    yield f"tried {say_count(count, 'product')} of the queue, of which {unmatched:,} matched no entry; nothing was done"
