"""A machine's two clocks, which move only when told."""

from ldmingest.runtime.clock import Clock

DAY = 86_400.0


class Machine:
    def __init__(self, start=1_800_000_000.0):
        #: What a clock that is always right would read.
        self.true_time = start
        #: How far the wall clock is ahead of that.
        self.error = 0.0
        self._booted = start - 100
        self._boots = 1

    def wall(self):
        return self.true_time + self.error

    def wait(self, seconds):
        self.true_time += seconds

    def reboot(self, off_for):
        self.true_time += off_for
        self._booted = self.true_time
        self._boots += 1

    def clock(self, saved=None):
        """That of a new process."""
        clock = Clock(self.wall, lambda: self.true_time - self._booted, lambda: f"boot {self._boots}")
        if saved:
            clock.restore(saved)
        return clock
