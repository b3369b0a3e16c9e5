"""The process that draws for the daemon. Its standard input is a socket, and it ends when that is closed."""

import contextlib
import os
import pickle
import resource
import socket

from .orders import LENGTH, NoPicture, Order, Picture, Reason

_NICENESS = 10
_MAX_MEMORY = 2 << 30


def main() -> None:
    _hold_back()
    with socket.socket(fileno=0) as daemon, daemon.makefile("rb") as orders, contextlib.suppress(ConnectionError):
        while length := orders.read(LENGTH.size):
            answer = pickle.dumps(_answer(pickle.loads(orders.read(*LENGTH.unpack(length)))))
            daemon.sendall(LENGTH.pack(len(answer)) + answer)


def _hold_back() -> None:
    """Leave the machine to ingest. A sandbox may forbid these calls, and pictures are drawn all the same."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # NumPy would start a thread for each core, and none is used
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    with contextlib.suppress(OSError, ValueError):
        if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY, _MAX_MEMORY))


def _answer(order: Order) -> Picture | NoPicture:
    try:
        from .making import fill_order

        return fill_order(order)
    except Exception as error:  # the daemon reports it; a traceback here would break up its log
        return NoPicture(Reason.FAILED, f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    main()
