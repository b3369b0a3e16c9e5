"""Radar data in your own program: loop over products, records, sweeps or volumes, with `for` or `async for`.

Each live stream connects, reconnects and resumes by itself. Only a refusal ends the loop, with `Refused`.

`live` and `past` have what users call, and `source` reads their arguments. Each kind of source has a module of async
generators: `direct` for one LDM, `embedded` for a daemon inside the caller's program, `remote` for one that is running
elsewhere, and `archived` for the archive. `caller` makes the caller's loop an output of the embedded daemon, `mailbox`
slows a source when the caller is slow, and `stream` lets a plain loop drive any of them. The `results` open in other
libraries through `readers`, and may have `temporary` files.
"""

from ..errors import Error, Refused
from ..ldm.product import Product
from ..level2.health import Health
from ..level2.inspection import Report
from ..level2.keys import Kind
from ..level2.records import Record
from ..sources.archive.radars import Site
from .archived import ArchiveItem, FailedVolume, FetchError
from .live import products, records, sweeps, volumes
from .past import fetch, inspect, search, sites
from .results import Sweep, Volume
from .stream import Stream

__all__ = [
    "ArchiveItem",
    "Error",
    "FailedVolume",
    "FetchError",
    "Health",
    "Kind",
    "Product",
    "Record",
    "Refused",
    "Report",
    "Site",
    "Stream",
    "Sweep",
    "Volume",
    "fetch",
    "inspect",
    "products",
    "records",
    "search",
    "sites",
    "sweeps",
    "volumes",
]
