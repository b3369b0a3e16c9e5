"""Where an LDM site keeps its files. Everything here blocks."""

import contextlib
import os
from pathlib import Path

from ...errors import ConfigError
from ...store.takeover import read_takeover
from ..settings import Config
from .registry import Registry

SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_QUEUE_PROGRAMS = """
    dvbs_multicast fileIngester gribinsert ldmd ldmfail noaaportIngester pqact pqbinstats pqcheck pqcopy pqcreate
    pqexpire pqing pqsend pqsurf pqutil readnoaaport rtstats
"""
#: LDM's programs that work on its queue file, and for which there is no stand-in.
QUEUE_PROGRAMS = frozenset(_QUEUE_PROGRAMS.split())
#: `pqing` is also installed under these names.
INGESTER_NAMES = frozenset(["afos", "ddplus", "dds", "feedtest", "hds", "hrs", "ids", "pps"])
_REGISTRY = "registry.xml"
_EXCLUSIONS = "scour_excludes.conf"


class LdmSite:
    def __init__(self, conf: Path, *, needs_registry: bool = True) -> None:
        """Raises ConfigError for a registry that cannot be read, unless the usual places will do."""
        self.conf = conf.absolute()
        self.folder = self.conf.parent
        #: LDM runs its programs in its home directory, of which `etc` is a child.
        self.home = self.folder.parent if self.folder.name == "etc" else self.folder
        try:
            self.registry = Registry(self.folder / _REGISTRY)
        except ConfigError:
            if needs_registry:
                raise
            self.registry = Registry(self.folder / _REGISTRY, is_ignored=True)

    def _path(self, name: str, usual: str) -> Path:
        return self.home / (self.registry.text(name) or usual)

    def _settings_files(self, name: str, usual: str) -> list[Path]:
        """Where the registry says, and beside the ldmd.conf, since these files may be a copy in another place."""
        path = self._path(name, f"etc/{usual}")
        return list(dict.fromkeys([path, self.folder / path.name]))

    @property
    def homes(self) -> list[Path]:
        """With the one that the registry was written for."""
        own_file = Path(self.registry.text("server/config-path"))
        return [self.home, *([self.home / own_file.parent.parent] if own_file.parent.name == "etc" else [])]

    def is_home(self, folder: Path) -> bool:
        return os.path.realpath(folder) in map(os.path.realpath, self.homes)

    @property
    def host(self) -> str:
        return self.registry.text("hostname")

    @property
    def data_dir(self) -> Path | None:
        written = self.registry.text("pqact/datadir-path")
        return self.home / written if written else None

    @property
    def queue(self) -> Path:
        return self._path("queue/path", "var/queues/ldm.pq")

    @property
    def log_file(self) -> Path:
        return self._path("log/file", "var/logs/ldmd.log")

    @property
    def metrics_file(self) -> Path:
        return self._path("metrics/file", "var/logs/metrics.txt")

    @property
    def scour_file(self) -> Path | None:
        return next(filter(os.path.isfile, self._settings_files("scour/config-path", "scour.conf")), None)

    @property
    def exclude_files(self) -> list[Path]:
        """They may be absent."""
        return self._settings_files("scour/exclude-path", _EXCLUSIONS)

    @property
    def service_path(self) -> str:
        """The PATH that systemd/ldm-site.service gives."""
        return f"{self.home}/decoders:{self.home}/util:{self.home}/bin:{SYSTEM_PATH}"


def find_site(config: Config) -> LdmSite | None:
    """The LDM that the settings name or that was taken over, or else the one whose tables they use."""
    if config.ldm:
        return LdmSite(config.ldm.conf, needs_registry=False)
    with contextlib.suppress(OSError):
        if taken := read_takeover(config.state_path):
            return LdmSite(Path(taken.ldmd_conf), needs_registry=False)
    folders = [section.file.parent for section in (config.scour, *config.pqact) if section]
    folders += [Path(home, "etc") for home in (config.data_dir, os.environ.get("LDMHOME")) if home]
    for folder in folders:
        if any(os.path.exists(folder / name) for name in (_REGISTRY, _EXCLUSIONS)):
            return LdmSite(folder / "ldmd.conf", needs_registry=False)
    return None
