"""Expected failures. Each has a cause, and a cure where there is one."""

import errno

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class Error(Exception):
    """A failure at run time; the command exits with status 1."""

    def __init__(self, cause: object = "", cure: str | None = None) -> None:
        super().__init__(cause if cure is None else f"{cause}; {cure}")
        self.cause = str(cause)
        self.cure = cure

    def __reduce__(self) -> tuple[object, ...]:
        """So that it can come back from a worker process, whatever arguments its class takes."""
        return _restored, (type(self), self.args), self.__dict__


def _restored(kind: type[Error], arguments: tuple[object, ...]) -> Error:
    return kind.__new__(kind, *arguments)


class ConfigError(Error):
    """Bad usage or configuration; the command exits with status 2."""


class ProtocolError(Error):
    """The peer broke the protocol; the link must be dropped."""


class Refused(Error):
    """The upstream will not feed us. Trying again soon will not help."""


class StateLost(Error):
    """What is in memory no longer matches the disk. The cure is to start again from the last commit."""


def _as_text(path: object) -> str:
    return path.decode(errors="backslashreplace") if isinstance(path, bytes) else str(path)


def describe(error: BaseException) -> str:
    """An exception in plain words, without Python's `[Errno n]` decoration."""
    if isinstance(error, OSError) and error.strerror:
        paths = " to ".join(_as_text(path) for path in (error.filename, error.filename2) if path)
        return f"{error.strerror}: {paths}" if paths else error.strerror
    return str(error) or type(error).__name__
