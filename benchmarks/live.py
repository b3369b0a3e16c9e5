"""What a site pays nearly all the time: the national feed at its own pace, and a link on which nothing comes."""

import argparse
import contextlib
import itertools
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from . import unidata
from .compare import wait_until_whole
from .goals import judge
from .group import unwind_on_signals
from .receivers import BARE, LDM, OURS, QUEUED, SYNCING, UNSYNCED, Running, running
from .workload import Item, Volume, model_volumes, scanning

_SETTLE_SECONDS = 15
_KEEP_ALIVE_SECONDS = 30
_ETHERNET_SEGMENT = 1448


def shares_of_a_core(receivers: Mapping[str, Running], work: Callable[[], None]) -> dict[str, float]:
    """In percent, while the work lasts."""
    before = {name: receiver.group.cpu_seconds() for name, receiver in receivers.items()}
    began = time.monotonic()
    work()
    seconds = time.monotonic() - began
    return {name: 100 * (each.group.cpu_seconds() - before[name]) / seconds for name, each in receivers.items()}


def send_at_pace(receivers: Mapping[str, Running], items: list[Item], rate: float) -> None:
    """Each record goes to the receivers in turn, so that all of them meet the same machine."""
    turns = [(each.feed, item) for item in items for each in receivers.values()]
    began = time.monotonic()
    for count, (feed, item) in enumerate(turns, 1):
        time.sleep(max(0.0, began + count / rate / len(receivers) - time.monotonic()))
        feed.send(feed.render([item]))


def stay_silent(receivers: Mapping[str, Running], seconds: int) -> None:
    """But for the calls by which an idle LDM shows that it is there."""
    for second in range(seconds):
        for feed, _, _ in receivers.values() if second % _KEEP_ALIVE_SECONDS == 0 else ():
            feed.keep_alive()
        time.sleep(1)


def make_feed(models: list[list[bytes]], radars: int, count: int) -> tuple[list[Item], list[Item], list[Volume]]:
    """The records that bring each radar to its own point of a volume, the next `count`, and the volumes they end."""
    scans = [scanning(radar, models[radar % len(models)]) for radar in range(radars)]
    lengths = [len(models[radar % len(models)]) for radar in range(radars)]
    before = [pair for n, scan in enumerate(scans) for pair in itertools.islice(scan, lengths[n] + 1)]
    live = [next(scan) for scan in itertools.islice(itertools.cycle(scans), count)]
    ended = [volume for item, volume in before + live if item.key.number == len(volume.records)]
    return [item for item, _ in before], [item for item, _ in live], ended


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real Level II volumes (default: generated ones)")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 12 GB (default: here)")
    parser.add_argument("--radars", type=int, default=205)
    parser.add_argument("--rate", type=int, default=30, help="records a second")
    parser.add_argument("--seconds", type=int, default=120, help="for the feed, and again for the silence")
    parser.add_argument("--megabits", type=float, help="send as a link of this speed; set tcp_tso_rtt_log to 0")
    arguments = parser.parse_args()
    segment = _ETHERNET_SEGMENT if arguments.megabits else 0
    models = model_volumes(arguments.volumes)
    before, live, ended = make_feed(models, arguments.radars, arguments.rate * arguments.seconds)
    size = sum(len(item.data) for item in before)
    names = [BARE, SYNCING, *([LDM] if unidata.installed() else []), OURS, QUEUED, UNSYNCED]

    with contextlib.ExitStack() as stack:
        receivers = {name: stack.enter_context(running(name, arguments.folder, size, segment)) for name in names}
        time.sleep(_SETTLE_SECONDS)
        idle = shares_of_a_core(receivers, lambda: stay_silent(receivers, arguments.seconds))
        for feed, _, _ in receivers.values():
            feed.send(feed.render(before))
        time.sleep(_SETTLE_SECONDS)
        os.sync()
        for feed, _, _ in receivers.values() if arguments.megabits else ():
            feed.limit_speed(arguments.megabits)
        busy = shares_of_a_core(receivers, lambda: send_at_pace(receivers, live, arguments.rate))
        for _, group, data in receivers.values():
            group.wake()
            for volume in ended:
                wait_until_whole(data / volume.name, volume.size, 0.01)
                volume.verify(data)

    print(f"{arguments.radars} radars, {arguments.rate} records a second, {arguments.seconds} s; % of one core\n")
    print(f"{'receiver':24} {'feed':>6} {'silence':>8}")
    for name in names:
        print(f"{name:24} {busy[name]:6.2f} {idle[name]:8.3f}")
    print()
    for name, goal in ((OURS, 1.0), (QUEUED, 1.25)):
        judge(f"{name}: % of a core in silence", idle[name], at_most=0.1)
        if LDM in busy:
            judge(f"{name}: CPU / LDM's", busy[name] / busy[LDM], at_most=goal)
    print("every file was compared with what was sent")


if __name__ == "__main__":
    unwind_on_signals()
    main()
