"""The Python API, and the examples that use it."""

import asyncio
import contextlib
import re
import struct
import sys

import pytest

import ldmingest
from tests.support.paths import ROOT
from tests.support.processes import eventually
from tests.support.radar import Item, Scan, simulated
from tests.support.upstream import marked

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [code for page in PAGES for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)]
SCAN = Scan()


async def first(count, stream):
    async with contextlib.aclosing(stream), asyncio.timeout(30):
        return [await anext(stream) for _ in range(count)]


async def test_products_and_records(upstream):
    upstream.send(Item("text", b"x"), SCAN[2]._replace(data=b"junk"), Scan("KFWS")[1], SCAN[5], SCAN[1])
    products = await first(5, ldmingest.products(upstream.address))
    assert [(p.info.identifier, p.data) for p in products] == [item[:2] for item in upstream.queue]
    records = await first(2, ldmingest.records(upstream.address, sites=["ktlx"]))
    assert [(r.key.kind, r.data) for r in records] == [("E", SCAN[5].data), ("S", SCAN[1].data)]


async def test_a_slow_loop_slows_the_upstream_and_loses_nothing(upstream):
    upstream.send(*(Item(str(n), bytes(1_000_000)) for n in range(100)))
    stream = ldmingest.products(upstream.address)
    await anext(stream)
    await asyncio.sleep(1)
    assert upstream.bytes_sent < 70_000_000
    assert [p.info.identifier for p in await first(99, stream)] == [str(n) for n in range(1, 100)]


async def test_volumes_are_temporary_unless_a_folder_is_given(upstream, tmp_path):
    upstream.send(*reversed(SCAN.items))
    (kept,) = await first(1, ldmingest.volumes(upstream.address, data_dir=tmp_path))
    assert (kept.site, kept.outcome, kept.time.isoformat()) == ("KTLX", "complete", "2026-01-01T15:43:51+00:00")
    assert (kept.path, kept.path.read_bytes()) == (tmp_path / SCAN.name, SCAN.whole)
    (temporary,) = await first(1, ldmingest.volumes(upstream.address))
    assert not temporary.path.parent.exists()


@pytest.mark.parametrize("stream", [ldmingest.products, ldmingest.records, ldmingest.volumes])
async def test_a_refusal_and_a_bad_argument_are_raised(upstreams, stream):
    denying = upstreams(script=lambda peer, xid: peer.sendall(marked(struct.pack(">5I", 0, 1, 1, 1, 5))))
    with pytest.raises(ldmingest.Refused, match="ALLOW"):
        await first(1, stream(denying.address))
    with pytest.raises(ldmingest.Error, match="not a radar"):
        await first(1, stream(denying.address, sites=["Oklahoma"]))


def test_the_docs_have_examples():
    assert len(EXAMPLES) >= 3


@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_in_the_docs(launch, upstream, code):
    assert len([line for line in code.splitlines() if line]) < 10
    upstream.send(*SCAN.items)
    example = launch.spawn(sys.executable, "-u", "-c", code.replace("ldm.example.edu", upstream.address))
    assert re.match(r"(L2-BZIP2/)?KTLX", eventually(lambda: example.output))


def test_the_plot_example_draws_a_volume(launch, upstream):
    upstream.send(*simulated())
    example = launch.spawn(sys.executable, ROOT / "examples/plot_volumes.py", upstream.address, "KTLX")
    eventually(lambda: ".png" in example.output or example.popen.poll() is not None, 120)
    assert (launch.folder / "KTLX_20260101_154351.png").read_bytes().startswith(b"\x89PNG")
