"""For `check --match`: what each pqact entry would do with a product of a given identifier."""

import os
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator

from ..config import values
from ..config.sections.pqact import Pqact
from ..config.settings import Config
from ..errors import ConfigError
from ..ldm.feedtypes import NEXRAD2
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..ldm.product import WIRE_TEXT, Info
from ..level2.keys import parse_key
from ..pqact.language.conf import FILE_ACTIONS, Action, Conf, Match
from ..pqact.language.plan import Planner
from .common import read_flag


def explain_identifier(arguments: Namespace, config: Config, confs: list[Conf]) -> Iterator[str]:
    if not confs:
        raise ConfigError("--match needs a pqact file; give --pqact FILE, or [pqact] in the configuration")
    feed = read_flag("--feed", values.feedtype, arguments.feed)
    identifier = os.fsencode(arguments.match).decode(WIRE_TEXT)
    feed = NEXRAD2 if arguments.feed == "ANY" and parse_key(identifier) else feed
    info = Info(int(time.time()), 0, bytes(16), "localhost", feed, 0, identifier, 0)
    for settings, conf in zip(config.pqact, confs, strict=True):
        yield from _explain_table(settings, conf, config, info)


def _explain_table(settings: Pqact, conf: Conf, config: Config, info: Info) -> Iterator[str]:
    if not Selector([Spec(settings.feed, settings.pattern)]).selects(info):
        yield f"{settings.file}: the table's own feed or pattern leaves it out"
        return
    planner = Planner.for_table(settings, config)
    matches = {match.entry: match for match in conf.matches(info)}
    for entry in conf.entries:
        if entry in matches:
            options = [f"-{option}" for option in sorted(entry.options)]
            yield " ".join(
                [f"{entry.where}:", entry.action, *options, _outcome(matches[entry], planner, info)]
            ).rstrip()
        else:
            yield f"{entry.where}: no match" + ("" if entry.feed & info.feedtype else " (another feedtype)")


def _outcome(match: Match, planner: Planner, info: Info) -> str:
    try:
        words = [] if match.entry.action is Action.NOOP else planner.plan(match, info)
    except ValueError as error:
        return f"is refused: {error}"
    is_served = match.entry.action in FILE_ACTIONS and planner.assembly_serves(words[0], info)
    shown = shlex.join(os.fsdecode(word.encode(WIRE_TEXT)) for word in words)
    return f"{shown} is served by assembly" if is_served else shown
