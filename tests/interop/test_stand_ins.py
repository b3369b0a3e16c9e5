"""The stand-ins and long products, beside LDM's own programs."""

import random
import re

import pytest

from tests.support.ldm_home import old_file
from tests.support.processes import eventually, files_in, free_port
from tests.support.radar import Item
from tests.support.unidata import LOOPBACK

pytestmark = pytest.mark.unidata_ldm
ALLOW = f"ALLOW ANY {LOOPBACK}\n"
COMMANDS = """
pqmon -S | cut -d' ' -f1,7,9-
pqinsert a
pqinsert a
pqinsert -v -f 'IDS|DDPLUS' -s 41 -p name b c
pqinsert -i -p fixed a
pqinsert -i -p fixed b
pqinsert -v d -p late -fEXP
echo piped | pqinsert -v -n 2
pqinsert -v </dev/null
pqinsert -r -i empty
pqinsert empty
pqinsert missing a
pqinsert a missing
pqinsert .
pqinsert -q nowhere e
pqinsert -q ldm.pq -l logged -v e && wc -w <logged
pqinsert -f NOSUCH a
pqinsert -z
pqinsert -n 0
pqinsert -p
pqinsert -h
pqcat
pqcat -v -f IDS -p '^name'
pqcat -c -p fixed
pqcat -v -O -p fixed
pqcat -v -o 0
pqcat -o 1000 out && cat out && rm out
pqcat -s
pqcat -q nowhere
pqcat -p '('
pqcat -z
pqmon -S | awk '{print NF, $1, $7}'
pqmon 2>&1 | awk '{print NF, $5, NR == 2 ? $7 : ""}'
pqmon -e 2>&1 | awk 'NR == 2 {$1 = $2 = $3 = ""; print} NR == 3 {print NF}'
pqmon -q nowhere
pqmon -z
"""


def outcome(done):
    """The status, the output, and the log lines that scripts read, without times and process ids."""
    logged = re.findall(rb"(?m)^\S+ \S+ +\S+ +(NOTE .*|INFO  +[0-9]+ .*|ERROR (?:Product|signature).*)", done.stderr)
    lines = [re.sub(rb"[0-9]{14}\.[0-9]{6}|\([0-9]+\)", b"", line) for line in logged]
    return done.returncode, done.stdout, lines if done.returncode in (0, 4) else None, bool(done.stderr)


def test_each_command_gives_what_ldms_own_program_gives(launch, ldm_sites):
    real, ours = ldm_sites("real"), ldm_sites("ours")
    config = f'queue.always = true\nldm.conf = "{ours.home}/etc/ldmd.conf"'
    launch.daemon(config=config)
    assert launch.run("ldm-tools", ours.home / "bin", *launch.config(config)).returncode == 0
    for site in (real, ours):
        for name in ("a", "b", "c", "d", "e", "empty"):
            (site.home / name).write_text(f"file {name}\n" * (name != "empty"))
    for command in COMMANDS.strip().split("\n"):
        assert outcome(ours.shell(command)) == outcome(real.shell(command)), command


def test_ldmadmin_scour_removes_what_ldms_scour_does(launch, ldm_sites):
    lines = "{0}/a 1\n{0}/a/kept/inner 1\n{0}/crlf 1\r\n{0}/glob 1 *\r\n{0}/hour 1-6\nrelative 1\n {0}/b\t2 *.gif"
    names = ["a/1", "a/kept/1", "a/kept/inner/1", "crlf/1", "glob/1", "hour/1", "relative/1", "b/1.gif", "b/2", "1"]
    real, ours = ldm_sites("real"), ldm_sites("ours")
    for site in (real, ours):
        for name in names:
            old_file(site.data / name)
        (site.home / "etc/scour.conf").write_bytes(lines.format(site.data).encode())
        (site.home / "etc/keep.conf").write_text(f"{site.data}/a/kept\n")
    launch.run("ldm-tools", ours.home / "bin", *launch.config(f'ldm.conf = "{ours.home}/etc/ldmd.conf"'))
    assert (real.shell("scour").returncode, ours.shell("bin/ldmadmin scour").returncode) == (0, 0)
    assert files_in(ours.data) == files_in(real.data)
    assert set(names) - set(files_in(real.data)) == {"a/1", "a/kept/inner/1", "b/1.gif"}


@pytest.mark.parametrize("mode", ["primary", "alternate"])
def test_a_long_product_goes_from_one_ldm_through_us_to_another(launch, ldm_sites, mode):
    source, sink = (ldm_sites(name, queue_bytes=200_000_000) for name in ("source", "sink"))
    data, port = random.Random(1).randbytes(1_000_003) * 70, free_port()
    source.serve(ALLOW)
    source.insert(Item("long", data), Item("next", b"next"), feed="EXP")
    request = (
        f'upstream = [{{address = "{source.address}", feed = "EXP", mode = "{mode}"}}]\nqueue.max_size = "200MB"\n'
    )
    daemon = launch.daemon(config=f'{request}server = {{listen = "127.0.0.1:{port}", allow = ["127.0.0.1"]}}')
    table = "EXP\t^(long|next)\tFILE\t-close \\1\n"
    sink.start_ldmd(f'REQUEST EXP ".*" 127.0.0.1:{port}\nEXEC "pqact"\n', table, free_port())
    sink.until((sink.data / "next").exists)
    eventually(lambda: files_in(sink.data) == {"long": data, "next": b"next"})
    assert (daemon.metric("upstream_reconnects_total"), daemon.problems()) == (0, [])
