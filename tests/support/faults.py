"""Faults for a daemon's process: slow syncs, and a wall clock that steps."""

import os

_MODULE = """
import os, time
from pathlib import Path

def setting(name):
    try:
        return float(Path(__file__).with_name(name).read_text())
    except FileNotFoundError:
        return 0.0

def slowly(sync):
    def slow_sync(descriptor):
        time.sleep(setting("sync_seconds"))
        sync(descriptor)
    return slow_sync

os.fsync, os.fdatasync = slowly(os.fsync), slowly(os.fdatasync)
true_time = time.time
time.time = lambda: true_time() + setting("clock_error")
"""


class Faults:
    """Start the daemon with `env=faults.env`. A fault can be changed while it runs."""

    def __init__(self, folder):
        self._folder = folder / "faults"
        self._folder.mkdir()
        (self._folder / "sitecustomize.py").write_text(_MODULE)
        self.env = {"PYTHONPATH": os.pathsep.join(filter(None, [str(self._folder), os.environ.get("PYTHONPATH")]))}

    def set(self, **faults):
        """`sync_seconds` or `clock_error`."""
        for name, value in faults.items():
            (self._folder / "next").write_text(str(value))
            (self._folder / "next").rename(self._folder / name)
