"""`why`: tells what became of a product, or why it never came. It changes nothing."""

import json
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from datetime import UTC, datetime

from ...config import values
from ...config.guest import as_it_ran
from ...errors import ConfigError
from ...ldm.posix import IdentifierSearch
from ...ldm.product import WIRE_TEXT
from ...runtime.status import as_json
from ...runtime.units import parse_span, say_count, say_duration, say_size, say_time
from ..common import add_daemon_flags, read_flag
from ..loading import load_config
from ..tables import print_paragraph
from .absence import Absence
from .inquiry import Inquiry, InquiryAnswer
from .story import Story

#: What it is about, and the text.
Line = tuple[str, str]
_RECORD = "[on record]"
_INFERRED = "[inferred]"
_LEAD = 12
_MOST_COPIES = 3


def add_why_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "pattern", metavar="PATTERN", help="a piece of an identifier, or a POSIX extended regular expression"
    )
    add_daemon_flags(parser)
    parser.add_argument("-f", "--feed", default="ANY", help="only products of this feed")
    parser.add_argument("--since", metavar="T", help="only products that came from this UTC time, or this long ago")
    parser.add_argument("--limit", metavar="N", default="3", help="tell of the newest N products (default: 3)")
    parser.add_argument("--json", action="store_true", help="print JSON")


def why(arguments: Namespace) -> None:
    if not arguments.pattern:
        raise ConfigError("PATTERN is empty; give a piece of the product's identifier")
    feed = read_flag("--feed", values.feedtype, arguments.feed)
    limit = read_flag("--limit", values.count, arguments.limit)
    since, _ = parse_span(arguments.since, None, prefix="--")
    search = IdentifierSearch(feed, os.fsencode(arguments.pattern).decode(WIRE_TEXT))
    config, wishes = as_it_ran(load_config(arguments))
    answer = Inquiry(search, config, wishes, since.timestamp() if since else None, limit).answer()
    if arguments.json:
        print(json.dumps(as_json(answer), indent=1))
        return
    for lead, text in _say(answer):
        if text:
            print_paragraph(text, f"  {lead:<{_LEAD}}" if lead else "")
        else:
            print()


def _say(answer: InquiryAnswer) -> Iterator[Line]:
    if answer.absence:
        yield from _say_absence(answer, answer.absence)
    elif answer.matching > len(answer.products):
        yield "", f"{answer.matching:,} products in the queue fit. These are the newest; --limit shows more."
    for story in answer.products:
        yield from _say_story(story, answer)
        yield "", ""
    for each in answer.left_out:
        yield "", f"{each['identifier']}  ({each['feed']})"
        twin = f": {each['same_as']}" if each.get("same_as") else ""
        yield "left out", f"{_at(each['time'])}, from {each['source']}: {each['reason']}{twin} {_RECORD}"
        yield "", ""


def _say_story(story: Story, answer: InquiryAnswer) -> Iterator[Line]:
    yield "", f"{story.identifier}  ({story.feed}, {say_size(story.size)})"
    covered = " and ".join(story.requests) or "no request or rule for pushes covers it now"
    yield "request", f"{covered} {_INFERRED}"
    sender = f"from {story.sender}" if story.sender else "from no LDM, but by an insert, a pipe or the bucket"
    age = say_duration(max(0.0, story.inserted - story.created))
    yield "came", f"{_at(story.inserted)} {sender}, {age} after {story.origin or 'its source'} made it {_RECORD}"
    yield "duplicate", _say_duplicates(story, answer.left_out_since)
    for entry in story.entries:
        yield "pqact", f"{entry.entry}: {entry.described}"
        yield " ", f"{entry.result}: {entry.detail} {_RECORD if entry.on_record else _INFERRED}"
        if entry.rerun:
            yield " ", f"to run it again: `{entry.rerun}`"
    if not story.entries and answer.tables:
        skipping = f"; the feed or pattern of {', '.join(story.left_out_by)} leaves it out" if story.left_out_by else ""
        yield "pqact", f"no entry matches it{skipping} {_INFERRED}"
    if story.downstreams is None:
        yield "downstream", "not known, since no daemon is running"
    for each in story.downstreams or ():
        yield "downstream", f"{each['host']} ({each['request']}) {each['standing']} {_RECORD}"


def _say_duplicates(story: Story, known_since: float | None) -> str:
    if story.duplicates:
        copies = "; ".join(f"{_at(each['time'])} from {each['source']}" for each in story.duplicates[-_MOST_COPIES:])
        return f"no, it came first; {say_count(len(story.duplicates), 'copy', 'copies')} left out: {copies} {_RECORD}"
    if known_since is not None and known_since <= story.inserted:
        return f"no, and no copy of it has come {_RECORD}"
    return f"no, it came first {_RECORD}; whether copies followed is no longer known"


def _say_absence(answer: InquiryAnswer, absence: Absence) -> Iterator[Line]:
    if answer.queue_since is None:
        yield "", "There is no product queue, so nothing is on record; always = true under [queue] keeps one."
        yield "", "For radar data, `ldmingest volumes` tells."
    elif answer.since and answer.since > answer.queue_since > 0:
        yield "", f"No such product has come since {_at(answer.since)} {_RECORD}"
    else:
        reach = f"which goes back to {_at(answer.queue_since)}" if answer.queue_since else "which is empty"
        yield "", f"No such product is in the queue, {reach} {_RECORD}"
    if absence.asked_for_by:
        yield "request", f'"{absence.such_as}" is covered by {" and ".join(absence.asked_for_by)} {_INFERRED}'
        yield " ", "It comes only if it is on such a feed, which `--feed` names, and if the source has it."
    else:
        yield "request", f'no request asks for an identifier such as "{absence.such_as}" as it stands {_INFERRED}'
    for request in absence.requests:
        if request in absence.perhaps_by:
            yield " ", f"if its whole identifier is longer or different, it may come by {request}"
        elif not absence.asked_for_by:
            yield " ", f"there is {request}"
    for place, each in enumerate(absence.nearest):
        yield " " if place else "nearest", f"{each['identifier']}  ({each['feed']}, {_at(each['inserted'])})"
    if answer.left_out:
        yield "", ""


def _at(wall: float) -> str:
    return f"{say_time(datetime.fromtimestamp(wall, UTC))} UTC"
