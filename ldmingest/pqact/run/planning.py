"""Turns products into jobs."""

import hashlib
import json
from collections.abc import Container
from functools import lru_cache

from ...ldm.product import Info
from ...level2.keys import Kind, parse_key
from ...runtime.log import Verbosity, log
from ..language.conf import FILE_ACTIONS, Entry
from ..language.plan import Planner
from .accounts import OUTLASTED
from .jobs import Job, LaneKind, Source, Step
from .lanes import Context
from .mounts import Mounts

#: About what a step takes in the ledger. With it, `max_backlog` also bounds a backlog of EXEC or of tiny products.
_STEP_BYTES = 200
#: A smaller backlog is never cut, unless `max_backlog` says so.
_LARGE_BACKLOG = 1 << 30
_MAX_OPEN_FILES = 4096
_LANES_PER_PIPE = 10
_MOUNTS_SECONDS = 60.0

#: A step, the lane of its program, and the volume that the program needs. A file's lane is found later.
_Planned = tuple[Step, str | None, str | None]


class JobMaker:
    def __init__(self, context: Context, last_job: int) -> None:
        self.last_job = last_job
        self._context = context
        self._mounts = Mounts()
        self._mounts_read = 0.0
        #: As in LDM, the options of the entry that opened a file apply to every entry until it is closed.
        self._open: dict[tuple[str, str], tuple[str, ...]] = {}
        self._planned: list[list[_Planned]] = []
        self._paths: set[str] = set()

    def add(self, source: Source, info: Info, *, with_files: bool = True, again: Container[int] | None = None) -> None:
        """`again` has the numbers of the entries to run, if this is not the product's first turn."""
        context = self._context
        if not (matches := context.rules.conf.matches(info)):
            return
        accounts = context.accounts
        planner = context.rules.planner
        ledger = context.outside.store.ledger
        planned: list[_Planned] = []
        for match in matches:
            entry = match.entry
            stats = accounts.of_entry[entry]
            is_file = entry.action in FILE_ACTIONS
            if again is None:
                stats.matches += 1
            elif stats.number not in again:
                continue
            if entry.action == "NOOP" or (is_file and not with_files):
                if Verbosity.is_debug:
                    accounts.log_action(_without_words(entry, stats.number, source, info), "nothing to do")
                continue
            try:
                words = planner.plan(match, info, ledger)
            except ValueError as error:
                accounts.fail(_without_words(entry, stats.number, source, info), str(error))
                continue
            options = _in_order(entry.options)
            lane = None
            volume = None
            if not is_file:
                lane = _lane_name(entry, words)
                volume = _awaited_volume(planner, words, info)
            elif planner.assembly_serves(words[0], info):
                if not stats.served:
                    log.info("assembly writes this entry's files", entry=entry.label, path=words[0])
                stats.served += 1
                if Verbosity.is_debug:
                    accounts.log_action(_without_words(entry, stats.number, source, info), "served by assembly")
                continue
            else:
                options = self._opened_with((entry.action, words[0]), options)
                self._paths.add(words[0])
            size = _STEP_BYTES + (0 if entry.action == "EXEC" else info.size)
            planned.append(
                (Step(stats.number, source, info.identifier, size, entry.action, options, words), lane, volume)
            )
        if planned:
            self._planned.append(planned)

    def _opened_with(self, key: tuple[str, str], own: tuple[str, ...]) -> tuple[str, ...]:
        options = self._open.pop(key, own)
        if "close" not in options:
            self._open[key] = options
            if len(self._open) > _MAX_OPEN_FILES:
                del self._open[next(iter(self._open))]
        return options

    async def take_jobs(self, now: float) -> list[Job]:
        """The file steps between one `EXEC -wait` and the next become one job for each file system."""
        context = self._context
        if self._paths:
            # A path must keep its lane while that has a backlog.
            is_idle = not any(lane.is_busy for lane in context.lanes.values() if lane.kind is LaneKind.FILES)
            afresh = is_idle and now - self._mounts_read > _MOUNTS_SECONDS
            self._mounts_read = now if afresh else self._mounts_read
            await self._mounts.learn(self._paths, afresh=afresh)
        products = self._planned
        self._planned = []
        self._paths = set()
        jobs = list[Job]()
        file_jobs = dict[str, Job]()
        known = self._mounts.known
        is_crowded = (
            context.backlog_bytes >= (context.settings.max_backlog or _LARGE_BACKLOG) or len(context.lanes) >= 1000
        )
        is_crowded |= any(lane.is_in_trouble for lane in context.lanes.values())
        for planned in products:
            files: dict[str, int] = {}
            waits: dict[str, int] = {}
            for step, program_lane, volume in planned:
                lane = program_lane or f"file-{known[step.words[0]][1]}"
                if is_crowded and (refusal := self._refusal(lane)):
                    context.accounts.drop(step.entry, refusal)
                    context.accounts.remember(step, refusal)
                elif program_lane:
                    jobs.append(self.new_job(lane, [step], files | (waits if step.action == "EXEC" else {}), volume))
                    if "wait" in step.options:
                        waits[lane] = self.last_job
                        file_jobs = {}
                else:
                    if lane not in file_jobs:
                        jobs.append(file_jobs.setdefault(lane, self.new_job(lane, [], {})))
                    file_jobs[lane].steps.append(step)
                    files[lane] = file_jobs[lane].number
        return jobs

    def new_job(self, lane: str, steps: list[Step], after: dict[str, int], volume: str | None = None) -> Job:
        self.last_job += 1
        return Job(self.last_job, lane, steps, after, volume)

    def _refusal(self, name: str) -> str | None:
        context = self._context
        lane = context.lanes.get(name)
        limit = context.settings.max_backlog
        far_beyond_queue = max(limit or _LARGE_BACKLOG, 2 * context.queue.max_size)
        if lane and lane.kind is LaneKind.FILES:
            is_over = lane.is_in_trouble and lane.backlog_bytes >= far_beyond_queue
            return "their file system has not answered for too long" if is_over else None
        if lane is None:
            is_too_many = len(context.lanes) >= _LANES_PER_PIPE * context.settings.max_pipes + 1000
            is_decoder = LaneKind.of(name) is LaneKind.DECODER
            return "too many decoders are waiting for a pipe; see max_pipes" if is_too_many and is_decoder else None
        if limit is None:  # the ledger must not grow without end for a program that never gets on
            oldest = lane.in_hand.steps[0].source if lane.in_hand else None
            is_overrun = isinstance(oldest, int) and oldest < context.queue.start
            return OUTLASTED if is_overrun and lane.backlog_bytes >= far_beyond_queue else None
        # Only a lane that holds more than its share loses anything.
        is_over = context.backlog_bytes >= limit and lane.backlog_bytes >= limit / len(context.lanes)
        return "the backlog is at max_backlog" if is_over else None


def _without_words(entry: Entry, number: int, source: Source, info: Info) -> Step:
    """For the accounts, where there is nothing to carry out."""
    return Step(number, source, info.identifier, 0, entry.action, (), [])


@lru_cache(maxsize=512)
def _in_order(options: frozenset[str]) -> tuple[str, ...]:
    return tuple(sorted(options))


def _lane_name(entry: Entry, words: list[str]) -> str:
    if entry.action == "EXEC" or "close" in entry.options:
        kind = LaneKind.WAIT if "wait" in entry.options else LaneKind.EACH
        same = [entry.pattern.text, entry.arguments.text]
    else:  # entries with equal words share one decoder
        kind = LaneKind.DECODER
        same = [" ".join([*entry.option_words, *words])]
    return f"{kind}-{hashlib.sha256(json.dumps(same).encode()).hexdigest()[:24]}"


def _awaited_volume(planner: Planner, words: list[str], info: Info) -> str | None:
    key = parse_key(info.identifier)
    return planner.assembly_file_named(words, info) if key and key.kind is Kind.END else None
