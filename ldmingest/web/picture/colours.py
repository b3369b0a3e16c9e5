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
    -20: (26, 37, 52),
    -10: (30, 52, 74),
    0: (33, 68, 104),
    10: (42, 84, 148),
    20: (84, 94, 198),
    30: (168, 98, 200),
    40: (244, 120, 134),
    50: (255, 172, 66),
    60: (253, 230, 92),
    70: (255, 255, 255),
}
LEAST_DBZ = min(_STOPS)
MOST_DBZ = max(_STOPS)


def colours_of(dbz: NDArray[np.floating]) -> NDArray[np.uint8]:
    """Red, green and blue for each value, along a new last axis."""
    channels = [np.interp(dbz, list(_STOPS), channel) for channel in zip(*_STOPS.values(), strict=True)]
    colours: NDArray[np.uint8] = np.stack(channels, axis=-1).round().astype(np.uint8)
    return colours
