"""`hand-back`: undoes a take-over, so that LDM goes on where the daemon has stopped."""

import contextlib
import time
from argparse import ArgumentParser, Namespace

from ...config.requests import requests_for
from ...config.sections import Upstream
from ...errors import Error
from ...ldm.product import Info, Product
from ...pqact.run.rules import TableRules, load_tables
from ...runtime.buffer import in_memory
from ...runtime.units import say_count
from ...sources.ldm.requests import resume_name
from ...store.ledger.pqact import saved_tables
from ...store.state import State, StateInUse
from ...store.takeover import Takeover, TakeoverStage, change_mark, require_whole_takeover
from ..queued import QueueReader
from .finishing import Unfinished, finish_tables
from .places import now, write_request_place
from .switch import Switch, add_switch_flags, say, warn
from .volume_files import served_files, write_out_open_volumes

#: LDM tells products apart by the microsecond in which they went into its queue.
_TICK_SECONDS = 0.002


def add_hand_back_flags(parser: ArgumentParser) -> None:
    add_switch_flags(parser)


def hand_back(arguments: Namespace) -> None:
    switch = Switch(arguments)
    require_whole_takeover(switch.config.state_path)
    QueueReader(switch.config)  # a wrong state directory must not pass for one that has nothing to hand back
    record = switch.record
    if record and record.stage is TakeoverStage.HANDED_BACK and switch.has_ldm_run_since(record):
        raise Error("LDM has had its place back, and has run since", "just start it")
    switch.require_same_queue()
    for table in switch.tables:
        if record is None and not switch.ours_for(table):
            cause = f"this configuration has not taken LDM's place: it does not run {table.file}"
            raise Error(cause, "nothing was changed; is it that of a trial?")
    _lock(switch).close()
    tables = [rules for rules in load_tables(switch.config) if rules.settings in map(switch.ours_for, switch.tables)]
    switch.wait_for_decoders(tables)
    if record and (count := switch.bring_later_products()):
        say(f"brought over {say_count(count, 'product')} that LDM's queue got after the take-over")
    try:
        finish_tables(switch.config)
    except Unfinished as error:
        raise Error(f"the tables are not finished: {error}", "nothing has been handed back; run this again") from None
    with contextlib.closing(_lock(switch)) as state:
        _hand_back(switch, state, tables)
    say("LDM has its place back; put its own programs back with `ldmingest ldm-tools --restore`, and start it")


def _lock(switch: Switch) -> State:
    try:
        return switch.open_state()
    except StateInUse as error:
        raise Error(error.cause, "stop it first") from None


def _hand_back(switch: Switch, state: State, tables: list[TableRules]) -> None:
    ldm = switch.ldm
    record = switch.record or Takeover(TakeoverStage.DONE, str(ldm.site.conf), str(ldm.queue), switch.command)
    reader = QueueReader(switch.config)
    queue = reader.queue
    with state.store.ledger.database.write() as transaction:
        # Beyond this lies what decoders have inserted while the tables were being finished.
        acted_until = min((row.position for row in saved_tables(transaction)), default=queue.end)
    began = now()
    reached = None
    handed: list[Info] = []
    room = ldm.queue.stat().st_size
    with ldm.taking_products() as client:

        def note_time() -> int:
            client.confirm()
            time.sleep(_TICK_SECONDS)
            noted = now()
            time.sleep(_TICK_SECONDS)
            return noted

        for batch in reader.batches(max(queue.start, record.position) if record.queue == queue.identity else 0):
            for entry, data in reader.with_data(batch):
                if reached is None and entry.seq >= acted_until:
                    reached = note_time()
                if entry.info.size >= room:
                    warn(f"{entry.info.identifier} is too large for LDM's queue, and is left out")
                    continue
                client.push(Product(entry.info, in_memory(data)))
                handed.append(entry.info)
        ended = note_time()
    reached = reached or ended
    if count := write_out_open_volumes(state.store, served_files(tables, handed)):
        say(f"wrote out {say_count(count, 'open volume')}, for LDM's FILE entry to go on with")
    mark = change_mark(ldm.queue) or ""
    switch.save(record._replace(stage=TakeoverStage.HANDED_BACK, copied_until=reached, queue_mark=mark))
    switch.set_table_places(reached)
    say(f"gave LDM's queue {say_count(sum(1 for _ in ldm.listing(began)), 'product')} that it had not had")
    for table in switch.tables:
        if table.file in switch.tables_with_offset:
            warn(f"{table.file}: take -o out of its EXEC line for the next start, or pqact repeats that many seconds")
        elif switch.ours_for(table):
            say(f"{table.file}: goes on after the last product that ldmingest acted on")
        else:
            warn(f"{table.file} was not in the configuration; it goes on with the next product that comes")
    for request in switch.requests:
        if signature := _last_signature(state, request):
            write_request_place(ldm.site.home, request, _stand_in_for(signature, request))
            say(f"{request.name}: goes on after the last product that ldmingest had of it")
        else:
            warn(f"{request.name}: ldmingest has no place in just this request, so LDM goes on from its own")


def _last_signature(state: State, request: Upstream) -> bytes | None:
    """Only a connection that asked for the very same has had all that came before its last product."""
    (whole,) = requests_for(request, ())
    point = state.store.ledger.resume_point(resume_name(request, whole))
    return point and point.position


def _stand_in_for(signature: bytes, request: Upstream) -> Info:
    """LDM uses only the signature, and the product itself may have been a duplicate that was never stored."""
    return Info(int(time.time()), 0, signature, "ldmingest", request.feed, 0, "unknown", 0)
