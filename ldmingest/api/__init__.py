"""Radar data in your own program: loop over products, records, sweeps or volumes, with `for` or `async for`.

Each live stream connects, reconnects and resumes by itself. Only a refusal ends the loop, with `Refused`.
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
