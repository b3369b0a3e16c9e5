"""The whole configuration. docs/configuration.md explains it."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from ..level2.keys import VolumeId
from ..runtime.commands import own_command
from . import values as v
from .sections import (
    S3,
    Archive,
    Assembly,
    Bucket,
    Command,
    Exec,
    Http,
    Ldm,
    Limits,
    Log,
    Mqtt,
    Pqact,
    Queue,
    Retention,
    Rtstats,
    Scour,
    Server,
    Sns,
    Upstream,
    VolumeFiles,
    setting,
    table,
    tables,
)


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a configuration came from."""

    file: Path | None = None
    ldmd_conf: Path | None = None
    #: They lead a command to the same daemon from any folder, and without the variables that are set now.
    flags: tuple[str, ...] = ()
    #: `NAME=value` for each variable that names the archive, for which there is no flag.
    archive_variables: tuple[str, ...] = ()

    def command(self, name: str, *more: str) -> str:
        """For a shell."""
        variables = self.archive_variables if name in ("fetch", "search") else ()
        return f"env {shlex.join(variables)} " * bool(variables) + own_command(name, *self.flags, *more)


@dataclass(frozen=True, slots=True)
class Config:
    data_dir: Path = setting(v.path, Path("data"))
    state_dir: Path | None = setting(v.path, None)
    sites: tuple[str, ...] = setting(v.sites, ())
    upstream: tuple[Upstream, ...] = tables(Upstream)
    assembly: Assembly = table(Assembly)
    limits: Limits = table(Limits)
    output: VolumeFiles = table(VolumeFiles)
    retention: Retention = table(Retention)
    http: Http = table(Http)
    log: Log = table(Log)
    pqact: tuple[Pqact, ...] = tables(Pqact)
    server: Server | None = table(Server, optional=True)
    bucket: Bucket | None = table(Bucket, optional=True)
    archive: Archive = table(Archive)
    queue: Queue = table(Queue)
    rtstats: tuple[Rtstats, ...] = tables(Rtstats)
    scour: Scour | None = table(Scour, optional=True)
    ldm: Ldm | None = table(Ldm, optional=True)
    exec: tuple[Exec, ...] = tables(Exec)
    command: tuple[Command, ...] = tables(Command)
    s3: tuple[S3, ...] = tables(S3)
    sns: tuple[Sns, ...] = tables(Sns)
    mqtt: tuple[Mqtt, ...] = tables(Mqtt)
    #: No setting. As SITE/TIME, the volumes whose files LDM has begun, and which its entry therefore goes on filing.
    left_to_pqact: frozenset[str] = frozenset()
    #: No setting either.
    origin: Origin = Origin()

    @property
    def state_path(self) -> Path:
        return self.state_dir or self.data_dir / ".ldmingest"

    def is_left_to_pqact(self, volume: VolumeId) -> bool:
        return bool(self.left_to_pqact) and name_in_record(volume) in self.left_to_pqact

    @property
    def names_all_sites(self) -> bool:
        return isinstance(self.sites, v.AllSites)

    @property
    def takes_inserts(self) -> bool:
        """`ldmingest insert` alone is reason enough to run."""
        return bool(self.pqact) or self.queue.always

    @property
    def has_source(self) -> bool:
        listens = self.server is not None and self.server.listen is not None
        return bool(self.upstream) or listens or (self.bucket is not None and self.bucket.role == "source")


def name_in_record(volume: VolumeId) -> str:
    """For `left_to_pqact`. Part of the stored format."""
    return f"{volume.site}/{volume.stamp}"
