"""Runs the programs of an installed Unidata LDM in a throw-away home, on loopback only.

The installation's own ldmd.conf reports to an outside host, so neither it nor `ldmadmin` is ever used.
"""

import os
import subprocess
from pathlib import Path
from xml.sax.saxutils import escape

from .group import Group

_REGISTRY = """<?xml version="1.0"?>
<registry>
  <hostname>localhost.localdomain</hostname>
  <log><file>{home}/ldm.log</file></log>
  <queue><path>{home}/ldm.pq</path><size>{size}</size></queue>
  <metrics><file>{home}/metrics.txt</file></metrics>
  <scour><config-path>{home}/etc/scour.conf</config-path><exclude-path>{home}/etc/keep.conf</exclude-path></scour>
  <pqact><config-path>{home}/etc/pqact.conf</config-path><datadir-path>{home}/data</datadir-path></pqact>
  <server>
    <config-path>{home}/etc/ldmd.conf</config-path><ip-addr>127.0.0.1</ip-addr>
    <max-latency>3600</max-latency><time-offset>3600</time-offset><enable-anti-DOS>TRUE</enable-anti-DOS>
  </server>
</registry>
"""
#: The entry of NOAA's interface document, with its pattern mended.
FILE_ENTRY = "NEXRAD2\t^L2-BZIP2/(....)/([0-9]{14})/\tFILE\t\\1/\\2.raw\n"


def installed() -> Path | None:
    prefix = os.environ.get("LDM_PREFIX")
    if prefix and not Path(prefix, "bin/ldmd").is_file():
        raise SystemExit(f"LDM_PREFIX is {prefix}, which has no bin/ldmd")
    return Path(prefix).absolute() if prefix else None


class Ldm:
    def __init__(self, prefix: Path, home: Path, queue_bytes: int = 50_000_000, slots: int = 2000) -> None:
        self.home = home
        self.data = home / "data"
        self._bin = prefix / "bin"
        self.environment = {"LDMHOME": str(home), "PATH": f"{home}/bin:{self._bin}:{os.environ['PATH']}"}
        (home / "etc").mkdir(parents=True)
        self.data.mkdir(exist_ok=True)
        (home / "etc/registry.xml").write_text(_REGISTRY.format(home=escape(str(home)), size=queue_bytes))
        self.run("pqcreate", "-s", queue_bytes, "-S", slots, "-q", home / "ldm.pq")

    def run(self, program: str, *arguments: object) -> str:
        done = subprocess.run(
            [self._bin / program, *map(str, arguments)],
            cwd=self.home,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            timeout=300,
            check=False,
        )
        if done.returncode:
            raise RuntimeError(f"{program} exited with status {done.returncode}: {done.stdout.decode()}")
        return done.stdout.decode()

    def start(self, program: str, *arguments: object) -> Group:
        return Group([self._bin / program, "-l", "-", *arguments], self.home, self.home / "ldm.log", self.environment)

    def start_ldmd(self, ldmd_conf: str, pqact_conf: str = "", port: int = 0) -> Group:
        (self.home / "etc/ldmd.conf").write_text(ldmd_conf)
        (self.home / "etc/pqact.conf").write_text(pqact_conf)
        return self.start("ldmd", "-I", "127.0.0.1", *(["-P", port] if port else []), self.home / "etc/ldmd.conf")
