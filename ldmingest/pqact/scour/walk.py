"""One pass over one directory of a scour.conf. It blocks, so it runs in a thread.

Each folder is opened relative to its parent and without following links. So even a folder that is
swapped for a link during the pass cannot lead out of the tree.
"""

import contextlib
import errno
import os
import stat
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...errors import describe
from ...ldm.posix import fits_glob
from .conf import Rule, ScourConf

_OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC
_DEFAULT_STATE_NAME = ".ldmingest"  # another daemon's is as precious as ours
_DEEPEST = 100
_WORK_SECONDS = 0.01
_REST_PER_WORK = 3
_LONGEST_REST = 1.0


@dataclass(slots=True)
class Tally:
    examined: int = 0
    removed: int = 0
    removed_bytes: int = 0
    failures: int = 0
    first_failure: str | None = None
    is_missing: bool = False
    is_protected: bool = False
    #: It is protected only because it lies below this excluded directory.
    excluded_above: Path | None = None


def how_to_obey(rule: Rule) -> str:
    """For a line below an excluded directory."""
    return f"set obey_below_excluded = true under [scour] to have {rule.directory} cleaned, as LDM does"


class _Stopped(Exception):
    pass


class Pass:
    def __init__(
        self,
        rule: Rule,
        conf: ScourConf,
        age_of: Callable[[float], float],
        preview: Callable[[str], None] | None = None,
    ) -> None:
        """`age_of` gives the age of a timestamp. With `preview`, paths go there and nothing is removed."""
        self.tally = Tally()
        self.stopped = threading.Event()
        self._rule = rule
        self._conf = conf
        self._age_of = age_of
        self._preview = preview
        self._glob = os.fsencode(rule.glob)
        self._protected: list[os.stat_result] = []
        self._top = ""
        self._rested_at = 0.0

    def run(self) -> None:
        self._rested_at = time.monotonic()
        self._top = os.path.realpath(self._rule.directory)
        try:
            top = Path(self._top)
            self._protected = [found for path in self._conf.state_dirs if (found := _status(path))]
            is_in_state = any(self._is_protected(path.name, os.stat(path)) for path in (top, *top.parents))
            self._protected += [found for path in self._conf.excluded_now() if (found := _status(path))]
            above = next((path for path in top.parents if self._is_protected(path.name, os.stat(path))), None)
            if is_in_state or self._is_protected(top.name, os.stat(top)):
                self.tally.is_protected = True
            elif above and not self._conf.settings.obey_below_excluded:
                self.tally.is_protected = True
                self.tally.excluded_above = above
            else:
                self._scour_folder(os.open(self._top, _OPEN_FOLDER), str(self._rule.directory), 0)
        except FileNotFoundError:
            self.tally.is_missing = True
        except OSError as error:
            self._fail(error, error.filename or self._top)
        except _Stopped:
            pass

    def _is_protected(self, name: str, status: os.stat_result) -> bool:
        return name == _DEFAULT_STATE_NAME or any(os.path.samestat(status, other) for other in self._protected)

    def _scour_folder(self, folder: int, path: str, depth: int) -> None:
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    self._pace()
                    try:
                        self._scour_entry(entry, folder, f"{path}/{entry.name}", depth)
                    except FileNotFoundError:
                        continue  # its owner has moved it meanwhile
                    except OSError as error:
                        self._fail(error, f"{path}/{entry.name}")
        finally:
            os.close(folder)

    def _scour_entry(self, entry: "os.DirEntry[str]", folder: int, path: str, depth: int) -> None:
        is_folder = entry.is_dir(follow_symlinks=False)
        if not is_folder and not fits_glob(self._glob, os.fsencode(entry.name)):
            return
        status = entry.stat(follow_symlinks=False)
        is_old = self._age_of(status.st_mtime) >= self._rule.max_age
        if is_folder and not self._is_protected(entry.name, status):
            if depth >= _DEEPEST:
                raise OSError(errno.ELOOP, "Folders are nested too deeply")
            self._scour_folder(os.open(entry.name, _OPEN_FOLDER | os.O_NOFOLLOW, dir_fd=folder), path, depth + 1)
            # Only one that was old before this pass: a program may be about to write into a new one.
            if is_old and self._conf.settings.remove_empty_directories and not self._preview:
                with contextlib.suppress(OSError):
                    os.rmdir(entry.name, dir_fd=folder)
        elif is_old and (stat.S_ISREG(status.st_mode) or (entry.is_symlink() and self._is_left_over(path))):
            if self._preview:
                self._preview(path)
            else:
                os.unlink(entry.name, dir_fd=folder)
            self.tally.removed += 1
            self.tally.removed_bytes += status.st_size

    def _is_left_over(self, link: str) -> bool:
        """A link to a file of this tree that is gone. One that leads elsewhere may wait for a disk to be mounted."""
        return Path(os.path.realpath(link)).is_relative_to(self._top) and _status(Path(link)) is None

    def _pace(self) -> None:
        """Rests in proportion to the work, so a slow or busy disk is left alone the more."""
        self.tally.examined += 1
        worked = time.monotonic() - self._rested_at
        if worked >= _WORK_SECONDS and not self._preview:
            self.stopped.wait(min(worked * _REST_PER_WORK, _LONGEST_REST))
            self._rested_at = time.monotonic()
        if self.stopped.is_set():
            raise _Stopped

    def _fail(self, error: OSError, path: str) -> None:
        self.tally.failures += 1
        self.tally.first_failure = self.tally.first_failure or f"{error.strerror or describe(error)}: {path}"


def _status(path: Path) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
