"""The procedure of docs/migrating.md, on a real LDM site with a real upstream."""

import time

import pytest

from tests.support.processes import eventually, files_in
from tests.support.radar import Item
from tests.support.unidata import LOOPBACK

pytestmark = pytest.mark.unidata_ldm
ALLOW = f"ALLOW ANY {LOOPBACK}\n"
ENTRY = "IDS\t^SAUS.. (....)\tFILE\t-flush metar/\\1\n"
TRIAL = """
data_dir = "trial"
state_dir = "state"
[[upstream]]
address = "{address}"
feed = "ANY"
[assembly]
enabled = false
[pqact]
file = "trial.conf"
"""


def test_run_beside_compare_switch_and_go_back(launch, ldm_sites):
    upstream, site, sent = ldm_sites("upstream"), ldm_sites("site"), []
    ldmd_conf = f'REQUEST IDS ".*" {upstream.address}\nEXEC "pqact"\n{ALLOW}'

    def send():
        sent.append(b"report %d\n" % len(sent))
        upstream.insert(Item(f"SAUS70 KWBC 2112{len(sent):02d}", sent[-1]), feed="IDS")

    def all_is_filed_in(folder):
        upstream.until(lambda: site.wake() or len(files_in(folder).get("metar/KWBC", b"")) >= len(b"".join(sent)))
        assert files_in(folder) == {"metar/KWBC": b"".join(sent)}

    upstream.serve(ALLOW)
    send()
    ldm = site.serve(ldmd_conf, ENTRY)
    all_is_filed_in(site.data)
    assert "not carried over: nothing" in launch.run("check", "--ldmd-conf", site.home / "etc/ldmd.conf").stdout

    (launch.folder / "trial.conf").write_text(ENTRY)
    trial = launch.daemon(config=TRIAL.format(address=site.address))
    send()
    all_is_filed_in(site.data)
    all_is_filed_in(launch.folder / "trial")

    ldm.stop()
    assert trial.stop() == 0
    send()
    imported = launch.run("import-ldm", site.home / "etc/ldmd.conf").stdout.replace(":388", f":{site.port}")
    daemon = launch.daemon(config=f'state_dir = "state"\n{imported}')
    send()
    all_is_filed_in(site.data)
    eventually(lambda: daemon.json("api/status")["server"]["listening"])
    last_inserted = time.time()
    assert daemon.stop() == 0
    all_is_filed_in(site.data)

    time.sleep(6)  # LDM counts the offset in whole seconds, from its own start
    send()
    site.start(
        "ldmd",
        "-I",
        "127.0.0.1",
        "-P",
        site.port,
        "-o",
        int(time.time() - last_inserted) - 1,
        site.home / "etc/ldmd.conf",
    )
    all_is_filed_in(site.data)
