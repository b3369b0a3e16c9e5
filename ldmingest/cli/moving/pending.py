"""What each of LDM's tables had still to do when LDM stopped."""

import contextlib
import itertools
from typing import NamedTuple

from ...config.sections import Pqact
from ...errors import Error
from ...ldm.product import VIA
from ...pqact.run.rules import TableRules
from ...runtime.units import say_count
from .places import TablePlace, read_request_place, read_table_place, state_file
from .switch import Switch, warn

#: The programs of an LDM end within so many microseconds of each other, unless pqact is the later.
_ENDING = 5_000_000


class Pending(NamedTuple):
    #: The signature of the first product that the table had not reached, and how many from there on it acts on.
    first: bytes | None = None
    count_matched: int = 0


class PendingWork:
    def __init__(self, switch: Switch, if_unsure: str | None) -> None:
        self._ldm = ldm = switch.ldm
        self._files = [table.file for table in switch.tables]
        requests = filter(None, (read_request_place(ldm.site.home, request) for request in switch.requests))
        self._requests_ended = max((int(place.ended * 1e6) for place in requests), default=0)
        self._if_unsure = if_unsure

    def of(self, table: Pqact, rules: TableRules) -> Pending:
        """Raises Error if it cannot be told, and the operator has not said what to do then."""
        place = read_table_place(table.file)
        first = None
        count = 0
        for info in self._ldm.listing(place.reached if place else 0):
            first = first or info.signature
            if rules.selects(info) and rules.conf.matches(info):
                count += 1
        if not count:
            return Pending()
        is_anothers = place is not None and self._is_anothers(place, table, rules)
        if self._if_unsure == "act" or (place and not is_anothers and not self._has_ldm_run_after(place.saved)):
            return Pending(first, count)
        if self._if_unsure == "skip":
            warn(f"{table.file}: {say_count(count, 'product')} taken for done, as --if-unsure says")
            return Pending()
        saved_in = state_file(table.file).name
        why = f"another pqact has written over {saved_in}" if is_anothers else f"its pqact did not write {saved_in}"
        raise Error(
            f"it cannot be told how far {table.file} has got: {why} when LDM stopped, "
            f"and {say_count(count, 'product')} may or may not have been acted on",
            "nothing was changed. Add --if-unsure act, which may repeat them, or --if-unsure skip, which may miss "
            "some. A pqact that has seen no product saves nothing, and for that, act is right",
        )

    def _is_anothers(self, place: TablePlace, table: Pqact, rules: TableRules) -> bool:
        """Of the pqacts that share a file, the one that saved the place is one that takes the product there."""
        if self._files.count(table.file) == 1:
            return False
        with contextlib.closing(self._ldm.listing(place.reached - 1)) as from_there:
            return not any(map(rules.selects, itertools.islice(from_there, 1)))

    def _has_ldm_run_after(self, saved: int) -> bool:
        """What is inserted locally shows nothing, since cron goes on with that after a stop."""
        later = saved + _ENDING
        return self._requests_ended > later or any(
            self._ldm.has_crashed or VIA in info.origin for info in self._ldm.listing(later)
        )
