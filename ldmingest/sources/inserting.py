"""Makes a product of a file, and hands it to the daemon or leaves it in the daemon's inbox. Everything here blocks.

It imports little, because the stand-in for pqinsert must start quickly.
"""

import contextlib
import hashlib
import os
import socket
import stat
import time
from enum import Enum, auto
from typing import BinaryIO, NamedTuple

from ..errors import Error
from ..ldm.metadata import pack_header
from ..ldm.product import LARGEST_PRODUCT, WIRE_TEXT, Info
from ..runtime.buffer import LONG, STEP, Data, joined, steps_of
from ..runtime.control_client import ControlClient, Folder, NotRunning
from ..runtime.openfile import OpenFile

#: In the state directory. A file there is named for its product's signature, and holds what `PIPE -metadata` writes.
INBOX = "inbox"
UNFINISHED = ".new"
_MAX_IDENTIFIER = 255
_PATIENCE_SECONDS = 60.0


class Why(Enum):
    DUPLICATE = auto()
    TOO_LARGE = auto()
    OF_NO_USE = auto()


class InsertRefusal(NamedTuple):
    why: Why
    reason: str


def read_data(path: str | None, max_size: int = LARGEST_PRODUCT) -> Data:
    """Of a file, or of standard input. Raises OSError, or ValueError if there is more than `max_size`."""
    with open(0 if path is None else path, "rb", closefd=path is not None) as file:
        data: Data = file.read(LONG + 1)
        if len(data) > LONG:
            data = _rest_too(file, data, max_size)
    if len(data) > max_size:
        raise ValueError(f"it is larger than the limit of {max_size:,} bytes")
    return data


def _rest_too(file: BinaryIO, start: Data, max_size: int) -> Data:
    found = os.fstat(file.fileno())
    if stat.S_ISREG(found.st_mode):
        offset = file.tell() - len(start)
        return OpenFile(os.dup(file.fileno())).stretch(offset, found.st_size - offset)
    import tempfile  # slow to import, and seldom needed

    with tempfile.TemporaryFile() as copy:
        copy.writelines(steps_of(start))
        while copy.tell() <= max_size and (step := file.read(STEP)):
            copy.write(step)
        copy.flush()
        return OpenFile(os.dup(copy.fileno())).stretch(0, copy.tell())


def describe_new(name: str, data: Data, feedtype: int, sequence: int, host: str, *, sign_identifier: bool) -> Info:
    """The info of a product that is made here and now. Raises ValueError for a name that cannot be an identifier.

    `host` is the name that an LDM site has given itself, or empty.
    """
    identifier = os.fsencode(name)
    if len(identifier) > _MAX_IDENTIFIER:
        raise ValueError(f"an identifier may have at most {_MAX_IDENTIFIER} bytes; give one with -p")
    signature = hashlib.md5(usedforsecurity=False)
    for step in steps_of(identifier if sign_identifier else data):
        signature.update(step)
    seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
    origin = os.fsencode(host or socket.gethostname()).decode(WIRE_TEXT)[:64]
    text = identifier.decode(WIRE_TEXT)
    return Info(seconds, microseconds, signature.digest(), origin, feedtype, sequence & 0xFFFFFFFF, text, len(data))


def hand_over(client: ControlClient, info: Info, data: Data) -> InsertRefusal | None:
    """It is safe only once the daemon has answered `confirm`. Raises Error if the daemon can take nothing."""
    answer = client.ask("insert", joined([pack_header(info), data]))
    if not answer["refusal"]:
        return None
    why = Why.DUPLICATE if answer["is_duplicate"] else Why.TOO_LARGE if answer.get("is_too_large") else Why.OF_NO_USE
    return InsertRefusal(why, answer["refusal"])


def insert_surely(state_dir: Folder, info: Info, data: Data) -> InsertRefusal | None:
    """Whether or not a daemon is running, the product is on disk afterwards. Raises OSError if it cannot be."""
    try:
        with contextlib.closing(ControlClient(state_dir, timeout=_PATIENCE_SECONDS)) as client:
            refusal = hand_over(client, info, data)
            if refusal is None:
                client.ask("confirm")
            return refusal
    except Error as error:  # if it has got in after all, the daemon finds the copy to be a duplicate
        was_down = isinstance(error, NotRunning)
    if not _leave_in_inbox(os.path.join(state_dir, INBOX), info, data):
        return InsertRefusal(Why.DUPLICATE, "a product with the same signature is waiting for the daemon")
    if was_down:  # it may have started since, and looked into its inbox already
        with contextlib.suppress(Error), contextlib.closing(ControlClient(state_dir, timeout=1.0)) as client:
            client.ask("inbox")
    return None


def make_inbox(inbox: str) -> None:
    """Those may write there who may use the control socket: the daemon's user and group."""
    if _make_folder(inbox):
        os.chmod(inbox, 0o770)


def make_state_dir(folder: str) -> None:
    """Before the daemon's first start. An insert does not make it, since its disk may only be unmounted."""
    if not os.path.isdir(os.path.dirname(folder)):
        make_state_dir(os.path.dirname(folder))
    _make_folder(folder)


def _make_folder(folder: str) -> bool:
    """False if it is there. What root makes goes to the owner of the folder above, so that the daemon can use it."""
    try:
        os.mkdir(folder)
    except FileExistsError:
        return False
    if os.geteuid() == 0:
        above = os.stat(os.path.dirname(folder))
        os.chown(folder, above.st_uid, above.st_gid, follow_symlinks=False)
    _sync_folder(os.path.dirname(folder))
    return True


def _leave_in_inbox(inbox: str, info: Info, data: Data) -> bool:
    """False if one with its signature is there."""
    make_inbox(inbox)
    path = os.path.join(inbox, info.signature.hex())
    unfinished = f"{path}.{os.urandom(4).hex()}{UNFINISHED}"
    try:
        with open(unfinished, "xb") as file:
            os.fchmod(file.fileno(), 0o644)
            file.writelines(steps_of(joined([pack_header(info), data])))
            file.flush()
            now = time.time_ns()
            os.utime(file.fileno(), ns=(now, now))  # it gives the order, and the kernel's own clock is too coarse
            os.fsync(file.fileno())
        os.link(unfinished, path)
    except FileExistsError:
        return False
    finally:
        with contextlib.suppress(OSError):
            os.unlink(unfinished)
    _sync_folder(inbox)
    return True


def _sync_folder(folder: str) -> None:
    opened = OpenFile(os.open(folder, os.O_RDONLY))
    os.fsync(opened.descriptor)
