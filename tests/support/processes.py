"""Runs ldmingest as users do: as a process, watched through its log, its HTTP port and its files."""

import atexit
import contextlib
import inspect
import itertools
import json
import os
import random
import re
import shlex
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from functools import cache
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from . import preloaded

COMMAND = [sys.executable, "-m", "ldmingest"]
_STARTUP = Path(__file__).with_name("startup")
# No test may pick up the machine's settings or credentials, or look for them over the network.
# Without byte code, each of the hundreds of daemons would compile the package again.
_LEFT_OUT = ("LDMINGEST_", "AWS_", "NOTIFY_", "PYTHONDONTWRITEBYTECODE")
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(_LEFT_OUT)} | {
    "AWS_ACCESS_KEY_ID": "AKIATESTKEY",
    "AWS_SECRET_ACCESS_KEY": "test-secret-value",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "no_proxy": "*",
    # No test trusts a public authority, and reading them all is a tenth of each start.
    "SSL_CERT_FILE": os.devnull,
    "PYTHONPATH": os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")])),
}
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
#: The interpreter or a library reads these as it loads.
_READ_AT_THE_START = ("PYTHON", "SSL_", "LANG", "LC_", "LD_", "TERM", "NO_COLOR", "TESTS_FAULTS")
_PORTS_OF_A_WORKER = 500
_one_fork_at_a_time = threading.Lock()


@cache
def preloaded_server():
    """Its address."""
    folder = tempfile.TemporaryDirectory()
    address = f"{folder.name}/socket"
    command = [sys.executable, "-P", preloaded.__file__, "serve", address]
    server = subprocess.Popen(command, env=ENVIRONMENT, cwd="/", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(folder.cleanup)
    atexit.register(server.communicate)
    assert server.stdout.readline() == b"ready\n"
    return address


class _Forked(subprocess.Popen):
    def _execute_child(self, *arguments):
        given = inspect.signature(super()._execute_child).bind(*arguments).arguments
        ends = [given[name] for name in ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")]
        streams = [own if end == -1 else end for own, end in enumerate((ends[0], ends[3], ends[5]))]
        with _one_fork_at_a_time:
            words = given["args"][len(COMMAND) :]
            self.pid = preloaded.start(preloaded_server(), words, given["cwd"], given["env"], streams)
        self._child_created = True
        self._close_pipe_fds(*ends)


def _popen(command, **options):
    """By a fork, where that makes no difference."""
    can_fork = (
        command[: len(COMMAND)] == COMMAND
        and options.keys() <= {"cwd", "env", "stdin", "stdout", "stderr"}
        and not any(name.startswith(_READ_AT_THE_START) for name, _ in options["env"].items() - ENVIRONMENT.items())
        and not {"run", "--ldmd-conf"} <= set(command)  # such a daemon is found by its command line
        and not os.environ.get("TESTS_NEVER_FORK")
    )
    return (_Forked if can_fork else subprocess.Popen)(command, **options)


def eventually(condition, seconds=30):
    """Wait for a true value, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"line {condition.__code__.co_firstlineno}: still {value!r}"
        time.sleep(0.02)
    return value


@cache
def _own_ports():
    """Apart from each other worker's, and below those that the system hands out, so that nobody else takes one."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    first = 12_000 + worker % 40 * _PORTS_OF_A_WORKER
    return itertools.cycle(random.Random().sample(range(first, first + _PORTS_OF_A_WORKER), _PORTS_OF_A_WORKER))


def free_port():
    for port in itertools.islice(_own_ports(), _PORTS_OF_A_WORKER):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch(url, **headers):
    try:
        with _HTTP.open(urllib.request.Request(url, headers=headers), timeout=20) as response:
            return response.status, response.read(), response.headers
    except urllib.error.HTTPError as error:
        return error.code, error.read(), error.headers


def files_in(folder):
    """Every file that a user would see, with its content."""
    found = {}
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name != ".ldmingest"]
        for name in set(names) - {".ldmingest-state"}:
            try:
                with open(os.path.join(root, name), "rb") as file:
                    found[os.path.relpath(file.name, folder)] = file.read()
            except FileNotFoundError:
                pass
    return found


class Process:
    def __init__(self, command, folder, log, env, **options):
        self._log = log
        with log.open("wb") as output:
            self.popen = _popen(command, cwd=folder, env=ENVIRONMENT | env, stdout=output, stderr=output, **options)

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def lines(self, event=""):
        lines = [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if event in line["event"]]

    def wait_for(self, event):
        def seen():
            ended = self.popen.poll() is not None
            assert self.lines(event) or not ended, self.output
            return self.lines(event)

        return eventually(seen)[0]

    @property
    def http_address(self):
        return self.wait_for("started")["page"].split("/")[2]

    def get(self, path, **headers):
        return fetch(self.wait_for("started")["page"] + path, **headers)

    def json(self, path):
        return json.loads(self.get(path)[1])

    def problems(self, area=None):
        return [problem for problem in self.json("api/status")["problems"] if area in (None, problem["area"])]

    def reload(self):
        """SIGHUP, and wait until it has been put into force or refused."""

        def answers():
            endings = ("reloaded", "reload refused", "started")
            return [line for line in self.lines() if line["event"].startswith(endings)]

        before = len(answers())
        self.popen.send_signal(signal.SIGHUP)
        return eventually(lambda: answers()[before:])[0]

    def samples(self):
        families = text_string_to_metric_families(self.get("metrics")[1].decode())
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum over all series with those labels."""
        found = [s for s in self.samples() if s.name == f"ldmingest_{name}"]
        return sum(s.value for s in found if labels.items() <= s.labels.items())

    def counters_add_up(self):
        samples = self.samples()
        fates = ("records_total", "records_duplicate_total", "products_filtered_total", "products_rejected_total")
        received = sum(s.value for s in samples if s.name == "ldmingest_products_received_total")
        return received == sum(s.value for s in samples if s.name.removeprefix("ldmingest_") in fates)

    def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self.popen.wait(40)


class Launcher:
    def __init__(self, folder):
        self.folder = folder
        self.data = folder / "data"
        self._processes = []

    def spawn(self, *command, env=None, **options):
        log = self.folder / f"process-{len(self._processes)}.log"
        self._processes.append(Process(list(map(str, command)), self.folder, log, env or {}, **options))
        return self._processes[-1]

    def start(self, *arguments, **options):
        return self.spawn(*COMMAND, *arguments, **options)

    def config(self, text):
        (self.folder / "config.toml").write_text(text)
        return ["-c", "config.toml"]

    def daemon(self, *upstreams, config="", flags=(), **options):
        sources = [word for upstream in upstreams for word in ("--upstream", getattr(upstream, "address", upstream))]
        daemon = self.start("run", *self.config(config), "--http", "127.0.0.1:0", *sources, *flags, **options)
        daemon.wait_for("started")
        return daemon

    def replay(self, *arguments):
        replay = self.start("replay", *arguments, "--listen", "127.0.0.1:0")
        replay.address = replay.wait_for("listening")["address"]
        return replay

    def run(self, *arguments, stdin=b"", env=None, timeout=None, **options):
        command = [*COMMAND, *map(str, arguments)]
        options |= dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with _popen(command, cwd=self.folder, env=ENVIRONMENT | (env or {}), **options) as process:
            try:
                printed = process.communicate(stdin, timeout)
            finally:
                process.kill()
        done = subprocess.CompletedProcess(command, process.returncode, *(text.decode() for text in printed))
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def follow(self, cure, env=None):
        """Run each command of a cure as it is printed, in a shell and from another folder. Return their output."""
        commands = [words for words in cure.split("`")[1::2] if re.match(r"\S+ (?!= )", words)]
        assert commands, cure
        env = ENVIRONMENT | (env or {})
        elsewhere = Path(tempfile.mkdtemp(dir=self.folder))
        (elsewhere / "ldmingest").write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
        (elsewhere / "ldmingest").chmod(0o755)
        options = {"cwd": elsewhere, "env": env | {"PATH": f"{elsewhere}:{env['PATH']}"}, "timeout": 30}
        runs = [
            subprocess.run(["sh", "-c", each], capture_output=True, text=True, check=False, **options)
            for each in commands
        ]
        assert [path.name for path in elsewhere.iterdir()] == ["ldmingest"], "it wrote where it was run"
        assert all(done.returncode == 0 for done in runs), runs
        return "".join(done.stdout + done.stderr for done in runs)

    def files(self):
        return files_in(self.data)

    def wait_for_files(self, expected):
        """It looks again a moment later, so that a later doubling fails too."""
        try:
            eventually(lambda: self.files() == expected)
            time.sleep(0.15)
            assert self.files() == expected, "the files were right, and then changed"
        except AssertionError:
            sizes = [{name: len(data) for name, data in files.items()} for files in (self.files(), expected)]
            assert sizes[0] == sizes[1]
            raise

    def close(self):
        for process in self._processes:
            process.popen.kill()
            process.popen.wait()
            print(process.output[-6000:])
        assert not any("Traceback" in process.output for process in self._processes)


def resume_position(state):
    with sqlite3.connect(state / "ledger.db") as ledger:
        found = ledger.execute("SELECT position FROM resume").fetchall()
    ledger.close()
    return found[0][0] if found else None
