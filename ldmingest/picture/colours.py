"""The colour scale. Stronger is always lighter, so it reads the same with any colour blindness, and in grey."""

import numpy as np
from numpy.typing import NDArray

Colour = tuple[int, int, int]

PAGE: Colour = (9, 12, 20)
NO_ECHO: Colour = (17, 22, 34)
HOLE: Colour = (44, 47, 54)
HOLE_STRIPE: Colour = (92, 96, 104)
TEXT: Colour = (234, 238, 245)
QUIET_TEXT: Colour = (154, 165, 184)
WARNING: Colour = (255, 200, 87)

_STOPS: dict[int, Colour] = {
    -20: (22, 29, 45),
    -10: (27, 38, 62),
    0: (33, 52, 90),
    10: (40, 70, 136),
    20: (76, 84, 184),
    30: (160, 88, 190),
    40: (238, 108, 128),
    50: (255, 166, 66),
    60: (253, 230, 92),
    70: (255, 255, 255),
}
LEAST_DBZ, MOST_DBZ = min(_STOPS), max(_STOPS)


def colours_of(dbz: NDArray[np.floating]) -> NDArray[np.uint8]:
    """Red, green and blue for each value, along a new last axis."""
    channels = [np.interp(dbz, list(_STOPS), channel) for channel in zip(*_STOPS.values(), strict=True)]
    colours: NDArray[np.uint8] = np.stack(channels, axis=-1).round().astype(np.uint8)
    return colours
