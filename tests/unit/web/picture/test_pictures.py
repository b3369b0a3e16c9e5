import io
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ldmingest.level2.records import split_records, unpack_record
from ldmingest.level2.wrapping import unwrap
from ldmingest.web.picture import colours
from ldmingest.web.picture.making import make_picture
from ldmingest.web.picture.orders import NoPicture, Order, Picture, Size
from ldmingest.web.picture.radials import Gates, Radial
from ldmingest.web.picture.raster import draw_disc, reflectivity
from ldmingest.web.picture.sweeps import SweepRadials, find_lowest_sweep
from ldmingest.web.picture.volume import LazyVolume
from tests.support.radar import content, repeating, simulated

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

ITEMS = simulated()


def records_of(path):
    data = path.read_bytes()
    return [data[start:end] for start, end in split_records(data)]


def pixels(picture):
    return np.asarray(Image.open(io.BytesIO(picture.png)))


def assert_same_gates(sweep, theirs, name):
    assert (sweep.is_whole, len(sweep.radials)) == (True, len(theirs))
    np.testing.assert_array_equal(reflectivity(sweep), [radial[-1][name][1] for radial in theirs])
    np.testing.assert_allclose([radial.azimuth for radial in sweep.radials], [radial[0].az_angle for radial in theirs])
    gates, header = sweep.radials[0].gates, theirs[0][-1][name][0]
    assert (gates.first, gates.length) == pytest.approx((1000 * header.first_gate, 1000 * header.gate_width))
    assert np.isfinite(reflectivity(sweep)).sum() > 1000


@pytest.mark.parametrize("place", range(6))
def test_gates_agree_with_metpy(real_volumes, place):
    from metpy.io import Level2File

    # The first sweep lies within seven records, and MetPy takes seconds over the rest.
    theirs = Level2File(io.BytesIO(b"".join(records_of(real_volumes[place])[:7]))).sweeps[0]
    assert_same_gates(find_lowest_sweep(LazyVolume.of_file(real_volumes[place].read_bytes())), theirs, b"REF")


def test_gates_of_message_1_agree_with_metpy():
    from metpy.io import Level2File
    from pyart.testing import NEXRAD_ARCHIVE_MSG1_FILE

    sweep = find_lowest_sweep(LazyVolume.of_file(unwrap(Path(NEXRAD_ARCHIVE_MSG1_FILE).read_bytes()).data))
    assert_same_gates(sweep, Level2File(NEXRAD_ARCHIVE_MSG1_FILE).sweeps[0], "REF")


def test_the_newest_lowest_sweep_may_lie_in_the_middle_of_a_volume(real_volumes):
    # Sweep 11 of this volume, in records 50 to 55, is at the lowest angle again.
    records = records_of(next(path for path in real_volumes if "KLOT2021" in path.name))

    def newest(held, **options):
        sweep = find_lowest_sweep(LazyVolume(held), newest=True, is_growing=True, **options)
        return sweep and (sweep.number, sweep.is_whole)

    assert [newest(records[:count]) for count in (6, 7, 54, 55)] == [None, (1, True), (1, True), (11, True)]
    assert newest(records[:54], after=1) is None
    assert newest(records[:20] + records[21:60]) == (11, True)
    assert newest(records[:54] + records[55:56]) == (11, False)
    assert find_lowest_sweep(LazyVolume(records)).number == 1


def test_every_return_of_an_airport_radar_is_followed_though_its_waveform_differs():
    data = content(repeating("TORD", cuts=((0.5, 1), (0.5, 3), (1.0, 3), (0.5, 3), (6.0, 3), (0.5, 3))))
    assert make_picture(Order("", Size.THUMBNAIL), data).later == (2, 4, 6)
    assert find_lowest_sweep(LazyVolume.of_file(data), newest=True).number == 6


def test_north_is_up_east_is_right_and_ranges_are_true():
    def gates(azimuth):
        echo = bytes(40) + bytes([66 + 2 * 50]) * 20 if 55 <= azimuth < 65 else bytes(60)
        return Gates(echo + bytes(40), 500, 1000)

    radials = [Radial(1, n + 1, 1, 1, 0, (n + 200) % 360 + 0.5, 1.0, 0.0, gates((n + 200) % 360)) for n in range(360)]
    image = np.asarray(draw_disc(SweepRadials(1, 0.0, radials, True, True, [1]), 100, 200, fineness=1))
    rows, columns = np.nonzero((image == colours.colours_of(np.array(50.0))).all(axis=-1))
    east, north = columns + 0.5 - 100, 100 - (rows + 0.5)
    azimuths, ranges = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
    assert (azimuths.min(), azimuths.max(), ranges.min(), ranges.max()) == pytest.approx((55, 65, 40, 60), abs=0.5)


@pytest.mark.parametrize("third", [b"", ITEMS[2].data[:60] + bytes(9) + ITEMS[2].data[69:]], ids=["lost", "damaged"])
def test_a_hole_is_hatched_and_a_whole_sweep_is_not(third):
    order = Order("", Size.THUMBNAIL)
    whole, holed = (
        make_picture(order, data) for data in (content(ITEMS), content(ITEMS[:2]) + third + content(ITEMS[3:]))
    )
    shares = [(pixels(picture) == colours.HOLE).all(axis=-1).mean() for picture in (whole, holed)]
    assert (whole.has_holes, holed.has_holes) == (False, True)
    assert shares[0] < 0.001 and 0.17 < shares[1] < 0.27  # a third of the disc, less the stripes


def test_a_volume_that_lacks_its_start_gives_the_first_sweep_that_it_has():
    picture = make_picture(Order("", Size.THUMBNAIL), ITEMS[0].data[:24] + content(ITEMS[4:]))
    assert (picture.sweep, picture.angle, picture.is_settled) == (2, 1.5, False)


@pytest.mark.parametrize("size", Size)
def test_simulated_data_is_marked(size):
    def is_marked(site, **options):
        picture = make_picture(Order("", size, **options), content(simulated(site)[:4]))
        return (pixels(picture) == colours.WARNING).all(axis=-1).sum() > 500

    assert [is_marked("SIM1"), is_marked("KTLX", simulated=True), is_marked("KTLX")] == [True, True, False]


# Shares of linear red, green and blue in the lightness that each kind of eye sees, roughly.
@pytest.mark.parametrize("shares", [(0.21, 0.72, 0.07), (0.11, 0.81, 0.08), (0.28, 0.67, 0.05), (0.22, 0.78, 0.0)])
def test_stronger_is_lighter_to_any_eye(shares):
    light = (colours.colours_of(np.arange(colours.LEAST_DBZ, colours.MOST_DBZ + 1, 5.0)) / 255) ** 2.2 @ shares
    assert (np.diff(light) > 0).all()


RADIALS = unpack_record(ITEMS[1].data, 1 << 24)
LENGTH = 12 + 2 * struct.unpack_from(">H", RADIALS, 12)[0]


@settings(max_examples=60, deadline=None)
@given(st.dictionaries(st.integers(28, 220), st.integers(0, 255), max_size=12))
def test_a_ruined_radial_gives_a_picture_or_a_reason(changes):
    ruined = bytearray(RADIALS[: 3 * LENGTH])
    for place, value in changes.items():
        ruined[place] = value
    assert isinstance(make_picture(Order("", Size.THUMBNAIL), ITEMS[0].data[:24] + ruined), Picture | NoPicture)
