"""Flags and log lines as LDM's programs have them."""

import contextlib
import os
import time
from typing import NamedTuple

from ...errors import ConfigError
from ...ldm.feedtypes import name_feed
from ...ldm.product import WIRE_TEXT, Info


class Flags(NamedTuple):
    #: By letter. One that takes no value has an empty one.
    given: dict[str, str]
    operands: list[str]


def parse_flags(arguments: list[str], switches: str, with_value: str) -> Flags:
    """As the C library does. Python's getopt would take longer to import than pqinsert takes to run."""
    flags = Flags({}, [])
    words = iter(arguments)
    for word in words:
        if word == "--":
            flags.operands.extend(words)
        elif word == "-" or not word.startswith("-"):
            flags.operands.append(word)
        else:
            for place, letter in enumerate(word[1:], 2):
                if letter in with_value:
                    if (value := word[place:] or next(words, None)) is None:
                        raise ConfigError(f"the flag -{letter} needs a value")
                    flags.given[letter] = value
                    break
                if letter not in switches:
                    raise ConfigError(f"there is no flag -{letter}")
                flags.given[letter] = ""
    return flags


def whole_number(flags: Flags, letter: str, usual: int) -> int:
    try:
        return int(flags.given.get(letter, usual))
    except ValueError:
        raise ConfigError(f"-{letter} takes a whole number, and not {flags.given[letter]!r}") from None


def ldm_time(seconds: int, microseconds: int) -> str:
    return f"{time.strftime('%Y%m%d%H%M%S', time.gmtime(seconds))}.{microseconds:06d}"


def product_line(info: Info, *, with_signature: bool = False) -> str:
    created = ldm_time(info.seconds, info.microseconds)
    line = f"{info.size:10d} {created} {name_feed(info.feedtype)} {info.sequence:03d}  {as_typed(info.identifier)}"
    return f"{info.signature.hex()} {line}" if with_signature else line


def as_typed(wire_text: str) -> str:
    """With its bytes as they are, except those that would break a line or command a terminal."""
    plain = "".join("?" if character < " " or character == "\x7f" else character for character in wire_text)
    return os.fsdecode(plain.encode(WIRE_TEXT))


class LdmLog:
    """It obeys -l, -v and -x. Scripts count on the four words before each message."""

    def __init__(self, program: str, flags: Flags) -> None:
        self.is_debugging = "x" in flags.given
        self._is_verbose = self.is_debugging or "v" in flags.given
        self._program = program
        destination = flags.given.get("l", "-")
        self._descriptor = 2 if destination == "-" else None
        if destination not in ("-", ""):
            try:
                self._descriptor = os.open(destination, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
            except OSError as error:
                raise ConfigError(f"cannot log to {destination}: {error.strerror}") from None

    def info(self, text: str) -> None:
        if self._is_verbose:
            self._write("INFO", text)

    def note(self, text: str) -> None:
        self._write("NOTE", text)

    def error(self, text: str) -> None:
        self._write("ERROR", text)

    def _write(self, level: str, text: str) -> None:
        if self._descriptor is None:
            import syslog  # seldom needed

            syslog.openlog(self._program, syslog.LOG_PID, syslog.LOG_LOCAL0)
            priority = {"INFO": syslog.LOG_INFO, "NOTE": syslog.LOG_NOTICE, "ERROR": syslog.LOG_ERR}[level]
            syslog.syslog(priority, os.fsencode(f"{level} {text}").decode(errors="replace"))
            return
        seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
        when = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{microseconds:06d}Z"
        who = f"{self._program}[{os.getpid()}]"
        with contextlib.suppress(OSError):
            os.write(self._descriptor, os.fsencode(f"{when} {who:<27} {'ldmingest':<35} {level:<5} {text}\n"))
