"""The stand-in for pqinsert. Decoders run it for each product, so it imports little."""

import sys
from enum import IntEnum

from ...errors import ConfigError, Error, describe
from ...ldm.feedtypes import parse_feedtype
from ...sources.inserting import Why, describe_new, insert_surely, read_data
from .ldmlog import Flags, LdmLog, parse_flags, product_line, whole_number
from .target import Target

_USAGE = """\
usage: pqinsert [-i] [-v|-x] [-f FEED] [-p ID] [-s SEQUENCE] [-l LOG] [-q QUEUE] [-r] [-n SIZE] [FILE...]
Hands each file, or standard input, to ldmingest as a product. While that is down, the products wait for it."""


class _Status(IntEnum):
    OK = 0
    FAILED = 1
    NO_QUEUE = 2
    BAD_FILE = 3
    DUPLICATE = 4


def pqinsert(target: Target, arguments: list[str]) -> int:
    try:
        flags = parse_flags(arguments, "hivxr", "lqfnsp")
        log = LdmLog("pqinsert", flags)
        first = whole_number(flags, "s", 0)
        if whole_number(flags, "n", 1) < 1:
            raise ConfigError("-n takes a size of 1 or more")
        if not (feedtype := parse_feedtype(flags.given.get("f", "EXP"))):
            raise ConfigError("-f selects no feed")
    except (ConfigError, ValueError) as error:
        print(f"pqinsert: {error}\n{_USAGE}", file=sys.stderr)
        return _Status.FAILED
    if "h" in flags.given:
        print(_USAGE, file=sys.stderr)
        return _Status.OK
    try:
        target.require_own_queue(flags.given.get("q"))
    except Error as error:
        log.error(str(error))
        return _Status.NO_QUEUE
    inserter = _Inserter(target, flags, feedtype, log)
    files: list[str | None] = [*flags.operands] or [None]
    status = _Status.OK
    for sequence, file in enumerate(files, first):
        status = inserter.insert(file, sequence) or status
        if status is _Status.FAILED:
            break
    return status


class _Inserter:
    def __init__(self, target: Target, flags: Flags, feedtype: int, log: LdmLog) -> None:
        self._state_dir = target.state_dir_now()
        self._host = target.host
        self._flags = flags
        self._feedtype = feedtype
        self._log = log

    def _name(self, file: str | None, sequence: int) -> str:
        if (given := self._flags.given.get("p")) is None:
            return "STDIN" if file is None else file
        return f"{given}.{sequence}" if len(self._flags.operands) > 1 else given

    def insert(self, file: str | None, sequence: int) -> _Status:
        log = self._log
        try:
            data = read_data(file)
            if not data and file is not None:
                raise ValueError("it is empty")
        except (OSError, ValueError) as error:
            log.error(f"{file or 'standard input'}: {getattr(error, 'strerror', None) or error}")
            return _Status.BAD_FILE
        try:
            name = self._name(file, sequence)
            info = describe_new(
                name, data, self._feedtype, sequence, self._host, sign_identifier="i" in self._flags.given
            )
            refusal = insert_surely(self._state_dir, info, data)
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            log.error(f"the queue cannot be reached: {describe(error)}")
            return _Status.NO_QUEUE
        except (OSError, ValueError) as error:
            log.error(describe(error))
            return _Status.FAILED
        if refusal is None:
            log.info(product_line(info, with_signature=log.is_debugging))
            return _Status.OK
        line = product_line(info, with_signature=True)
        if refusal.why is Why.DUPLICATE:
            log.error(f"Product already in queue: {line}")
            return _Status.DUPLICATE
        if refusal.why is Why.TOO_LARGE:
            log.error(f"Product too big for queue: {line}")
            return _Status.BAD_FILE
        log.error(f"{refusal.reason}: {line}")
        return _Status.NO_QUEUE
