"""Reads the manual's pages, and types their commands as a reader would, on a machine that has only loopback."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

import tomli_w

from . import preloaded
from .paths import ROOT
from .processes import Launcher, eventually, free_port, preloaded_server

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
_FENCE = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")
_HERE_DOCUMENT = re.compile(r"(?ms) *<<'END'\n.*?^END$")
#: A command that uses any other program may change the machine, so it is only parsed.
_HARMLESS = {"ldmingest", "curl", "cp", "cd", "mkdir", "diff", "grep"}
_RUNS_UNTIL_STOPPED = {"run": "started", "demo": "started", "replay": "listening"}


class Block(NamedTuple):
    language: str
    text: str

    @property
    def commands(self):
        if self.language == "console":
            return re.findall(r"(?m)^\$ (.*)", self.text)
        lines = _HERE_DOCUMENT.sub("", self.text).replace("\\\n", "").splitlines()
        return [line.strip() for line in lines if line.strip()] if self.language == "sh" else []


def blocks_of(page):
    return [Block(*found) for found in _FENCE.findall(page.read_text())]


def prose_of(page):
    return _FENCE.sub("", page.read_text())


def calls_in(command):
    """The words of each program that a line starts, without its variables and redirections."""
    lexer = shlex.shlex(command, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    calls, words = [[]], iter(lexer)
    for word in words:
        if word in ("|", "&&", "&", ";"):
            calls.append([])
        elif word in (">", ">>", "<"):
            next(words)
        elif calls[-1] or not re.match(r"[A-Z_]+=", word):
            calls[-1].append(word)
    return [call for call in calls if call]


def is_harmless(command):
    calls = calls_in(command)
    return all(call[0] in _HARMLESS for call in calls) and not re.search(r"[ >]/\w", command)


@contextlib.contextmanager
def installed_program():
    """A folder for the PATH, with an `ldmingest` that starts quickly and ends rather than leave loopback."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "ldmingest")
        call = shlex.join([sys.executable, "-IS", preloaded.__file__, "call", preloaded_server()])
        program.write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        program.chmod(0o755)
        yield folder


class Reader:
    """Someone with a home directory and a terminal or two. `replace` maps the manual's words to this test's."""

    def __init__(self, home, programs, bucket):
        self.home = self.folder = home
        self.launch = Launcher(home)
        self.http = f"127.0.0.1:{free_port()}"
        self.replace = {"127.0.0.1:9388": self.http}
        #: Every command that has been typed, as the manual has it, and its process.
        self.typed = {}
        self.daemon = None
        self._bucket = bucket
        self._terminals = []
        self.write("bin/decode", '#!/bin/sh\necho "$1" >>"$HOME/decoded"\n').chmod(0o755)
        self.write(".curlrc", "fail\n")
        self._environment = {
            "HOME": str(home),
            "PATH": f"{home}/bin:{programs}:{os.environ['PATH']}",
            "LDMINGEST_CONFIG": str(self.write("empty.toml", "")),  # in place of an installed service's
            "LDMINGEST_HTTP_LISTEN": self.http,
            "LDMINGEST_ARCHIVE_ENDPOINT": bucket.endpoint,
        }

    def write(self, name, content):
        file = self.folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    def add_settings(self, name, text):
        """Edit a configuration as the manual says: a key is set, and a repeated section is added."""
        file = self.folder / name
        settings = tomllib.loads(file.read_text()) if file.exists() else {}
        for key, value in tomllib.loads(self._replaced(text)).items():
            is_repeated = isinstance(value, list) and isinstance(value[0], dict)
            settings[key] = settings.get(key, []) + value if is_repeated else value
        file.write_text(tomli_w.dumps(settings))

    def type(self, command):
        """Wait until it has ended well, or has started if it runs until it is stopped."""
        line, calls = self._replaced(command), calls_in(command)
        assert is_harmless(command), command
        assert all(url.startswith(f"http://{self.http}/") for url in re.findall(r"\w+://\S+", line)), line
        subcommand = calls[0][1] if calls[0][0] == "ldmingest" else None
        environment = self._environment | {"LDMINGEST_BUCKET_ENDPOINT": self._bucket.endpoint * ("--bucket" in line)}
        if subcommand in ("run", "demo"):
            self.press_ctrl_c()
        changes_folder = calls[-1][0] == "cd"
        script = f"cd {shlex.quote(str(self.folder))} || exit\n{line.removesuffix('&')}" + "\npwd" * changes_folder
        process = self.launch.spawn("bash", "-c", script, env=environment, stdin=subprocess.DEVNULL, process_group=0)
        self._terminals.append(process)
        self.typed[command] = process
        if subcommand in _RUNS_UNTIL_STOPPED:
            process.wait_for(_RUNS_UNTIL_STOPPED[subcommand])
            self.daemon = self.daemon if subcommand == "replay" else process
        else:
            found_nothing = calls[-1][0] == "grep"
            assert process.popen.wait(90) in ((0, 1) if found_nothing else (0,)), f"{command}\n{process.output}"
        if changes_folder:
            self.folder = Path(process.output.strip())
        return process

    def output_of(self, words):
        """Of the last command that had these words."""
        return [process for command, process in self.typed.items() if words in command][-1].output

    def wait_for_file(self, pattern):
        return eventually(lambda: sorted(self.folder.glob(pattern)), 90)[0]

    def press_ctrl_c(self):
        if self.daemon:
            os.killpg(self.daemon.popen.pid, signal.SIGINT)
            assert self.daemon.popen.wait(40) == 0, self.daemon.output
            self.daemon = None

    def close(self):
        for process in self._terminals:
            if process.popen.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.popen.pid, signal.SIGKILL)
        self.launch.close()

    def _replaced(self, text):
        for theirs, ours in self.replace.items():
            text = text.replace(theirs, ours)
        return text
