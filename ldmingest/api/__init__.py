"""Radar data in your own program: loop over products, records, sweeps or volumes, with `for` or `async for`.

Each live stream connects, reconnects and resumes by itself. Only a refusal ends the loop, with `Refused`.

`functions` has what users call, and `source` reads their arguments. Each kind of source has a module of async
generators: `direct` for one LDM, `embedded` for a daemon inside the caller's program, `remote` for one that is running
elsewhere, and `archived` for the archive. `sweeping` makes sweeps of records, `mailbox` slows a
source when the caller is slow, and `stream` lets a plain loop drive any of them.
"""

from ..errors import Error
from ..ldm.downstream import Refused
from ..ldm.product import Product
from ..level2.keys import Kind
from ..level2.records import Record
from .functions import fetch, products, records, sweeps, volumes
from .results import Sweep, Volume
from .stream import Stream

__all__ = [
    "Error",
    "Kind",
    "Product",
    "Record",
    "Refused",
    "Stream",
    "Sweep",
    "Volume",
    "fetch",
    "products",
    "records",
    "sweeps",
    "volumes",
]
