"""`ldmingest` for tests that call it dozens of times, and must keep it on loopback.

Most of a short command's time goes into imports. `python preloaded.py serve SOCKET` does them once. Each
`python preloaded.py call SOCKET ARGUMENT...` then has it fork a real command, which takes over the caller's
descriptors, folder, environment and process group.
"""

import json
import os
import signal
import socket
import sys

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


def run(variables, arguments):
    from ldmingest.cli import main

    sys.addaudithook(stay_on_loopback)
    sys.argv = ["ldmingest", *arguments]
    os.environ.update(variables)
    # A re-exec takes the environment with which the process started, which is the server's.
    sys.orig_argv = [sys.executable, "-P", __file__, "run", json.dumps(variables), *arguments]
    main()


def call(address, arguments):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with socket.socket(type=socket.SOCK_SEQPACKET, family=socket.AF_UNIX) as server:
        server.connect(address)
        request = json.dumps([arguments, os.getcwd(), dict(os.environ), os.getpgrp()])
        socket.send_fds(server, [request.encode()], [0, 1, 2])
        sys.exit(int(server.recv(16)))


def serve(address):
    from ldmingest.cli.parser import build_parser

    build_parser()  # which imports every command
    listener = socket.socket(type=socket.SOCK_SEQPACKET, family=socket.AF_UNIX)
    listener.bind(address)
    listener.listen()
    print("ready", flush=True)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        caller, _ = listener.accept()
        if not os.fork():
            listener.close()
            answer(caller)
        caller.close()


def answer(caller):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    request, descriptors, _, _ = socket.recv_fds(caller, 1 << 20, 3)
    if command := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(command, 0)[1])
        try:
            caller.send(b"%d" % status)
        finally:
            os._exit(0)
    arguments, folder, environment, group = json.loads(request)
    os.setpgid(0, group)
    os.chdir(folder)
    for number, descriptor in enumerate(descriptors):
        os.dup2(descriptor, number)
        os.close(descriptor)
    run(dict(environment.items() - os.environ.items()), arguments)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", address]:
            serve(address)
        case ["call", address, *arguments]:
            call(address, arguments)
        case ["run", variables, *arguments]:
            run(json.loads(variables), arguments)
