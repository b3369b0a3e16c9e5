"""Every era and wrapping of the archive, as `inspect`, `replay` and `fetch` read them."""

import bz2
import gzip
import io
import tarfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmingest.cli.replay.files import cut_files
from ldmingest.errors import ConfigError, Error
from ldmingest.level2.cutting import cut_volume
from ldmingest.level2.files import read_files
from ldmingest.level2.inspection import inspect
from ldmingest.level2.keys import VolumeId
from ldmingest.level2.records import check_record, split_records, unpack_record
from ldmingest.level2.salvage import Unusable, check_file
from ldmingest.level2.wrapping import unwrap
from tests.support.radar import content, simulated

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

LEGACY = Path(__file__).parents[2] / "data/legacy"
OLD = gzip.decompress((LEGACY / "first-frame-202.gz").read_bytes())
NAMELESS = OLD[:20] + bytes(4) + OLD[24:]
ITEMS = simulated()
WHOLE = content(ITEMS)
WRAPPERS = {"gzip": gzip.compress, "bzip2": bz2.compress}
COMPRESSED = (LEGACY / "no-site.Z").read_bytes()


def bare(data):
    """As the archive kept a volume before June 2016."""
    return data[:24] + b"".join(unpack_record(data[start:end], 1 << 30) for start, end in split_records(data))


def tar_of(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def replayed(*paths):
    with mock.patch("ldmingest.cli.replay.files._warn") as warn:
        volumes = cut_files(paths)
    return volumes, [call.args[0] for call in warn.call_args_list]


def lack_of(data):
    try:
        return check_file(data).lack
    except Unusable as error:
        return str(error)


def kinds(pieces):
    return "".join(piece.key.kind for piece in pieces)


@pytest.mark.parametrize("name", ["first-frame-202.gz", "message1.bz2", "message1.gz"])
def test_message_1_is_whole_and_has_its_scan_pattern(name):
    checked = check_file((LEGACY / name).read_bytes())
    assert checked.lack is None
    assert checked.volume == VolumeId("KAAA", "20030101000001", 1)
    assert (checked.scan.pattern, inspect(checked.data).radials) == (21, 360)


@pytest.mark.parametrize("wrapping", WRAPPERS)
@pytest.mark.parametrize("data", [OLD, WHOLE], ids=["bare messages", "records"])
def test_each_wrapping_comes_off_and_a_cut_one_is_damage(wrapping, data):
    wrapped = WRAPPERS[wrapping](data)
    checked = check_file(wrapped)
    assert (not checked.lack, checked.wrappings, checked.data == data) == (True, (wrapping,), True)
    assert "cut short" in lack_of(wrapped[: len(wrapped) // 2])


def test_unix_compress_comes_off():
    checked = check_file(COMPRESSED)
    assert (not checked.lack, checked.wrappings, checked.data == NAMELESS) == (True, ("compress",), True)
    assert lack_of(COMPRESSED[:-300])


def test_a_wrong_checksum_is_damage_though_the_volume_reads_well():
    wrapped = bytearray(gzip.compress(OLD))
    wrapped[-6] ^= 1
    assert "gzip stream is damaged" in lack_of(bytes(wrapped))


def test_unwrapping_is_bounded():
    with pytest.raises(Error, match="over 1 MiB"):
        unwrap(gzip.compress(bytes(2 << 20)), 1 << 20)


def test_side_files_tar_files_and_error_pages_are_no_volumes():
    model = check_file(simulated(extras=True)[-2].data)
    assert (model.volume, inspect(model.data).kind, model.lack) == (None, "model data", None)
    for data in (b"", b"<Error>SlowDown</Error>", tar_of({"a": WHOLE}), WHOLE[:24], content(ITEMS[:-1])):
        assert lack_of(data)


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("1999/05/04/KTLX/KTLX19990504_002218.gz", "KTLX"),
        ("NWS_NEXRAD_NXL2LG_KFWS_19990504000000.tar:6500KTLX19990504_002218.Z", "KTLX"),
        ("data/KTLX/19990504002218.raw", "KTLX"),
        ("storm.gz", "XXXX"),
    ],
)
def test_the_name_gives_the_site_that_an_old_header_lacks(name, site):
    assert check_file(NAMELESS, name).volume.site == site
    assert check_file(OLD, name).volume.site == "KAAA"


def test_radials_give_the_scan_pattern_when_the_metadata_is_lost():
    assert check_file(WHOLE[:24] + content(ITEMS[1:])).scan.pattern == 212


def test_a_ruined_first_record_is_not_taken_for_bare_messages():
    assert "no bzip2 stream" in inspect(WHOLE[:28] + b"???" + WHOLE[31:]).damage[0].problem


def test_bare_messages_are_packed_into_the_records_that_the_radar_sent(real_volumes):
    data = real_volumes[-1].read_bytes()
    packed = b"".join(record.data for record in cut_volume(bare(data)).records)
    assert bare(packed) == bare(data)
    assert len(list(split_records(packed))) == len(list(split_records(data)))


@pytest.mark.parametrize("era", ["MESSAGE_1", "MESSAGE_31"])
def test_pyart_and_metpy_read_a_replayed_old_file_as_they_read_the_original(tmp_path, era):
    import pyart
    from metpy.io import Level2File
    from pyart.io.nexrad_level2 import NEXRADLevel2File

    original = Path(pyart.testing.NEXRAD_ARCHIVE_MSG1_FILE) if era == "MESSAGE_1" else tmp_path / "KTLX.bz2"
    if era == "MESSAGE_31":
        original.write_bytes(bz2.compress(bare(WHOLE)))
    (pieces,), _ = replayed(original)
    sent = b"".join(check_record(piece.key, piece.load()).data for piece in pieces)
    assert kinds(pieces) == "S" + "I" * (len(pieces) - 2) + "E"
    assert bare(sent) == bz2.decompress(original.read_bytes())
    report, theirs = next(read_files([original])).inspect(), NEXRADLevel2File(io.BytesIO(sent))
    radials = [sweep.radials for sweep in report.sweeps]
    assert report.ok and radials == [theirs.get_nrays(n) for n in range(theirs.nscans)]
    sweeps = Level2File(io.BytesIO(sent)).sweeps
    assert radials == [len(sweep) for sweep in sweeps]
    assert report.scan_pattern == sweeps[0][0][era == "MESSAGE_31"].vcp


@pytest.mark.parametrize(
    "data",
    [
        content(ITEMS[:6]),
        content(ITEMS[:7])[:-9],
        ITEMS[0].data,
        gzip.compress(WHOLE)[: len(WHOLE) // 2],
        OLD[: 24 + 200 * 2432],
        OLD[:500_000],
        gzip.compress(OLD)[:3000],
        bare(WHOLE)[:-5000],
    ],
    ids=[
        "between records",
        "in a record",
        "S alone",
        "gzip",
        "between frames",
        "in a frame",
        "old gzip",
        "in a radial",
    ],
)
def test_a_cut_off_file_is_warned_of_and_has_no_e(tmp_path, data):
    (tmp_path / "cut").write_bytes(data)
    (pieces,), warnings = replayed(tmp_path / "cut")
    assert kinds(pieces) == "S" + "I" * (len(pieces) - 1)
    assert warnings == ["a file is cut off, so its volume gets no E record"]
    assert lack_of(data)


def test_folders_and_tar_files(tmp_path):
    other = simulated("KFWS", extras=True)
    members = {"day/KTLX20030101_000001.Z": COMPRESSED, "README": b"words"}
    files = {
        "a/day.tar.gz": gzip.compress(tar_of(members)),
        "a/b/plain.tar": tar_of({"volume": WHOLE}),
        "copy.001": WHOLE,
        "KFWS/with-extras": content(other),
        "KFWS/20260101154351.mdm": other[-2].data,
        "KFWS/20260101150000.raw.partial": content(other[:3]),
        "KFWS/dir.list": b"1 name\n",
        "KFWS/20260101154351.png": b"\x89PNG",
        ".ldmingest/spool/working": WHOLE,
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = {file.name.removeprefix(f"{tmp_path}/"): file.wrappings for file in read_files([tmp_path])}
    assert (len(found), found["a/day.tar.gz:day/KTLX20030101_000001.Z"]) == (6, ("gzip", "tar", "compress"))
    volumes, warnings = replayed(tmp_path)
    assert [(pieces[0].key.volume[:2], kinds(pieces)[-3:]) for pieces in volumes] == [
        (("KFWS", "20260101154351"), "EML"),
        (("KTLX", "20260101154351"), "IIE"),
        (("KTLX", "20030101000001"), "IIE"),
    ]
    assert b"".join(piece.load() for piece in volumes[1]) == WHOLE
    assert warnings == ["a file is left out"] * 2


@pytest.mark.parametrize("into_second", [0, 100, 2000])
def test_a_cut_tar_file_gives_its_whole_members_and_says_so(tmp_path, into_second):
    first_ends = 512 + -(-len(WHOLE) // 512) * 512
    (tmp_path / "day.tar").write_bytes(tar_of({"one": WHOLE, "two": WHOLE})[: first_ends + into_second])
    whole, rest = read_files([tmp_path / "day.tar"])
    assert (whole.data, "cut short" in rest.damage) == (WHOLE, True)


def test_what_cannot_be_replayed_is_refused_with_the_reason(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "words").write_text("no radar")
    for name, reason in {"empty": "no Level II files", "words": "no Level II volume header", "gone": "No such"}.items():
        with pytest.raises(ConfigError, match=reason):
            cut_files([tmp_path / name])


@settings(max_examples=60, deadline=None)
@given(st.sampled_from([OLD[:10_000], gzip.compress(OLD[:10_000]), COMPRESSED[:500]]), st.data())
def test_any_ruined_file_gets_a_verdict(data, choices):
    ruined = bytearray(data)
    for _ in range(3):
        ruined[choices.draw(st.integers(0, 100))] = choices.draw(st.integers(0, 255))
    assert lack_of(bytes(ruined))
