"""Where things are, in the data directory and the state directory."""

import threading
from dataclasses import dataclass, field

from ..assembly.volume import PartId
from .disk import Disk
from .layout import Layout
from .ledger import Ledger
from .mount import DataMount

SPOOL = "spool"


def working_name(key: PartId) -> str:
    """Relative to the state directory; part of the stored format."""
    (site, stamp, number, testbed), part = key
    return f"{SPOOL}/{site}_{stamp}_{number}_{testbed}{part}"


@dataclass(frozen=True, slots=True)
class Store:
    data_dir: str
    state_dir: str
    layout: Layout
    disk: Disk
    ledger: Ledger
    #: Held while files enter or leave the data directory, so retention never removes a folder in use.
    tree_lock: threading.Lock = field(default_factory=threading.Lock)
    mount: DataMount = field(default_factory=DataMount)

    def data_dir_is_there(self) -> bool:
        """False if it is gone, or its disk is not mounted. It blocks, perhaps for long."""
        return self.mount.is_mounted(self.disk) and self.disk.is_directory(self.data_dir)

    @property
    def spool(self) -> str:
        return self.in_state(SPOOL)

    def in_data(self, name: str) -> str:
        return f"{self.data_dir}/{name}"

    def in_state(self, name: str) -> str:
        return f"{self.state_dir}/{name}"

    def working_file(self, key: PartId) -> str:
        return f"{self.state_dir}/{working_name(key)}"
