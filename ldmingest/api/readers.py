"""Opens a volume in Py-ART, xradar or MetPy. Each is given the bytes, so what it returns outlives the file."""

import io
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import Error
from ..level2.stations import STATIONS
from ..level2.wrapping import unwrap


class MissingPackage(Error, ImportError):
    """A library that is needed for this is not installed."""


def _library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise MissingPackage(f"{error.name} is not installed", f"add it with: pip install {package}") from None


def _content(path: Path) -> bytes:
    return unwrap(path.read_bytes()).data


def open_in_pyart(path: Path, site: str, **options: Any) -> Any:
    reading = _library("pyart.io", "arm_pyart")
    if site in reading.nexrad_common.NEXRAD_LOCATIONS:  # for files that do not say; its table has the height too
        options.setdefault("station", site)
    radar = reading.read_nexrad_archive(io.BytesIO(_content(path)), **options)
    if (station := STATIONS.get(site)) and not radar.latitude["data"].any():
        radar.latitude["data"][:] = station.latitude
        radar.longitude["data"][:] = station.longitude
    return radar


def open_in_xradar(path: Path, site: str, **options: Any) -> Any:
    tree = _library("xradar.io", "xradar").open_nexradlevel2_datatree(_content(path), **options)
    if station := STATIONS.get(site):
        for node in tree.subtree:
            own = node.to_dataset(inherit=False)
            if "latitude" in own.variables and not own["latitude"].any():
                own["latitude"] = own["latitude"].copy(data=station.latitude)
                own["longitude"] = own["longitude"].copy(data=station.longitude)
                node.dataset = own
    return tree


def open_in_metpy(path: Path, **options: Any) -> Any:
    return _library("metpy.io", "metpy").Level2File(io.BytesIO(_content(path)), **options)
