"""The process that draws for the daemon. It fills the orders on its standard input, and ends when that does."""

import os
import pickle
import resource
import sys

from .making import fill_order
from .orders import LENGTH

_NICENESS = 10
_MAX_MEMORY = 2 << 30


def main() -> None:
    os.nice(_NICENESS)
    if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY, _MAX_MEMORY))
    orders, answers = sys.stdin.buffer, sys.stdout.buffer
    while length := orders.read(LENGTH.size):
        answer = pickle.dumps(fill_order(pickle.loads(orders.read(*LENGTH.unpack(length)))))
        answers.write(LENGTH.pack(len(answer)) + answer)
        answers.flush()


if __name__ == "__main__":
    main()
