"""The files of an LDM site, without LDM, and the stand-ins in it."""

import os
import subprocess
import time

from .processes import ENVIRONMENT

#: The decoders of these tests are found whatever the PATH is.
CRON_ENVIRONMENT = {name: value for name, value in ENVIRONMENT.items() if name != "PATH"} | {"PATH": "/usr/bin:/bin"}


def old_file(path, days=3):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"old")
    os.utime(path, (time.time() - days * 86_400,) * 2)
    return path


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


class LdmHome:
    def __init__(self, launch, ldmd_conf='EXEC "pqact"', table="EXP\t.\tFILE\t-close all\n", registry=""):
        self.launch = launch
        self.home = launch.folder / "ldm"
        self.etc, self.data = self.home / "etc", self.home / "var/data"
        for folder in (self.etc, self.data, self.home / "var/logs"):
            folder.mkdir(parents=True)
        self.conf = self.etc / "ldmd.conf"
        self.conf.write_text(f"{ldmd_conf}\n")
        (self.etc / "pqact.conf").write_text(table)
        paths = f"<pqact><datadir-path>{self.data}</datadir-path></pqact><queue><path>{self.home}/ldm.pq</path></queue>"
        (self.etc / "registry.xml").write_text(f"<registry>{paths}{registry}</registry>")

    def move_in(self, settings=""):
        """Translate its files, and write the stand-ins. Return the flags that name the configuration."""
        self.config = self.launch.run("import-ldm", self.conf).stdout + f'\n[http]\nlisten = "127.0.0.1:0"\n{settings}'
        self.flags = self.launch.config(self.config)
        assert self.launch.run("ldm-tools", self.home / "bin", *self.flags).returncode == 0
        return self.flags

    def start(self):
        return self.launch.daemon(config=self.config)

    def run(self, program, *arguments, stdin=b""):
        """As cron would."""
        command = [self.home / "bin" / program, *map(str, arguments)]
        options = {"cwd": self.home, "env": CRON_ENVIRONMENT, "capture_output": True, "timeout": 100}
        done = subprocess.run(command, input=stdin, check=False, **options)
        assert b"Traceback" not in done.stderr, done.stderr.decode()
        return done
