"""Lays a sweep's gates out as seen from above, north up."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from . import colours
from .radials import Gates
from .sweeps import SweepRadials

_AZIMUTH_STEPS = 3600
_NO_GATES = Gates(bytes(230), 500, 1000)
# A pixel is a place in the palette: one of these, or a reflectivity in steps of half a dBZ.
_OUTSIDE, _NO_ECHO, _HOLE, _HOLE_STRIPE, _FIRST_ECHO = range(5)
_ECHO_DBZ = np.arange(256 - _FIRST_ECHO) / 2 - 33
_PALETTE = (
    bytes([*colours.PAGE, *colours.NO_ECHO, *colours.HOLE, *colours.HOLE_STRIPE])
    + colours.colours_of(_ECHO_DBZ).tobytes()
)


def reflectivity(sweep: SweepRadials) -> NDArray[np.float32]:
    """In dBZ, a row for each radial and a column for each gate; NaN where there is no echo."""
    rows = _gates(sweep)
    codes = np.zeros((len(rows), max(len(gates.codes) for gates in rows)), np.uint8)
    for row, gates in zip(codes, rows, strict=True):
        row[: len(gates.codes)] = np.frombuffer(gates.codes, np.uint8)
    offsets, scales = np.array([(gates.offset, gates.scale) for gates in rows], np.float32).T
    dbz: NDArray[np.float32] = (codes - offsets[:, None]) / scales[:, None]
    dbz[codes < 2] = np.nan
    return dbz


def reach_km(sweep: SweepRadials) -> float:
    """How far over the ground the gates go."""
    metres = max(g.first + len(g.codes) * g.length for g in _gates(sweep))
    return metres / 1000 * _ground_share(sweep)


def draw_disc(sweep: SweepRadials, radius_km: float, diameter: int, fineness: int) -> Image.Image:
    """A square image. Each pixel is the mean of `fineness` by `fineness` samples."""
    radius = diameter * fineness // 2
    by_range = _by_range(sweep, radius_km, radius)
    rows = _nearest_radials(sweep)
    samples = by_range[rows].ravel().take(_polar_places(radius))
    if (rows == len(sweep.radials)).any():
        across = np.arange(2 * radius, dtype=np.int16) // fineness
        samples[(samples == _HOLE) & (np.add.outer(across, across) % 10 < 2)] = _HOLE_STRIPE
    image = Image.fromarray(samples)
    image.putpalette(_PALETTE)
    return image.convert("RGB").reduce(fineness)


def _gates(sweep: SweepRadials) -> list[Gates]:
    return [radial.gates or _NO_GATES for radial in sweep.radials]


def _ground_share(sweep: SweepRadials) -> float:
    return max(math.cos(math.radians(sweep.angle)), 0.1)


def _by_range(sweep: SweepRadials, radius_km: float, radius: int) -> NDArray[np.uint8]:
    """A row for each radial and one for holes; a column for each sample outwards and one for beyond the rim."""
    dbz = reflectivity(sweep)
    gates = _gates(sweep)[0]
    slant = (np.arange(radius) + 0.5) * (1000 * radius_km / radius / _ground_share(sweep))
    columns = np.rint((slant - gates.first) / gates.length).astype(np.intp)
    sampled = dbz.take(columns, axis=1, mode="clip")
    sampled[:, (columns < 0) | (columns >= dbz.shape[1])] = np.nan
    places = np.clip(np.rint(2 * (sampled - _ECHO_DBZ[0])) + _FIRST_ECHO, _FIRST_ECHO, 255)
    table = np.full((len(dbz) + 1, radius + 1), _OUTSIDE, np.uint8)
    table[:-1, :-1] = np.nan_to_num(places, nan=_NO_ECHO)
    table[-1, :-1] = _HOLE
    return table


def _nearest_radials(sweep: SweepRadials) -> NDArray[np.intp]:
    """For each step of azimuth its radial, or one past the last where no radial is near."""
    azimuths = np.array([radial.azimuth for radial in sweep.radials])
    order = np.argsort(azimuths)
    around = np.concatenate([azimuths[order[-1:]] - 360, azimuths[order], azimuths[order[:1]] + 360])
    steps = (np.arange(_AZIMUTH_STEPS) + 0.5) * (360 / _AZIMUTH_STEPS)
    after = np.searchsorted(around, steps)
    nearest = np.where(steps - around[after - 1] < around[after] - steps, after - 1, after)
    is_near = np.abs(around[nearest] - steps) <= sweep.radials[0].width
    return np.where(is_near, order[(nearest - 1) % len(order)], len(order))


@lru_cache(maxsize=2)
def _polar_places(radius: int) -> NDArray[np.int32]:
    """For each sample of the square, its place in a flattened table of azimuth by range."""
    offsets = np.arange(radius, dtype=np.float32) + 0.5
    east = offsets[None, :]
    north = offsets[::-1, None]
    distance = np.minimum(np.hypot(east, north).astype(np.int32), radius)
    azimuth = (np.arctan2(east, north) * (_AZIMUTH_STEPS / math.tau)).astype(np.int32)
    # The other three quarters mirror the north-eastern one.
    distance = np.vstack([distance, distance[::-1]])
    azimuth = np.vstack([azimuth, _AZIMUTH_STEPS // 2 - 1 - azimuth[::-1]])
    eastern = azimuth * (radius + 1) + distance
    western = (_AZIMUTH_STEPS - 1 - azimuth) * (radius + 1) + distance
    return np.hstack([western[:, ::-1], eastern])
