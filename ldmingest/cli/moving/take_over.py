"""`take-over`: finishes the work of an LDM that has stopped, and takes its place.

1. LDM's queue is copied into ours, so that we know its duplicates and can feed its downstreams from where they were.
2. Each table and each request is given the place that LDM's had reached.
3. The tables are finished, by the daemon's own pqact. That is safe to interrupt, which LDM's is not.
4. Whatever LDM's queue has been given meanwhile is brought over. A second run does only this.
"""

import contextlib
import json
import math
import os
import shutil
import time
from argparse import ArgumentParser, Namespace
from dataclasses import replace

from ...config.guest import tables_to_save
from ...config.sections import Pqact
from ...config.settings import Config, name_in_record
from ...errors import Error
from ...pqact.run.rules import load_tables
from ...runtime.units import say_count, say_duration, say_size
from ...store.ledger.pqact import SavedTable, count_jobs, saved_tables
from ...store.queue import FOLDER, ProductQueue
from ...store.state import State, StateInUse
from ...store.takeover import Takeover, TakeoverStage, change_mark
from .copying import SET_ASIDE, QueueCopy, resume_points, room_for
from .finishing import Unfinished, finish_tables
from .pending import Pending, PendingWork
from .places import now, read_table_place, shared_state_warnings
from .switch import Switch, add_switch_flags, say, warn, with_tables
from .volume_files import served_files

#: Decoders that insert with LDM's own pqinsert may give the tables more work, and that may give more.
_MOST_PASSES = 5


def add_take_over_flags(parser: ArgumentParser) -> None:
    add_switch_flags(parser)
    parser.add_argument(
        "--if-unsure",
        choices=("act", "skip"),
        help="what to do with products that a pqact may or may not have acted on, as after a crash",
    )


def take_over(arguments: Namespace) -> None:
    _TakeOver(Switch(arguments), arguments.if_unsure).run()


class _TakeOver:
    def __init__(self, switch: Switch, if_unsure: str | None) -> None:
        self._switch = switch
        self._if_unsure = if_unsure
        #: LDM's tables that the configuration does not have. They are finished all the same.
        self._retiring = [table for table in switch.tables if switch.ours_for(table) is None]
        self._config = with_tables(switch.config, self._retiring)
        self._rules = dict(
            zip(self._config.pqact, load_tables(replace(self._config, left_to_pqact=frozenset())), strict=True)
        )

    def run(self) -> None:
        switch = self._switch
        try:
            state = switch.open_state()
        except StateInUse as error:
            if not (switch.record and switch.record.stage is TakeoverStage.DONE):
                raise Error(
                    error.cause, "stop it, if it is the trial; the take-over comes before the first start"
                ) from None
            return self._bring_to_running_daemon()
        with contextlib.closing(state):
            if self._is_new(state):
                self._copy(state)
            else:
                switch.require_same_queue()
                say("LDM has been taken over already")
            unfinished = self._unfinished(state)
        self._finish(unfinished)
        say("ldmingest has taken LDM's place; start it now")
        return None

    def _bring_to_running_daemon(self) -> None:
        self._switch.require_same_queue()
        count = self._switch.bring_later_products()
        say(f"LDM has been taken over already; gave the daemon {say_count(count, 'product')} that its queue got since")

    def _saved(self, state: State) -> dict[Pqact, tuple[SavedTable, int]]:
        """The ledger's row for each table that has one, and its number of unfinished jobs."""
        found = {}
        with state.store.ledger.database.write() as transaction:
            for row in saved_tables(transaction):
                described = json.loads(row.description)
                its = (*map(os.path.realpath, (described["file"], described["directory"])), described["filter"])
                for table, rules in self._rules.items():
                    if its == (*map(os.path.realpath, (table.file, rules.directory)), f"{table.feed} {table.pattern}"):
                        found[table] = row, count_jobs(transaction, row.id)
        return found

    def _place_of_ldm(self, table: Pqact) -> Pqact | None:
        """LDM's table that this one carries on."""
        switch = self._switch
        return next((theirs for theirs in switch.tables if table in (theirs, switch.ours_for(theirs))), None)

    def _is_new(self, state: State) -> bool:
        """Whether LDM, and not the daemon, was the last to run the tables."""
        switch = self._switch
        record = switch.record
        if record and record.stage is TakeoverStage.COPYING:
            return True
        is_ours = record is not None and record.stage is not TakeoverStage.HANDED_BACK
        if record and is_ours and not switch.has_ldm_run_since(record):
            return False
        queue = ProductQueue.look(state.store.in_state(FOLDER))
        places = filter(None, (read_table_place(table.file) for table in switch.tables))
        ldm_stopped = max((place.saved / 1e6 for place in places), default=switch.ldm.queue.stat().st_mtime)
        if queue is None or queue.inserted_since_now(ldm_stopped) == queue.end:
            return True
        if not is_ours and any(map(self._place_of_ldm, self._saved(state))):
            raise Error(
                f"the daemon of {state.store.state_dir} has run LDM's tables since LDM stopped, so it is too late",
                "nothing was changed; a take-over comes before the first start",
            )
        return not is_ours

    def _copy(self, state: State) -> None:
        switch = self._switch
        ldm = switch.ldm
        own_work = {table: saved for table, saved in self._saved(state).items() if not self._place_of_ldm(table)}
        for table, (_, jobs) in own_work.items():
            if jobs:
                raise Error(f"{table.file} has unfinished work in this state directory", "let its daemon finish first")
        tables = [rules for table, rules in self._rules.items() if self._place_of_ldm(table)]
        switch.wait_for_decoders(tables)
        began = now()
        mark = change_mark(ldm.queue) or ""
        held = list(ldm.listing())
        pending = self._pending()
        served = served_files(tables, held)
        left = sorted(set(map(name_in_record, served)))
        record = Takeover(TakeoverStage.COPYING, str(ldm.site.conf), str(ldm.queue), switch.command, left_to_pqact=left)
        if not (switch.record and switch.record.stage is TakeoverStage.COPYING):
            _remove_spent_queue(state)
        switch.keep_table_places()
        switch.save(record)
        copy = QueueCopy(state.store, max(self._config.queue.max_size or 0, room_for(held)))
        copy.copy(ldm)
        queue = copy.queue
        places = []
        for table, rules in self._rules.items():
            if (first := pending.get(table, Pending()).first) is not None:
                places.append((rules, copy.positions.get(first, queue.start)))
            elif table in own_work:
                places.append((rules, copy.position_after_own_work(own_work[table][0].position)))
            elif table not in self._retiring:
                places.append((rules, queue.end))
        points = resume_points(switch.config, ldm, held)
        copy.save_places(places, {name: point for each in points.values() for name, point in each.items()})
        state.save_settings(tables_to_save(switch.config))
        is_retiring = any(rules.settings in self._retiring for rules, _ in places)
        has_no_room = queue.usage().used > (switch.config.queue.max_size or math.inf)
        switch.save(
            record._replace(
                stage=TakeoverStage.FINISHING if is_retiring or has_no_room else TakeoverStage.DONE,
                copied_until=began,
                last_signature=copy.last.signature.hex() if copy.last else "",
                queue_mark=mark,
                queue=queue.identity,
                position=queue.end,
            )
        )
        copy.tidy()
        size = say_size(sum(info.size for info in held))
        say(f"copied LDM's queue {ldm.queue}: {say_count(len(copy.positions), 'product')}, {size}")
        for table, work in pending.items():
            said = f"{say_count(work.count_matched, 'product')} still to act on" if work.first else "nothing left to do"
            say(
                f"{table.file}: {said}"
                + "; it is not in the configuration, so it ends there" * (table in self._retiring)
            )
        for upstream in switch.config.upstream:
            heard = max((point.heard for point in points.get(upstream, {}).values()), default=None)
            backlog = say_duration(upstream.backlog)
            how = f"LDM has had nothing of it, so it is asked for the last {backlog}"
            say(f"{upstream.name}: {how if heard is None else 'goes on after the last product that LDM had of it'}")
            if heard and time.time() - heard > upstream.backlog:
                warn(f"{upstream.name}: LDM stopped over {backlog} ago, and no more is asked for; see backlog")

    def _pending(self) -> dict[Pqact, Pending]:
        switch = self._switch
        for warning in shared_state_warnings([table.file for table in switch.tables]):
            warn(warning)
        work = PendingWork(switch, self._if_unsure)
        pairs = ((table, rules, self._place_of_ldm(table)) for table, rules in self._rules.items())
        return {table: work.of(theirs, rules) for table, rules, theirs in pairs if theirs}

    def _unfinished(self, state: State) -> list[Pqact]:
        """The tables that have yet to deal with some of the products that were copied."""
        record = self._switch.record
        assert record is not None
        saved = self._saved(state).items()
        return [
            table
            for table, (row, jobs) in saved
            if jobs or (row.queue == record.queue and row.position < record.position)
        ]

    def _finish(self, unfinished: list[Pqact]) -> None:
        switch = self._switch
        retiring = [table for table in self._retiring if table in unfinished]
        try:
            if unfinished:
                self._finish_tables(retiring)
            self._note_done()
            for _ in range(_MOST_PASSES):
                if not (count := switch.bring_later_products()):
                    break
                say(f"brought over {say_count(count, 'product')} that LDM's queue got later")
                self._finish_tables([])
        except Unfinished as error:
            has_to_be_repeated = switch.record and switch.record.stage is TakeoverStage.FINISHING
            cure = "run this again" + ("" if has_to_be_repeated else ", or start the daemon, which does the rest")
            raise Error(f"the tables are not finished: {error}", f"nothing is lost; {cure}") from None
        if unfinished:
            say("finished the tables")
        assert switch.record is not None
        try:
            switch.set_table_places(switch.record.copied_until)
        except OSError as error:
            warn(f"if LDM is started again, it repeats that work: {error.strerror}: {error.filename}")

    def _finish_tables(self, retiring: list[Pqact]) -> None:
        switch = self._switch
        assert switch.record is not None
        finish_tables(_keeping_all(with_tables(switch.config, retiring)), retiring, switch.record.position)

    def _note_done(self) -> None:
        record = self._switch.record
        assert record is not None
        self._switch.save(record._replace(stage=TakeoverStage.DONE, command=self._switch.command))


def _remove_spent_queue(state: State) -> None:
    """That of an earlier take-over, which was cut short just before its end."""
    shutil.rmtree(state.store.in_state(SET_ASIDE), ignore_errors=True)


def _keeping_all(config: Config) -> Config:
    """The copy may be larger than the queue is to be. It must not shrink before the tables have had it."""
    queue = ProductQueue.look(str(config.state_path / FOLDER))
    size = (queue.usage().reserved if queue else 0) + (64 << 20)
    return replace(config, queue=replace(config.queue, max_size=max(config.queue.max_size or 0, size)))
