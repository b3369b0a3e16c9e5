"""Files with the oddities that people report: what is kept of each, what `inspect` says, and what `replay` sends."""

import gzip
import io
import shutil

import pytest

import ldmingest
from ldmingest.cli.replay.files import cut_files
from ldmingest.level2 import salvage
from ldmingest.level2.files import read_files
from ldmingest.level2.inspection import inspect
from ldmingest.level2.records import frame_record, header_in_name, split_records
from ldmingest.level2.salvage import check_file, read_start
from tests.support.paths import DATA
from tests.support.radar import content, simulated

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

ODD = DATA / "odd"
#: Whether what is kept is whole, its radials, what `inspect` says of the file, and the records that `replay` sends.
CASES = {
    "whole": (True, 1080, "ok", "SIIIIIIIIE"),
    "cut-in-record": (False, 840, "damaged", "SIIIIIII"),
    "cut-in-message": (False, 1005, "damaged", "SIIIIIIIII"),
    "no-start": (False, 1080, "incomplete", "-IIIIIIIIE"),
    "two-headers": (True, 1080, "remark", "SIIIIIIIIE"),
    "trailing-zeros": (True, 1080, "remark", "SIIIIIIIIE"),
    "message-30-sound": (True, 1080, "ok", "SIIIIIIIIEL"),
    "message-30-undecodable": (True, 1080, "remark", "SIIIIIIIIEL"),
    "message-30-little-endian": (True, 1080, "remark", "SIIIIIIIIEL"),
    "lacks-record": (False, 960, "incomplete", "SIIII-IIIE"),
    "lacks-sweep": (False, 720, "incomplete", "SIII---IIE"),
    "lacks-metadata": (False, 1080, "incomplete", "-IIIIIIIIE"),
}


def file_of(case):
    return next((ODD / case).iterdir())


def records_of(data):
    return [data[start:end] for start, end in split_records(data)]


def sent(*paths):
    """A letter for each number, and the bytes."""
    (pieces,) = cut_files(paths)
    kinds = {piece.key.number: piece.key.kind for piece in pieces}
    return "".join(kinds.get(n, "-") for n in range(1, max(kinds) + 1)), b"".join(piece.load() for piece in pieces)


WHOLE = file_of("whole").read_bytes()
RECORDS = records_of(WHOLE)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("is_vouched_for", [True, False])
def test_each_odd_file_has_its_right_result(case, is_vouched_for):
    is_whole, radials, verdict, letters = CASES[case]
    file = file_of(case)
    kept = check_file(file.read_bytes(), file.name, is_vouched_for=is_vouched_for)
    again = inspect(kept.data)
    assert (not kept.lack, again.ok, again.radials, again.damage) == (is_whole, is_whole, radials, [])
    report = next(read_files([file])).inspect()
    said = "damaged" if report.damage else "incomplete" if report.incomplete else "remark" if report.remarks else "ok"
    assert (said, sent(file)[0]) == (verdict, letters)
    assert report.records_missing == [n for n, letter in enumerate(letters, 1) if letter == "-"]


def test_what_is_kept_is_the_files_own_bytes():
    def kept(case):
        return file_of(case).read_bytes(), check_file(file_of(case).read_bytes(), file_of(case).name).data

    for case, part in (
        ("cut-in-record", slice(12_572)),
        ("two-headers", slice(159, None)),
        ("trailing-zeros", slice(-4096)),
    ):
        assert kept(case)[0][part] == kept(case)[1]
    assert kept("no-start")[0] == kept("no-start")[1][24:]


@pytest.mark.parametrize("case", sorted(CASES.keys() - {"lacks-sweep"}))
def test_both_readers_get_every_radial_that_is_kept(case):
    from metpy.io import Level2File
    from pyart.io.nexrad_level2 import NEXRADLevel2File

    kept = check_file(file_of(case).read_bytes(), file_of(case).name).data
    assert len(NEXRADLevel2File(io.BytesIO(kept)).radial_records) == CASES[case][1]
    assert sum(map(len, Level2File(io.BytesIO(kept)).sweeps)) == CASES[case][1]


def spoilt(record):
    return record[:100] + bytes([record[100] ^ 1]) + record[101:]


def test_more_of_each_kind():
    other = content(simulated("KFWS"))
    name = file_of("whole").name
    for data in (
        WHOLE + b"junk",
        WHOLE + RECORDS[3][:50],
        WHOLE + WHOLE,
        other + WHOLE,
        WHOLE + other,
        WHOLE[:24] + WHOLE,
        b"".join([*RECORDS[:3], bytes(4), *RECORDS[3:]]),
        b"".join(RECORDS[n] for n in (0, 1, 2, 4, 3, 5, 6, 7, 9, 8)),
        b"".join([*RECORDS[:4], RECORDS[0], *RECORDS[3:]]),
    ):
        kept = check_file(data, name)
        assert (kept.data == WHOLE, kept.lack, bool(kept.remarks)) == (True, None, True)
    assert not inspect(WHOLE + other, name).ok and not inspect(WHOLE + b"junk").ok
    holed = check_file(b"".join([*RECORDS[:4], spoilt(RECORDS[4]), *RECORDS[5:]]))
    assert (holed.data, holed.scan.records_missing) == (b"".join(RECORDS[:4] + RECORDS[5:]), [5])


def test_a_fault_in_the_framing_costs_one_record():
    too_long = (len(RECORDS[4]) + 5).to_bytes(4) + RECORDS[4][4:]
    for broken in (too_long, RECORDS[4][:900], b"\x7f" + RECORDS[4][1:], b"junk" + RECORDS[4][8:]):
        kept = check_file(b"".join([*RECORDS[:4], broken, *RECORDS[5:]]), is_vouched_for=True)
        assert (kept.data, kept.scan.records_missing) == (b"".join(RECORDS[:4] + RECORDS[5:]), [5])
    assert check_file(bytes(24) + WHOLE[24:], file_of("whole").name).data[24:] == WHOLE[24:]


def test_an_old_file_may_have_two_volumes_too():
    old = gzip.decompress((DATA / "legacy/message1.gz").read_bytes())
    for data in (old + old, old[: 24 + 2432] + old):
        kept = check_file(data)
        assert (kept.data == old, kept.lack, len(kept.remarks)) == (True, None, 1)


@pytest.mark.parametrize("lacking", [(), (1,), (2,), (4, 5), (5, 6, 7), (1, 2, 3, 4, 5), (13,)])
def test_the_three_readers_open_a_volume_whatever_it_lacks(tmp_path, lacking):
    items = simulated(extras=True)
    kept = check_file(content(item for n, item in enumerate(items, 1) if n not in lacking), "KTLX20260101_154351")
    (tmp_path / "volume").write_bytes(kept.data)
    volume = ldmingest.Volume("KTLX", kept.volume.time, 154, "partial", tmp_path / "volume", (), False)
    radials = [120 * max(1, sum(n not in lacking for n in range(first, first + 3))) for first in (2, 5, 8, 11)]
    radar = volume.to_pyart()
    assert list(radar.rays_per_sweep["data"]) == [len(sweep) for sweep in volume.to_metpy().sweeps] == radials
    assert [sweep.sizes["azimuth"] for sweep in volume.to_xradar().match("sweep_*").children.values()] == radials
    has_echo = [radar.get_field(sweep, "reflectivity").count() > 0 for sweep in range(4)]
    assert has_echo == [not {first, first + 1, first + 2} <= set(lacking) for first in (2, 5, 8, 11)]
    assert kept.scan.records_missing == [n for n in lacking if n < 13]


def test_nothing_makes_up_for_a_missing_record(tmp_path):
    status = frame_record(bytes(12) + b"\x00\x44\x00\x02" + bytes(2416))
    model = simulated(extras=True)[-2].data
    for stand_in, place in ((RECORDS[3], 4), (status, 4), (status, 9), (model, 9)):
        records = RECORDS[:4] + RECORDS[5:]
        records.insert(place, stand_in)
        assert check_file(b"".join(records), is_vouched_for=True).scan.lacking() == [2]
    (tmp_path / "shuffled").write_bytes(b"".join(RECORDS[n] for n in (0, 2, 1, 3, 5, 6, 7, 8, 9)))
    assert sent(tmp_path / "shuffled")[0] == "SIII-IIIIE"


def test_a_real_volume_is_judged_by_its_ends_and_any_missing_record_is_still_seen(real_volumes, monkeypatch):
    monkeypatch.setattr(salvage, "read_through", lambda *_: 1 / 0)
    for file in real_volumes:
        records = records_of(data := file.read_bytes())
        assert check_file(data, is_vouched_for=True).scan.pattern == read_start(data[: 16 << 10]).pattern is not None
        for place in range(1, len(records)):
            with pytest.raises(ZeroDivisionError):
                check_file(b"".join(records[:place] + records[place + 1 :]), is_vouched_for=True)


@pytest.mark.parametrize("given", [["chunks"], ["chunks.tar.gz"], sorted((ODD / "chunks/KTLX/1").iterdir())[::-1]])
def test_saved_chunks_are_one_volume(given):
    paths = [ODD / each for each in given]
    (file,) = read_files(paths)
    assert (file.inspect().ok, file.chunks, sent(*paths)) == (True, 10, ("SIIIIIIIIE", WHOLE))


def test_chunks_that_are_missing_or_cut_cost_only_themselves(tmp_path):
    folder = shutil.copytree(ODD / "chunks", tmp_path / "chunks", copy_function=shutil.copyfile) / "KTLX/1"
    folder.chmod(0o755)
    (folder / "20260520-180000-001-S").unlink()
    (folder / "20260520-180000-004-I").write_bytes(RECORDS[3][:-1])
    (folder / "20260520-180000-006-I").write_bytes(gzip.compress(RECORDS[5]))
    (file,) = read_files([folder])
    assert (file.damage.startswith("the chunk 004-I"), sent(folder)[0]) == (True, "-II-IIIIIE")
    assert header_in_name(file.name).volume == ("KTLX", "20260520180000", 1, 0)
