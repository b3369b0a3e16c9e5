"""A FILE entry that names the files of assembly must not spoil them, however the records come."""

import pytest

from tests.support.processes import eventually, files_in
from tests.support.radar import Item, Scan

KEYS = r"^L2-BZIP2/(....)/([0-9]{8})([0-9]{6})/"
SCANS = [Scan(site=f"K{n:03d}", count=8) for n in range(40)]
CONFIG = """
[pqact]
file = "pqact.conf"
[[command]]
run = ["sh", "-c", 'wc -c <"$1" >>"$0"', "{folder}/announced", "{{path}}"]
"""


def start(launch, upstream, *entries, config=""):
    (launch.folder / "pqact.conf").write_text("".join(entry.replace(" | ", "\t") + "\n" for entry in entries))
    return launch.daemon(upstream, config=config + CONFIG.format(folder=launch.folder))


def announced(launch):
    return sorted(map(int, files_in(launch.folder).get("announced", b"").split()))


@pytest.mark.parametrize("is_live", [False, True], ids=["catching up", "live"])
def test_each_volume_is_whole_and_announced_once(launch, upstream, is_live):
    scans = SCANS[:3] if is_live else SCANS
    items = [item for scan in scans for item in scan.items]
    upstream.pause = 0.05 if is_live else 0
    upstream.send(*([] if is_live else items))
    daemon = start(launch, upstream, rf"NEXRAD2 | {KEYS} | FILE | \1/\2\3.raw")
    upstream.send(*(items if is_live else []))
    eventually(lambda: len(announced(launch)) == len(scans))
    eventually(lambda: daemon.metric("pqact_matches_total") == len(items))
    assert (daemon.metric("pqact_failures_total"), daemon.stop()) == (0, 0)
    assert launch.files() == {scan.name: scan.whole for scan in scans}
    assert announced(launch) == sorted(len(scan.whole) for scan in scans)
    assert "served by assembly" in daemon.output


def test_a_volume_without_its_end_gets_no_final_name(launch, upstream):
    scan = SCANS[0]
    upstream.send(*scan.items[:-1])
    config = '[assembly]\nidle_timeout = 0.5\n[output]\nlayout = "gr"'
    daemon = start(launch, upstream, rf"NEXRAD2 | {KEYS} | STDIOFILE | -close \1/\1_\2_\3.ar2v", config=config)
    eventually(lambda: any(name.endswith(".ar2v.partial") for name in launch.files()))
    assert daemon.stop() == 0
    assert not any(name.endswith(".ar2v") for name in launch.files()) and not announced(launch)


def test_a_program_that_follows_the_entry_finds_the_file(launch, upstream):
    scans = SCANS[:5]
    upstream.send(*(item for scan in scans for item in scan.items))
    entries = [rf"NEXRAD2 | {KEYS} | FILE | \1/\2\3.raw", rf"NEXRAD2 | {KEYS}.*/E/ | EXEC | cp \1/\2\3.raw \1.copy"]
    start(launch, upstream, *entries)
    launch.wait_for_files({name: scan.whole for scan in scans for name in (scan.name, f"{scan.name[:4]}.copy")})


def test_a_whole_file_is_filed_unless_it_would_be_appended_to_a_volume(launch, upstream):
    scan = SCANS[0]
    upstream.send(*scan.items)
    daemon = start(launch, upstream, r"NEXRAD2 | ^(....)_([0-9]{14})$ | FILE | \1/\2.raw")
    launch.wait_for_files({scan.name: scan.whole})
    eventually(lambda: announced(launch))
    upstream.send(Item(scan.name.removesuffix(".raw").replace("/", "_"), b"again"), Item("XAAA_20261221120000", b"x"))
    launch.wait_for_files({scan.name: scan.whole, "XAAA/20261221120000.raw": b"x"})
    assert daemon.metric("pqact_failures_total") == 1
