"""The finished picture: the sweep, with its rings, words and colour scale."""

import io
import math
import unicodedata
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from ...level2.stations import STATIONS
from . import colours
from .colours import Colour
from .orders import Size
from .raster import draw_disc, reach_km
from .sweeps import SweepRadials

SIDES = {Size.FULL: 960, Size.THUMBNAIL: 256}
_DIAMETER = 832
_CENTRE = (480, 466)
_MARGIN = 28
#: Further out, even the lowest beam passes over most weather.
_MOST_KM = 300
_FRAME_MILLISECONDS = 250
_LAST_FRAME_MILLISECONDS = 1500
_RING_STEPS_KM = (5, 10, 20, 30, 50, 100)


def draw_png(sweep: SweepRadials, site: str, size: Size, *, simulated: bool) -> bytes:
    image = _draw_full(sweep, site, simulated) if size is Size.FULL else _draw_thumbnail(sweep, simulated)
    notes = [f"{site} reflectivity at {sweep.angle:.1f} degrees, {sweep.time:%Y-%m-%d %H:%M:%S} UTC"]
    notes += ["with holes"] * (not sweep.is_whole) + ["simulated"] * simulated
    info = PngInfo()
    info.add_text("Title", ", ".join(notes))
    png = io.BytesIO()
    image.save(png, "PNG", pnginfo=info, compress_level=3)
    return png.getvalue()


def animate(pngs: list[bytes]) -> bytes:
    """A GIF that goes round for ever, and rests on its last picture."""
    frames = (Image.open(io.BytesIO(png)).convert("RGB").quantize(dither=Image.Dither.NONE) for png in pngs)
    milliseconds = [_FRAME_MILLISECONDS] * (len(pngs) - 1) + [_LAST_FRAME_MILLISECONDS]
    gif = io.BytesIO()
    next(frames).save(gif, "GIF", save_all=True, append_images=frames, duration=milliseconds, loop=0)
    return gif.getvalue()


def _radius_km(sweep: SweepRadials) -> int:
    return max(10, min(_MOST_KM, 10 * round(reach_km(sweep) / 10)))


def _rings_km(radius_km: int) -> range:
    step = next(step for step in _RING_STEPS_KM if radius_km / step <= 4.6)
    return range(step, radius_km + 1, step)


def _draw_thumbnail(sweep: SweepRadials, simulated: bool) -> Image.Image:
    side = SIDES[Size.THUMBNAIL]
    radius_km = _radius_km(sweep)
    image = draw_disc(sweep, radius_km, side, fineness=3)
    image.paste(colours.TEXT, mask=_grid(side, radius_km, strength=34))
    pen = ImageDraw.Draw(image)
    _write(pen, (5, side - 6), f"{sweep.time:%H:%M}", 13, colours.QUIET_TEXT, "ls")
    if simulated:
        _badge(pen, (side // 2, side - 18), "SIMULATED", 13)
    return image


def _draw_full(sweep: SweepRadials, site: str, simulated: bool) -> Image.Image:
    side = SIDES[Size.FULL]
    radius_km = _radius_km(sweep)
    disc = draw_disc(sweep, radius_km, _DIAMETER, fineness=2)
    disc.paste(colours.TEXT, mask=_grid(_DIAMETER, radius_km, strength=52))
    image = Image.new("RGB", (side, side), colours.PAGE)
    image.paste(disc, (_CENTRE[0] - _DIAMETER // 2, _CENTRE[1] - _DIAMETER // 2))
    pen = ImageDraw.Draw(image)
    _label_grid(pen, radius_km)
    right = side - _MARGIN
    _write(pen, (_MARGIN, 60), site, 42, colours.TEXT, "ls")
    if station := STATIONS.get(site):
        _write(pen, (_MARGIN, 88), station.place, 19 if len(station.place) < 27 else 15, colours.QUIET_TEXT, "ls")
    _write(pen, (right, 60), f"{sweep.time:%H:%M:%S} UTC", 30, colours.TEXT, "rs")
    _write(pen, (right, 88), f"{sweep.time.day} {sweep.time:%B %Y}", 19, colours.QUIET_TEXT, "rs")
    _write(pen, (_MARGIN, 866), "Reflectivity, dBZ", 19, colours.TEXT, "ls")
    _write(pen, (_MARGIN, 890), f"{sweep.angle:.1f}° elevation", 17, colours.QUIET_TEXT, "ls")
    if not sweep.is_whole:
        _write(pen, (right, 890), "Hatched: radials missing", 17, colours.WARNING, "rs")
    if not sweep.has_reflectivity:
        _write(pen, (_CENTRE[0], _CENTRE[1] - 40), "This sweep holds no reflectivity", 22, colours.WARNING, "ms")
    if simulated:
        _badge(pen, (_CENTRE[0], 826), "SIMULATED DATA", 22)
    _draw_scale(image, pen, top=906)
    return image


@cache
def _grid(diameter: int, radius_km: int, strength: int) -> Image.Image:
    """A mask of the rings, the rim with its ticks, and the radar. It is drawn large and reduced, to be smooth."""
    fineness = 3
    radius = diameter * fineness / 2
    mask = Image.new("L", (diameter * fineness, diameter * fineness))
    pen = ImageDraw.Draw(mask)

    def around_centre(size: float) -> tuple[float, float, float, float]:
        return radius - size, radius - size, radius + size - 1, radius + size - 1

    for km in (*_rings_km(radius_km), radius_km):
        pen.ellipse(around_centre(radius * km / radius_km), outline=strength, width=fineness)
    for degrees in range(0, 360, 10):
        east = math.sin(math.radians(degrees))
        north = math.cos(math.radians(degrees))
        inner = radius * (0.97 if degrees % 30 == 0 else 0.986)
        ends = [(radius + east * distance, radius - north * distance) for distance in (inner, radius)]
        pen.line(ends, fill=2 * strength, width=fineness)
    pen.ellipse(around_centre(fineness + diameter / 150), fill=4 * strength)
    return mask.reduce(fineness)


def _label_grid(pen: ImageDraw.ImageDraw, radius_km: int) -> None:
    x, y = _CENTRE
    radius = _DIAMETER // 2
    _write(pen, (x, y - radius - 10), "N", 20, colours.TEXT, "ms")
    for km in _rings_km(radius_km):
        offset = round(radius * km / radius_km * math.sqrt(0.5))
        _write(pen, (x + offset, y + offset), f"{km} km", 15, colours.QUIET_TEXT, "mm", outline=2)


def _draw_scale(image: Image.Image, pen: ImageDraw.ImageDraw, top: int) -> None:
    width = image.width - 2 * _MARGIN
    height = 14
    strip = colours.colours_of(np.linspace(colours.LEAST_DBZ, colours.MOST_DBZ, width))
    image.paste(Image.fromarray(np.tile(strip, (height, 1, 1))), (_MARGIN, top))
    for dbz in range(colours.LEAST_DBZ, colours.MOST_DBZ + 1, 10):
        x = _MARGIN + round((width - 1) * (dbz - colours.LEAST_DBZ) / (colours.MOST_DBZ - colours.LEAST_DBZ))
        pen.line([(x, top + height), (x, top + height + 4)], fill=colours.QUIET_TEXT)
        _write(pen, (x, top + height + 22), str(dbz), 16, colours.QUIET_TEXT, "ms")


def _badge(pen: ImageDraw.ImageDraw, centre: tuple[int, int], text: str, points: int) -> None:
    left, top, right, bottom = pen.textbbox(centre, text, _font(points), "mm")
    room = points // 3
    pen.rounded_rectangle((left - 2 * room, top - room, right + 2 * room, bottom + room), room, colours.WARNING)
    _write(pen, centre, text, points, colours.PAGE, "mm")


def _write(
    pen: ImageDraw.ImageDraw, at: tuple[int, int], text: str, points: int, colour: Colour, anchor: str, outline: int = 0
) -> None:
    # Pillow's own font has no accented letters.
    plain = "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))
    pen.text(at, plain, colour, _font(points), anchor, stroke_width=outline, stroke_fill=colours.PAGE)


@cache
def _font(points: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(points)
