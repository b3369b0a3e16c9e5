"""Passes a checked file to the store, whether in this process or through the daemon's control socket."""

from pathlib import Path
from typing import Any

from ...errors import Error
from ...ingest.publisher import Fetched, Published, describe_fetched
from ...level2.keys import parse_key
from ...store.places import Store
from .destination import Kept
from .download import Checked

#: The folder for downloads, in the state directory.
WORKSPACE = "fetched"


def as_fetched(store: Store, checked: Checked) -> Fetched:
    """It blocks."""
    whole = checked.lack is None
    return describe_fetched(store, str(checked.file), checked.volume, checked.version, part=checked.part, whole=whole)


def as_kept(store: Store, published: Published) -> Kept:
    return Kept(Path(store.in_data(published.path)) if published.path else None, published.is_new, published.waiting)


def as_request(checked: Checked) -> dict[str, Any]:
    return checked._asdict() | {"file": checked.file.name}


def from_request(request: dict[str, Any], workspace: Path) -> Checked:
    """The fields become part of a path, so they must be such as a key on the feed could have."""
    site, stamp, number, _ = request["volume"]
    key = parse_key(f"L2-BZIP2/{site}/{stamp}/{number}/1/S/{request['version']}/0")
    file = workspace / Path(request["file"]).name
    if key is None or request["part"] not in ("", "M", "L") or file.suffix != ".checked":
        raise Error("the request names no fetched volume")
    return Checked(file, key.volume, key.version, request["part"], int(request["size"]), request["lack"])
