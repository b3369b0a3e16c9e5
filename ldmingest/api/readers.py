"""Opens a volume in Py-ART, xradar or MetPy. Each is given the bytes, so what it returns outlives the file."""

import io
from importlib import import_module
from typing import Any

from ..errors import Error
from ..level2.records import HEADER_SIZE, UNNAMED_SITE
from ..level2.stations import STATIONS

_METRES_IN_A_FOOT = 0.3048


class MissingPackage(Error, ImportError):
    """A library that is needed for this is not installed."""


def _library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise MissingPackage(f"{error.name} is not installed", f"add it with: pip install {package}") from None


def _true_position(site: str, latitude: float, longitude: float) -> tuple[float, float]:
    """Old volumes state none, and some of airport radars state it a thousand times too large."""
    station = STATIONS.get(site)
    is_wrong = not latitude or abs(latitude) > 90
    return (station.latitude, station.longitude) if station and is_wrong else (latitude, longitude)


def open_in_pyart(data: bytes, site: str, **options: Any) -> Any:
    reading = _library("pyart.io", "arm_pyart")
    # By an airport radar's name, Py-ART would take a position from a table of its own, which is kilometres off.
    nameless = data[: HEADER_SIZE - 4] + UNNAMED_SITE.encode() + data[HEADER_SIZE:]
    radar = reading.read_nexrad_archive(io.BytesIO(nameless), **options)
    radar.metadata["instrument_name"] = site
    latitude = radar.latitude["data"]
    longitude = radar.longitude["data"]
    if not latitude[0] and (known := reading.nexrad_common.NEXRAD_LOCATIONS.get(site)):
        radar.altitude["data"][0] = known["elev"] * _METRES_IN_A_FOOT
    latitude[0], longitude[0] = _true_position(site, latitude[0], longitude[0])
    return radar


def open_in_xradar(data: bytes, site: str, **options: Any) -> Any:
    tree = _library("xradar.io", "xradar").open_nexradlevel2_datatree(data, **options)
    for node in tree.subtree:
        own = node.to_dataset(inherit=False)
        if "latitude" in own.variables:
            latitude, longitude = _true_position(site, float(own["latitude"]), float(own["longitude"]))
            own["latitude"] = own["latitude"].copy(data=latitude)
            own["longitude"] = own["longitude"].copy(data=longitude)
        if "sweep_fixed_angle" in own.variables:  # it reads one below the horizon as nearly 360 degrees
            angle = own["sweep_fixed_angle"]
            own["sweep_fixed_angle"] = angle.where(angle < 180, angle - 360)
        node.dataset = own
    return tree


def open_in_metpy(data: bytes, **options: Any) -> Any:
    return _library("metpy.io", "metpy").Level2File(io.BytesIO(data), **options)
