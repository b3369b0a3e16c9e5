"""Slow syncs and a wall clock that steps, which `startup/sitecustomize.py` brings into a daemon."""


class Faults:
    """Start the daemon with `env=faults.env`. A fault can be changed while it runs."""

    def __init__(self, folder):
        self._folder = folder / "faults"
        self._folder.mkdir()
        self.env = {"TESTS_FAULTS": str(self._folder)}

    def set(self, **faults):
        """`sync_seconds` or `clock_error`."""
        for name, value in faults.items():
            (self._folder / "next").write_text(str(value))
            (self._folder / "next").rename(self._folder / name)
