"""Which sweeps are announced, and when."""

from ldmingest.ingest.sweeps import SweepWatch
from ldmingest.level2.assembly.index import RecordIndex
from ldmingest.level2.assembly.volume import Stage, WorkingVolume
from ldmingest.level2.keys import VolumeId
from ldmingest.level2.messages import Contents, PlannedCut, Run
from ldmingest.outputs.line import Line
from ldmingest.store.events import EventFilter, EventKind, SweepEvent

VOLUME = VolumeId("KTLX", "20260101154351", 154)


class Scanning:
    """Each sweep has one record."""

    def __init__(self, *angles):
        self.angles = angles
        self.watch = SweepWatch()
        self.watch.ask(self, [EventFilter()])
        self.volume = WorkingVolume(VOLUME, "", "V06", "name", Stage.OPEN, RecordIndex())

    def send(self, *numbers):
        events = []
        for number in numbers:
            contents = Contents(pattern=212, cuts=[PlannedCut(angle, 1, 120) for angle in self.angles])
            if number > 1:
                contents = Contents(runs=[Run(number - 1, 1, 1.0, 2.0, ("REF",), self.angles[number - 2], 120, 120)])
            self.volume.index.add(number, 10, number)
            events += self.watch.note(self.volume, number, contents)
        return events

    def at(self, now):
        ticked = self.watch.tick([self.volume], now, 5.0) if now >= self.watch.due else []
        return [event for _, events in ticked for event in events]


def labels(events):
    return [(event.sweep, event.is_repeat) for event in events if event.is_lowest]


def test_each_hole_is_waited_for_from_when_it_was_seen():
    scanning = Scanning(0.5, 1.0, 2.0, 3.0, 4.0)
    assert scanning.send(1, 3) == scanning.at(0) == scanning.send(5, 6) == scanning.at(1) == scanning.at(4.9) == []
    assert [[event.sweep for event in scanning.at(now)] for now in (5, 6)] == [[2], [4, 5]]


def test_only_a_return_to_an_earlier_angle_is_a_repeat():
    assert labels(Scanning(0.6, 0.3, 0.4, 1.0, 0.3, 0.3).send(*range(1, 8))) == [(2, False), (5, True), (6, True)]


def test_without_a_scan_pattern_the_lowest_is_the_one_that_the_antenna_comes_back_to():
    for angles in ((-0.2, -0.2, 0.5, 0.5, 0.9, -0.2), (0.8, 0.8, 1.3, 1.3, 1.8, 0.8)):
        scanning = Scanning(*angles)
        scanning.send(4, 5, 6, 7)
        assert labels(scanning.at(0) + scanning.at(5)) == [(6, True)]


def test_newest_never_goes_back_in_time_and_counts_what_it_passes():
    def add(sequence, stamp, sweep):
        event = SweepEvent(EventKind.SWEEP, VOLUME._replace(stamp=stamp), "V06", "name", sweep=sweep)
        return line.add(sequence, event, only_newest=True)

    line = Line()
    add(1, "20260101155000", 1)
    line.take(by_turns=True)
    assert (add(2, "20260101154351", 5)[0], bool(line)) == (2, False)
    add(3, "20260101155000", 2)
    assert line.take(by_turns=True)[1].passed == 1
