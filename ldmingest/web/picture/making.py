"""From an order, or the bytes of a file, to a picture."""

import contextlib
import os

from ...errors import Error
from ...level2.keys import SITE
from ...level2.records import UNNAMED_SITE, parse_header
from ...level2.stations import is_simulated
from ...level2.wrapping import MAX_SIZE, Budget, TooLarge, Unwrapped, unwrap
from .drawing import draw_png
from .orders import NoPicture, Order, Picture, Reason
from .sweeps import SweepRadials, find_lowest_sweep
from .volume import LazyVolume

#: Twice what a turn of the antenna gives. A file with more is damaged, and could take any amount of memory.
_MAX_RADIALS = 1500


def fill_order(order: Order) -> Picture | NoPicture:
    try:
        with open(order.path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_SIZE:
                return NoPicture(Reason.UNREADABLE, "the file is far larger than any volume")
            data = file.read()
        unwrapped = Unwrapped(data) if order.records else unwrap(data)
        return make_picture(order, unwrapped.data, unwrapped.spent)
    except FileNotFoundError:
        return NoPicture(Reason.GONE, "the file is not there")
    except OSError as error:
        return NoPicture(Reason.UNREADABLE, f"the file cannot be read: {error.strerror}")
    except Error as error:
        return NoPicture(Reason.UNREADABLE, str(error))


def make_picture(order: Order, data: bytes, spent: int = 0) -> Picture | NoPicture:
    """`data` is the unwrapped content of the order's file, and its unwrapping took `spent` of the limit."""
    budget = Budget(spent or len(data))
    try:
        if order.records:
            volume = LazyVolume([memoryview(data)[offset : offset + size] for offset, size in order.records], budget)
        else:
            volume = LazyVolume.of_file(data, budget)
        sweep = find_lowest_sweep(
            volume, newest=order.newest, is_growing=order.is_growing, after=order.after_sweep, only=order.sweep
        )
    except TooLarge as error:
        return NoPicture(Reason.UNREADABLE, str(error))
    if sweep is None:
        return NoPicture(Reason.NO_SWEEP, "there is no sweep to draw")
    if len(sweep.radials) > _MAX_RADIALS:
        return NoPicture(Reason.UNREADABLE, f"sweep {sweep.number} has more radials than any radar makes")
    site = order.site or _site(data, order.path, sweep)
    return Picture(
        draw_png(sweep, site, order.size, simulated=order.simulated or is_simulated(site)),
        sweep.number,
        round(sweep.angle, 2),
        f"{sweep.time:%Y-%m-%dT%H:%M:%S}Z",
        has_holes=not sweep.is_whole,
        is_settled=sweep.is_whole and sweep.number in sweep.lowest,
        later=tuple(number for number in sweep.lowest if number > sweep.number),
        site=site,
    )


def _site(data: bytes, name: str, sweep: SweepRadials) -> str:
    with contextlib.suppress(Error):
        return parse_header(data, name).volume.site
    return sweep.radials[0].site if SITE.fullmatch(sweep.radials[0].site) else UNNAMED_SITE
