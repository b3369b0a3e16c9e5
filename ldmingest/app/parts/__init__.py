"""The parts of the daemon. Each joins one package to the life cycle that `app.part` describes."""

from ..part import Part
from .archive import ArchivePart
from .assembly import AssemblyPart
from .bucket import BucketPart
from .clock import ClockPart
from .commits import CommitsPart
from .housekeeping import HousekeepingPart
from .intake import IntakePart
from .log import LogPart
from .outputs import OutputsPart
from .pipe import PipePart
from .pqact import PqactPart
from .queue import QueuePart
from .rtstats import RtstatsPart
from .scour import ScourPart
from .server import ServerPart
from .upstreams import UpstreamsPart
from .web import WebPart

#: In the order in which they open. Each may use the ones before it.
PARTS: tuple[type[Part], ...] = (
    LogPart,
    ClockPart,
    ScourPart,
    HousekeepingPart,
    OutputsPart,
    AssemblyPart,
    QueuePart,
    IntakePart,
    CommitsPart,
    PqactPart,
    ServerPart,
    UpstreamsPart,
    BucketPart,
    ArchivePart,
    PipePart,
    RtstatsPart,
    WebPart,
)
