"""Made-up weather: a band of storms that drifts past each radar. It needs no NumPy, and little time."""

import math
import random
from collections.abc import Callable
from datetime import datetime
from functools import cache
from operator import itemgetter

#: A gate is a kilometre long, and so is each side of a cell of the map.
GATES = 300
BEAMS = 720
#: Far faster than real storms, since the demo's volumes are seconds apart, not minutes.
_DRIFT_KM_PER_SECOND = 0.3
_SIDE = 2 * GATES + 1
#: The map's eastern edge joins its western one.
_WIDTH = 1100
_APART_KM = 410
_ROUGHNESS_SIDE = 192
_CLEAR_AIR_GATES = 45
_LEAST_DBZ = 4
#: Roughness carries a cell's edge beyond its ellipse.
_OVERHANG = 1.5


def code_of(dbz: float) -> int:
    return round(2 * dbz + 66)


def beams(site: str, time: datetime) -> list[bytes]:
    """The reflectivity codes along each half degree, clockwise from north."""
    seed = sum(site.encode())
    left = round(_APART_KM * seed - time.timestamp() * _DRIFT_KM_PER_SECOND) % _WIDTH
    view = b"".join(row[left : left + _SIDE] for row in _storm_map())
    turn = seed * 53 % 160 - 40  # so that the storms come from another side at each radar
    seen = []
    for beam, clear_air in enumerate(_clear_air()):
        gates = bytes(_samplers()[(beam + turn) % BEAMS](view))
        seen.append(bytes(map(max, gates, clear_air)) + gates[_CLEAR_AIR_GATES:])
    return seen


@cache
def _samplers() -> list[Callable[[bytes], tuple[int, ...]]]:
    """For each beam, what picks its gates out of the square around a radar."""
    samplers: list[Callable[[bytes], tuple[int, ...]]] = []
    for beam in range(BEAMS):
        azimuth = math.tau * (beam + 0.5) / BEAMS
        east = math.sin(azimuth)
        south = -math.cos(azimuth)
        middle = GATES + 0.5
        samplers.append(
            itemgetter(*[int(middle + km * south) * _SIDE + int(middle + km * east) for km in range(GATES)])
        )
    return samplers


@cache
def _clear_air() -> list[bytes]:
    """The insects and ground that every radar sees close by."""
    chance = random.Random(1)
    return [
        bytes(
            code_of(4 - km / 3 + 8 * chance.random()) * (chance.random() ** 0.5 > km / _CLEAR_AIR_GATES)
            for km in range(_CLEAR_AIR_GATES)
        )
        for _ in range(BEAMS)
    ]


@cache
def _storm_map() -> list[bytes]:
    """Rows from north to south, each given twice over so that any stretch of it is one slice."""
    chance = random.Random(5)
    storms = _Map(chance)
    for x, y, count in ((200, 150, 26), (760, 260, 19)):  # squall lines that bow out, with rain behind
        for step in range(count):
            along = step / (count - 1)
            east = x - 4 * step + 45 * math.sin(math.pi * along)
            south = y + 11 * step
            storms.add_cell(east + chance.uniform(-6, 6), south, 15, 24, chance.uniform(42, 59))
            if step % 4 == 1:
                storms.add_cell(east - 42, south, 50, 58, chance.uniform(27, 34))
    for x, y in ((400, 250), (455, 345), (560, 200), (960, 330), (1030, 215)):  # supercells, with anvil and hook
        storms.add_cell(x + 22, y - 12, 44, 24, 35)
        storms.add_cell(x + 6, y - 4, 24, 17, 53)
        storms.add_cell(x, y, 14, 13, 65)
        storms.add_cell(x - 7, y + 11, 6, 8, 52)
    for _ in range(55):  # showers
        size = chance.uniform(4, 11)
        storms.add_cell(chance.uniform(0, _WIDTH), chance.uniform(0, _SIDE), 1.3 * size, size, 6 + 3.4 * size)
    return [bytes(row) * 2 for row in storms.rows]


class _Map:
    def __init__(self, chance: random.Random) -> None:
        self.rows = [bytearray(_WIDTH) for _ in range(_SIDE)]
        layers = [_smooth_noise(chance, cell, dbz) for cell, dbz in ((24, 6.0), (8, 4.5), (3, 3.0))]
        self._roughness = [list(map(sum, zip(*rows, strict=True))) for rows in zip(*layers, strict=True)]

    def add_cell(self, x: float, y: float, half_width: float, half_height: float, peak_dbz: float) -> None:
        columns = range(round(x - _OVERHANG * half_width), round(x + _OVERHANG * half_width))
        across = [(column % _WIDTH, ((column - x) / half_width) ** 2) for column in columns]
        for south in range(max(0, round(y - _OVERHANG * half_height)), min(_SIDE, round(y + _OVERHANG * half_height))):
            row = self.rows[south]
            roughness = self._roughness[south % _ROUGHNESS_SIDE]
            down = ((south - y) / half_height) ** 2
            for column, spread in across:
                rough = roughness[column % _ROUGHNESS_SIDE]
                dbz = peak_dbz * (1 - (spread + down) ** 0.8 * math.exp(-rough / 11)) + 0.7 * rough
                if dbz > _LEAST_DBZ:
                    row[column] = max(row[column], code_of(dbz))


def _smooth_noise(chance: random.Random, cell: int, height: float) -> list[list[float]]:
    """A square that tiles, with a random height every `cell` steps and slopes between them."""
    count = _ROUGHNESS_SIDE // cell
    steps = [(at // cell, (at // cell + 1) % count, at % cell / cell) for at in range(_ROUGHNESS_SIDE)]
    knots = [[chance.uniform(-height, height) for _ in range(count)] for _ in range(count)]
    lines = [[row[a] + (row[b] - row[a]) * share for a, b, share in steps] for row in knots]
    return [[p + (q - p) * share for p, q in zip(lines[a], lines[b], strict=True)] for a, b, share in steps]
