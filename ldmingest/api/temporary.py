"""A temporary file that lasts as long as something claims it, in this process or in one that it was pickled for."""

import contextlib
import os
import secrets
import shutil
import tempfile
import weakref
from pathlib import Path

_CLAIMS = ".claims"


class Claim:
    """Each is an empty file beside the one that it keeps. The last to go takes the folder with it."""

    def __init__(self, path: Path, token: str | None = None) -> None:
        """`token` is that of a claim that was made for us when this was pickled."""
        self.path = path
        claims = path.parent / _CLAIMS
        own = claims / secrets.token_hex(8)
        with contextlib.suppress(FileNotFoundError):  # a pickle that was kept may outlive the file
            own.touch()
            if token:
                (claims / token).unlink()
        weakref.finalize(self, _release, own, os.getpid())

    @classmethod
    def take(cls, file: Path) -> "Claim":
        """Move it to a folder of its own."""
        folder = Path(tempfile.mkdtemp(prefix="ldmingest-"))
        (folder / _CLAIMS).mkdir()
        claim = cls(folder / file.name)
        shutil.move(file, claim.path)
        return claim

    def __reduce__(self) -> tuple[object, ...]:
        """A worker process drops its result once that is pickled, before the other side has it."""
        token = secrets.token_hex(8)
        with contextlib.suppress(FileNotFoundError):
            (self.path.parent / _CLAIMS / token).touch()
        return Claim, (self.path, token)


def _release(claim: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child has a copy of the claim, and not one of its own
        with contextlib.suppress(OSError):
            claim.unlink()
            claim.parent.rmdir()
            shutil.rmtree(claim.parents[1])
