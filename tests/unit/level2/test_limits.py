"""The limit on what a file expands to. Files that pass it are read in a child, with caps on its memory and CPU time."""

import bz2
import gzip
import os
import random
import resource
import struct
import subprocess
import sys
import tarfile
from functools import cache

import pytest

from ldmingest.errors import Error
from ldmingest.level2.files import read_files
from ldmingest.level2.inspection import inspect
from ldmingest.level2.ltr import COMPRESSION_HEADER, GRID_SIZE, MAGIC
from ldmingest.level2.salvage import Unusable, check_file
from ldmingest.level2.wrapping import unwrap
from tests.support.radar import frame, variants
from tests.unit.level2.test_archive_files import OLD, WHOLE, tar_of

MIB = 1 << 20
HEADER = WHOLE[:24]
TOO_MUCH = "it expands to over 256 MiB, far more than any volume"
READERS = {
    "check_file": """
from ldmingest.level2.salvage import Unusable, check_file
try:
    check_file(path.read_bytes())
except Unusable as error:
    print(error)
""",
    "inspect": """
from argparse import Namespace
from ldmingest.cli.inspect import inspect
inspect(Namespace(files=[path], picture=None, json=False))
""",
    "replay": """
from ldmingest.cli.replay.files import cut_files
try:
    cut_files([path])
except Error as error:
    print(error)
""",
    "picture": """
from ldmingest.web.picture.making import fill_order
from ldmingest.web.picture.orders import Order
print(fill_order(Order(str(path))).detail)
""",
}


def read_under_caps(reader, path):
    def cap():
        # A picture needs room for its libraries.
        memory = (400 if reader == "picture" else 250) * MIB
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (40, 40))

    script = (
        f"from pathlib import Path\nfrom ldmingest.errors import Error\npath = Path({str(path)!r}){READERS[reader]}"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, preexec_fn=cap, env=environment, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@cache
def gzipped_zeros(mebibytes):
    return gzip.compress(bytes(10 * MIB)) * (mebibytes // 10)


@cache
def record_of_zeros(mebibytes):
    return frame(bz2.compress(bytes(mebibytes * MIB)))


def message(kind, body):
    length = 16 + len(body)
    return bytes(12) + struct.pack(">HBBHHIHH", 0xFFFF, 0, kind, 0, 0, 0, length >> 16, length & 0xFFFF) + body


def ltr_record():
    packed = bz2.compress(b"KTLX" + bytes(28) + b"\x09" * GRID_SIZE)
    return frame(bz2.compress(message(30, COMPRESSION_HEADER.pack(1, 0, len(packed), MAGIC) + packed)))


def compress_of_zeros():
    """Each code stands for one byte more than the code before it, which makes 2 GB."""
    packed = b"\x1f\x9d\x90"
    for width in range(9, 17):
        codes = [0 if code == 256 else code for code in range(1 << width - 1, 1 << width)]
        for at in range(0, len(codes), 8):
            packed += sum(code << width * n for n, code in enumerate(codes[at : at + 8])).to_bytes(width, "little")
    return packed


def tar_header(size, kind=tarfile.REGTYPE):
    entry = tarfile.TarInfo("KTLX20260101_154351")
    entry.size = size
    entry.type = kind
    return entry.tobuf(tarfile.GNU_FORMAT)


FILES = {
    "nested gzip": lambda: gzip.compress(gzipped_zeros(2000)),
    "gzip in bzip2": lambda: bz2.compress(gzipped_zeros(300)),
    "compress": compress_of_zeros,
    "large records": lambda: HEADER + variants(record_of_zeros(60), 2000),
    "middling records": lambda: HEADER + variants(record_of_zeros(2), 2000),
    "cut records": lambda: HEADER + variants(record_of_zeros(2)[:-8], 2000),
    "LTR": lambda: variants(ltr_record(), 9000),
    "tiny records": lambda: HEADER + frame(bz2.compress(b"")) * 500_000,
    "tiny messages": lambda: HEADER + variants(frame(bz2.compress(message(29, b"") * 10_000)), 900),
    "bare messages": lambda: gzip.compress(HEADER + message(29, b"") * 1_000_000),
    "empty streams": lambda: gzip.compress(gzip.compress(b"") * 500_000) * 20,
    "tar member": lambda: gzip.compress(tar_header(300 * MIB)) + gzipped_zeros(310),
    "tar header": lambda: gzip.compress(tar_header(300 * MIB, tarfile.GNUTYPE_LONGNAME)) + gzipped_zeros(310),
    "tar headers": lambda: gzip.compress((tar_header(512, tarfile.GNUTYPE_LONGNAME) + b"a" * 512) * 2000),
    "tar of bombs": lambda: gzip.compress(tar_of({str(n): gzip.compress(gzipped_zeros(300)) for n in range(300)})),
}
CASES = [
    *((reader, "nested gzip", TOO_MUCH) for reader in READERS),
    *((reader, "large records", TOO_MUCH) for reader in ("check_file", "inspect", "picture")),
    *((reader, "tiny records", "over 10,000 records") for reader in ("inspect", "replay", "picture")),
    *((reader, "bare messages", "over 200,000 messages") for reader in ("inspect", "replay", "picture")),
    *(("check_file", file, TOO_MUCH) for file in ("gzip in bzip2", "middling records", "cut records", "LTR")),
    ("check_file", "compress", "its compress stream expands far more"),
    ("check_file", "tiny messages", "over 200,000 messages"),
    ("check_file", "empty streams", "over 10,000 gzip streams"),
    ("inspect", "tar member", "it is over 256 MiB"),
    ("inspect", "tar header", "a header has an impossible size"),
    ("inspect", "tar headers", "the tar file is cut short or damaged"),
    ("inspect", "tar of bombs", "2 files: 0 ok"),
]


@pytest.mark.parametrize(("reader", "file", "words"), CASES)
def test_a_file_that_expands_too_far_is_refused_in_little_memory(tmp_path, reader, file, words):
    (tmp_path / "file").write_bytes(FILES[file]())
    assert words in read_under_caps(reader, tmp_path / "file")


def test_wrappings_and_records_share_the_limit(tmp_path):
    records = HEADER + variants(record_of_zeros(20), 7)
    # Zeros after a gzip stream are padding, so they are in the outer layer alone.
    wrapped = gzip.compress(gzip.compress(records)) + gzipped_zeros(140)
    assert inspect(records).records == 7
    assert unwrap(wrapped).data == records
    with pytest.raises(Unusable, match=TOO_MUCH):
        check_file(wrapped)
    (tmp_path / "file").write_bytes(wrapped)
    assert TOO_MUCH in read_under_caps("inspect", tmp_path / "file")


def test_the_layers_are_added_up():
    wrapped = gzip.compress(gzip.compress(bytes(MIB), 0), 0)
    assert unwrap(wrapped, 4 * MIB).data == bytes(MIB)
    with pytest.raises(Error, match="over 2 MiB"):
        unwrap(wrapped, 2 * MIB)


def test_a_large_file_within_the_limit_comes_out_whole():
    assert unwrap(gzipped_zeros(40) + gzip.compress(WHOLE))[:3] == (bytes(40 * MIB) + WHOLE, ("gzip",), None)


def test_the_limit_is_for_each_member_of_a_compressed_tar_file(tmp_path):
    member = gzip.compress(tar_header(10 * MIB) + WHOLE.ljust(10 * MIB, b"\0"))
    too_large = gzip.compress(tar_header(260 * MIB)) + gzipped_zeros(260)
    (tmp_path / "day").write_bytes(member * 30 + too_large + member + gzip.compress(bytes(1024)))
    found = [file.damage or file.data.startswith(WHOLE) for file in read_files([tmp_path / "day"])]
    assert found == [True] * 30 + ["it is over 256 MiB, far larger than any volume", True]


@pytest.mark.parametrize("wrap", [gzip.compress, bz2.compress])
def test_streams_may_follow_one_another_and_be_padded(wrap):
    data = random.Random(1).randbytes(200_000)
    unwrapped = unwrap(wrap(data) + wrap(b"") + wrap(OLD) + bytes(100_000))
    assert (unwrapped.data == data + OLD, unwrapped.damage) == (True, None)


@pytest.mark.parametrize("inner", [OLD, bz2.compress(OLD), tar_of({"a": OLD})], ids=["plain", "bzip2", "tar"])
def test_a_wrong_checksum_is_told_and_loses_nothing(tmp_path, inner):
    wrapped = bytearray(gzip.compress(inner))
    wrapped[-6] ^= 1
    (tmp_path / "file").write_bytes(wrapped)
    files = list(read_files([tmp_path / "file"]))
    assert (files[0].data == OLD, "gzip stream is damaged" in files[-1].damage) == (True, True)
