"""Real LDM sites for tests marked `unidata_ldm`. Every test in tests/interop can use these fixtures."""

import signal
import socket
import subprocess

import pytest

from benchmarks import unidata
from tests.support.processes import eventually, free_port, is_listening

LOOPBACK = "^(localhost.*|127\\.0\\.0\\.1)$"
ALLOW = f"ALLOW NEXRAD2 {LOOPBACK}\n"
# ldmsend, pqsend, ldmping and notifyme always dial port 388, so their tests must not run side by side.
on_port_388 = pytest.mark.xdist_group("port 388")


class Site(unidata.Ldm):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.groups, self.port = [], free_port()
        self.address = f"127.0.0.1:{self.port}"

    @property
    def log(self):
        return (self.home / "ldm.log").read_text(errors="replace")

    def start(self, *arguments):
        self.groups.append(super().start(*arguments))
        return self.groups[-1]

    def serve(self, ldmd_conf=ALLOW, pqact_conf=""):
        ldmd = self.start_ldmd(ldmd_conf, pqact_conf, port=self.port)
        eventually(lambda: is_listening(self.port))
        return ldmd

    def set(self, old, new):
        """Edit its registry."""
        registry = self.home / "etc/registry.xml"
        registry.write_text(registry.read_text().replace(old, new))

    def shell(self, command, stdin=b""):
        """With LDM's programs on the PATH, and a login name, without which its scour does nothing."""
        command = f"echo $(id -u) 2>/dev/null >/proc/self/loginuid; {command}"
        options = {"cwd": self.home, "env": self.environment, "start_new_session": True, "timeout": 100}
        return subprocess.run(["sh", "-c", command], input=stdin, capture_output=True, check=False, **options)

    def insert(self, *items, feed="NEXRAD2"):
        for item in items:
            (self.home / "product").write_bytes(item.data)
            self.run("pqinsert", "-f", feed, "-p", item.identifier, "product")

    def wake(self):
        for group in self.groups:
            group.wake()

    def redial(self):
        """After a lost link an LDM sleeps for a minute. The signal to open its log again cuts that short."""
        for group in self.groups:
            group.signal(signal.SIGUSR1)

    def until(self, condition):
        eventually(lambda: self.wake() or condition(), 60)


@pytest.fixture
def ldm_sites(tmp_path):
    """Makes any number of sites, each in a home of its own."""
    prefix = unidata.installed() or pytest.skip("needs an installed Unidata LDM: set LDM_PREFIX")
    sites = []

    def make(name, **options):
        sites.append(Site(prefix, tmp_path / name, **options))
        return sites[-1]

    yield make
    for site in sites:
        for group in site.groups:
            group.stop()
        if site.groups:
            print(site.log[-3000:])


@pytest.fixture
def ldm(ldm_sites):
    return ldm_sites("ldm")


@pytest.fixture
def port_388():
    try:
        socket.create_server(("127.0.0.1", 388)).close()
    except OSError as error:
        pytest.skip(f"needs to listen on port 388: {error.strerror}")
    return "127.0.0.1:388"
