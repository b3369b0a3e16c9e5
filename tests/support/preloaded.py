"""Starts `ldmingest` by a fork from a process that has imported it, since imports are most of a short command's time.

`python preloaded.py serve SOCKET` does them once, and serves until its input ends. A command that it forks takes over
its caller's descriptors, folder, environment and process group. The server's own parent calls `start`, and gets the
command as its child. A shell runs `python preloaded.py call SOCKET ARGUMENT...`, and its command is kept on loopback.
"""

import atexit
import ctypes
import gc
import json
import os
import select
import signal
import socket
import sys
import time
from pathlib import Path

_SET_CHILD_SUBREAPER = 36
#: Something of the user's own may be listening on these.
_USUAL_PORTS = (388, 3880, 9388)


def stay_on_loopback(event, arguments):
    if event == "socket.getaddrinfo":
        host, port = arguments[:2]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host, port = arguments[1][:2]
    else:
        return
    if host != "127.0.0.1" or port in _USUAL_PORTS:
        os.write(2, f"Traceback: this command was about to reach for {host}:{port}\n".encode())
        os._exit(99)


def run(variables, is_guarded, arguments):
    from ldmingest.cli import main

    if is_guarded:
        sys.addaudithook(stay_on_loopback)
    sys.argv = ["ldmingest", *arguments]
    os.environ.update(variables)
    time.tzset()
    # A re-exec takes the environment with which the process started, which is the server's.
    sys.orig_argv = [sys.executable, "-P", __file__, "run", json.dumps([variables, is_guarded]), *arguments]
    try:
        main()
    except SystemExit as ending:  # to take the server's modules down would copy all their pages
        atexit._run_exitfuncs()
        sys.stdout.flush()
        os._exit(ending.code or 0)


def ask(address, arguments, folder, environment, streams, *, is_from_shell):
    """The answer is the exit status for a shell, and otherwise the process id."""
    request = json.dumps([arguments, folder, dict(environment), os.getpgrp(), is_from_shell], default=os.fspath)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
        server.connect(address)
        socket.send_fds(server, [request.encode()], streams)
        return int(server.recv(32))


def start(address, arguments, folder, environment, streams):
    """Return the process id. Only one thread at a time may call this."""
    prctl = ctypes.CDLL(None).prctl
    prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # so that it becomes our child when its parent ends
    try:
        process = ask(address, arguments, folder, environment, streams, is_from_shell=False)
        while Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1] != str(os.getpid()):
            time.sleep(0.001)
        return process
    finally:
        prctl(_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


def serve(address):
    """Returns only in a new process, with its request and its standard streams."""
    from ldmingest.cli.parser import build_parser

    build_parser()  # which imports every command
    gc.freeze()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        print("ready", flush=True)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            with listener.accept()[0] as caller:
                if not os.fork():
                    return answer(caller)
    sys.exit()


def answer(caller):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    text, streams, _, _ = socket.recv_fds(caller, 1 << 20, 3)
    request = json.loads(text)
    if command := os.fork():
        try:
            is_from_shell = request[-1]
            caller.send(b"%d" % (os.waitstatus_to_exitcode(os.waitpid(command, 0)[1]) if is_from_shell else command))
        finally:
            os._exit(0)
    return request, streams


def become(request, streams):
    arguments, folder, environment, group, is_guarded = request
    os.setpgid(0, group)
    os.chdir(folder)
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.dup2(streams[number], number)
        os.close(streams[number])
        old = getattr(sys, name)
        new = open(number, old.mode, encoding=old.encoding, errors=old.errors, closefd=False)  # noqa: SIM115
        new.reconfigure(line_buffering=name == "stderr" or new.isatty())
        setattr(sys, name, new)
    run(dict(environment.items() - os.environ.items()), is_guarded, arguments)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", address]:
            become(*serve(address))
        case ["call", address, *arguments]:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            sys.exit(ask(address, arguments, os.getcwd(), os.environ, [0, 1, 2], is_from_shell=True))
        case ["run", settings, *arguments]:
            run(*json.loads(settings), arguments)
