"""An LDM that has stopped. Its queue is read and written through its own programs. Everything here blocks."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Collection, Generator, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO

from ...config.ldmd.site import LdmSite
from ...errors import Error
from ...ldm.feedtypes import ANY
from ...ldm.metadata import LENGTH, header_length, unpack_header
from ...ldm.product import Info
from ...runtime.address import Address
from ...runtime.buffer import LONG, STEP, Data
from ...runtime.openfile import OpenFile
from ...runtime.processes import ProcessFacts, all_processes, process_facts
from ...sources.push_client import PushClient
from .places import write_table_place

_SERVERS = ("ldmd", "rpc.ldmd", "pqact")
#: pqcheck's status for a queue that a program has not closed.
_LEFT_OPEN = 3
_FOR_EVER = "1000000000"
_PATIENCE_SECONDS = 120.0


class StoppedLdm:
    def __init__(self, site: LdmSite, queue: Path) -> None:
        """Raises Error unless it has stopped, and this user can work on its queue."""
        self.site = site
        self.queue = queue
        try:
            self._owner = queue.stat().st_uid
        except FileNotFoundError:
            raise Error(f"there is no queue of LDM at {queue}", "name it with --queue") from None
        if os.geteuid() == 0 and self._owner != 0:
            raise Error("root would leave files that LDM's user cannot write", "run this as that user")
        for process in filter(self._is_its_server, all_processes()):
            raise Error(f"LDM is running ({process.name}, process {process.id})", "stop it first")

    def _is_its_server(self, process: ProcessFacts) -> bool:
        """`ldmd` is setuid, so of that only the command line may be readable."""
        if process.name not in _SERVERS:
            return False
        site = self.site
        own = {os.path.realpath(path) for path in (site.home, site.conf, self.queue)}
        named = [word for word in process.words if word.startswith("/")]
        named += filter(None, [process.directory])
        variables = os.fsdecode(process.read("environ")).split("\0")
        named += [variable.removeprefix("LDMHOME=") for variable in variables if variable.startswith("LDMHOME=/")]
        if not own.isdisjoint(map(os.path.realpath, named)):
            return True
        if os.fsencode(os.path.realpath(self.queue)) + b"\n" in process.read("maps"):
            return True
        return process.directory is None and process.user == self._owner and "-q" not in process.words

    def leftover_programs(self, names: Collection[str], directories: Collection[Path]) -> list[ProcessFacts]:
        """The programs that pqact has started, and that outlive it. Nothing marks them, so two signs of three count."""
        places = {os.path.realpath(directory) for directory in directories}

        def is_leftover(process: ProcessFacts) -> bool:
            is_named = any(os.path.basename(word) in names for word in process.words[:3])
            return is_named + (process.directory in places) + (process_facts(process.session) is None) >= 2

        return [
            process
            for process in all_processes()
            if process.user == self._owner
            and process.id == process.group not in (process.session, os.getpgrp())
            and process.session != 0
            and is_leftover(process)
        ]

    @contextlib.contextmanager
    def _running(self, folder: str, name: str, *arguments: object) -> Iterator["subprocess.Popen[bytes]"]:
        """In a session of its own, because ldmd signals its whole process group."""
        path = f"{os.environ.get('PATH', os.defpath)}{os.pathsep}{self.site.home}/bin"
        if (program := shutil.which(name, path=path)) is None:
            raise Error(f"LDM's {name} cannot be found", "put LDM's programs on the PATH")
        with open(f"{folder}/log", "wb") as log:
            process = subprocess.Popen(
                [os.path.abspath(program), "-l", "-", "-q", self.queue, *map(str, arguments)],
                cwd=folder,
                env=os.environ | {"LDMHOME": str(self.site.home), "PATH": f"{path}{os.pathsep}{os.defpath}"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )
        with process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGTERM)

    @cached_property
    def has_crashed(self) -> bool:
        with tempfile.TemporaryDirectory() as folder, self._running(folder, "pqcheck") as pqcheck:
            return pqcheck.wait() == _LEFT_OPEN

    def listing(self, after: int = 0) -> Generator[Info, None, None]:
        """Of the products that went into the queue after that time, in microseconds."""
        return (info for info, _ in self._read(after, with_data=False))

    def products(self, after: int = 0) -> Iterator[tuple[Info, Data]]:
        return self._read(after, with_data=True)

    def _read(self, after: int, *, with_data: bool) -> Iterator[tuple[Info, Data]]:
        """pqact is the one program that gives each product's whole metadata, and that starts at an exact time."""
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "copy.conf")
            table.write_text(f"ANY\t.*\tPIPE\t-flush -{'metadata' if with_data else 'nodata'} cat\n")
            write_table_place(table, after)
            with self._running(folder, "pqact", "-d", folder, "-i", 0, "-t", _FOR_EVER, table) as pqact:
                stream = pqact.stdout
                assert stream is not None
                has_begun = False
                while start := stream.read(LENGTH.size):
                    info = unpack_header(start + stream.read(header_length(start) - LENGTH.size))
                    data = _read_data(stream, info.size if with_data else 0)
                    if has_begun:  # the first is _BEGIN_
                        yield info, data
                    has_begun = True
                if pqact.wait() or not has_begun:
                    raise Error(f"LDM's pqact cannot read {self.queue}: {_last_error(folder)}")

    @contextlib.contextmanager
    def taking_products(self) -> Iterator[PushClient]:
        """Only `ldmd` keeps a product's signature and time. This one requests nothing, and takes pushes on loopback."""
        with tempfile.TemporaryDirectory() as folder:
            conf = Path(folder, "ldmd.conf")
            conf.write_text('ACCEPT ANY ".*" ^127[.]0[.]0[.]1$\n')
            with socket.create_server(("127.0.0.1", 0)) as probe:
                address = Address(*probe.getsockname())
            with self._running(folder, "ldmd", "-I", address.host, "-P", address.port, "-m", _FOR_EVER, conf) as ldmd:
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not _is_listening(address):
                    if ldmd.poll() is not None or time.monotonic() > deadline:
                        raise Error(f"LDM's ldmd does not start: {_last_error(folder)}")
                    time.sleep(0.05)
                with contextlib.closing(PushClient(address, ANY, _PATIENCE_SECONDS)) as client:
                    yield client


def _is_listening(address: Address) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


def _read_data(stream: IO[bytes], size: int) -> Data:
    data: Data
    if size <= LONG:
        data = stream.read(size)
    else:
        with tempfile.TemporaryFile() as copy:
            while step := stream.read(min(STEP, size - copy.tell())):
                copy.write(step)
            copy.flush()
            data = OpenFile(os.dup(copy.fileno())).stretch(0, copy.tell())
    if len(data) < size:
        raise Error("LDM's pqact ended in the middle of a product")
    return data


def _last_error(folder: str) -> str:
    lines = Path(folder, "log").read_text(errors="replace").split("\n")
    errors = [line.partition(" ERROR ")[2] for line in lines if " ERROR " in line]
    return errors[-1] if errors else next(filter(None, reversed(lines)), "it gives no reason")
