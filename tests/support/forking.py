"""Starts `python -m ldmingest` by a fork from a process that has imported it already.

The tests start the command some 1,500 times, and importing took two thirds of their time. What is started is still a
process of its own, and a child of the test. `TESTS_NEVER_FORK=1` gives each one a new interpreter.
"""

import atexit
import ctypes
import gc
import inspect
import json
import os
import runpy
import socket
import subprocess
import sys
import threading
import time
import traceback
from functools import cache
from importlib import import_module

_SET_CHILD_SUBREAPER = 36
#: The interpreter or a library reads these as it loads.
_READ_AT_THE_START = ("PYTHON", "SSL_", "LANG", "LC_", "LD_", "TERM", "NO_COLOR")
_PLAIN_OPTIONS = {"cwd", "env", "stdin", "stdout", "stderr"}
_one_at_a_time = threading.Lock()


def _early_variables(environment):
    return tuple(sorted((name, value) for name, value in environment.items() if name.startswith(_READ_AT_THE_START)))


def popen(command, usual_environment, **options):
    """As `subprocess.Popen`."""
    can_fork = (
        command[:3] == [sys.executable, "-m", "ldmingest"]
        and options.keys() <= _PLAIN_OPTIONS
        and _early_variables(options["env"]) == _early_variables(usual_environment)
        and not {"run", "--ldmd-conf"} <= set(command)  # such a daemon is found by its command line
        and not os.environ.get("TESTS_NEVER_FORK")
    )
    return (_Forked if can_fork else subprocess.Popen)(command, **options)


@cache
def _server(early_variables):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:  # it ends when our end closes
        command = [sys.executable, "-P", __file__]
        return ours, subprocess.Popen(command, stdin=theirs, env=dict(early_variables), cwd="/")


class _Forked(subprocess.Popen):
    def _execute_child(self, *arguments):
        given = inspect.signature(super()._execute_child).bind(*arguments).arguments
        ends = [given[name] for name in ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")]
        streams = [own if end == -1 else end for own, end in enumerate((ends[0], ends[3], ends[5]))]
        request = json.dumps([given["args"], os.fspath(given["cwd"]), given["env"]], default=os.fspath)
        prctl = ctypes.CDLL(None).prctl
        with _one_at_a_time:
            link, _ = _server(_early_variables(given["env"]))
            prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # so that it becomes our child when its parent ends
            try:
                socket.send_fds(link, [request.encode()], streams)
                self.pid = int(link.recv(32))
            finally:
                prctl(_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
        self._child_created = True
        self._close_pipe_fds(*ends)


def _serve():
    """Returns only in a new process, with what that is to be."""
    link = socket.socket(fileno=0)
    while True:
        request, streams, _, _ = socket.recv_fds(link, 1 << 20, 3)
        if not request:
            sys.exit()
        told, tell = os.pipe()
        if not (parent := os.fork()):
            if not (child := os.fork()):
                link.detach()
                return streams, *json.loads(request)
            os.write(tell, b"%d" % child)
            os._exit(0)
        os.waitpid(parent, 0)
        link.send(os.read(told, 32))
        for descriptor in (told, tell, *streams):
            os.close(descriptor)


def _become(streams, command, folder, environment):
    for own, stream in enumerate(streams):
        os.dup2(stream, own)
    os.closerange(3, 64)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    for own, name in enumerate(("stdin", "stdout", "stderr")):
        old = getattr(sys, name)
        new = open(own, "w" if own else "r", encoding=old.encoding, errors=old.errors, closefd=False)  # noqa: SIM115
        new.reconfigure(line_buffering=own == 2 or new.isatty())
        setattr(sys, name, new)
    sys.orig_argv = command
    sys.argv = command[2:]
    try:
        runpy.run_module("ldmingest", run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        status = ending.code or 0
    except BaseException:
        traceback.print_exc()
        status = 1
    atexit._run_exitfuncs()
    sys.stdout.flush()
    os._exit(status)


if __name__ == "__main__":
    for module, _ in import_module("ldmingest.cli.parser").COMMANDS.values():
        import_module(f"ldmingest.cli.{module}")
    gc.freeze()
    _become(*_serve())
