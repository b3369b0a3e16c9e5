"""What `/data/` shows to those who reach the page's port."""

import os
import re

import pytest

from ldmingest.level2.keys import VolumeId
from ldmingest.store.layout import LAYOUTS, Layout, partial_names
from tests.support.processes import eventually
from tests.support.radar import Scan

SCAN = Scan()


def put(path, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("password")
    path.chmod(mode)


def listed(daemon, folder=""):
    return re.findall(r'href="\./([^"]+)"', daemon.get(f"data/{folder}")[1].decode())


def with_a_volume(launch, upstream, **options):
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, **options)
    eventually(lambda: daemon.metric("volumes_total"))
    assert daemon.get(f"data/{SCAN.name}")[1] == SCAN.whole
    return daemon


@pytest.mark.parametrize("config", ["", 'http.files = "all"'])
def test_no_file_is_served_that_other_users_may_not_read_except_our_volumes(launch, upstream, config):
    secrets = ["mine", "groups", "closed/file", "closed/open/file", "KTLX/20200101000000.raw"]
    for name, mode in zip([*secrets, "text/public"], [0o600, 0o640, 0o644, 0o644, 0o600, 0o644], strict=True):
        put(launch.data / name, mode)
    (launch.data / "closed").chmod(0o750)
    (launch.data / "text/link").symlink_to("../mine")
    daemon = with_a_volume(launch, upstream, config=config, umask=0o077)
    assert os.stat(launch.data / SCAN.name).st_mode & 0o777 == 0o600
    for name in [*secrets, "text/link", "closed/"]:
        assert (daemon.get(f"data/{name}")[0], daemon.get(f"quicklook/{name}.png")[0]) == (404, 404), name
    assert daemon.get("data/text/public")[1] == b"password"
    assert (listed(daemon), listed(daemon, "KTLX/")) == (["KTLX/", "closed/", "text/"], ["20260101154351.raw"])


def test_a_closed_home_above_the_data_directory_counts(launch, upstream):
    launch.folder.chmod(0o700)
    put(launch.data / "text")
    assert with_a_volume(launch, upstream, env={"HOME": str(launch.folder)}).get("data/text")[0] == 404


@pytest.mark.parametrize("sign", ["home", "ldmd.conf", "table"])
@pytest.mark.parametrize("is_all_asked_for", [False, True])
def test_a_home_or_a_folder_with_configuration_shows_only_volumes(launch, upstream, sign, is_all_asked_for):
    put(launch.data / "util/script")
    put(launch.data / "KTLX/notes")
    put(launch.data / "KTLX/20200101000000.raw")
    if sign == "ldmd.conf":
        put(launch.data / "etc/ldmd.conf")
    (launch.data / "util/table").write_text("EXP\t^x\tNOOP\n")
    config = 'pqact.file = "data/util/table"\n' * (sign == "table") + 'http.files = "all"' * is_all_asked_for
    daemon = with_a_volume(launch, upstream, config=config, env={"HOME": str(launch.data)} if sign == "home" else {})
    statuses = {daemon.get(f"data/{name}")[0] for name in ("util/script", "util/", "KTLX/notes")}
    assert (statuses, "util/" in listed(daemon)) == ({200 if is_all_asked_for else 404}, is_all_asked_for)
    assert listed(daemon, "KTLX/")[:2] == ["20200101000000.raw", "20260101154351.raw"]


@pytest.mark.parametrize("template", [*LAYOUTS, "{time:%Y/%b/%j}/{site}+{number:03d}.{time:%H%M}"])
def test_each_name_that_a_layout_gives_has_its_form(template):
    layout = Layout(template)
    for name, _ in zip(layout.names(VolumeId("FOP1", "20260101054351", 7), "V06"), range(3), strict=False):
        files = [name, layout.file_name(name, "M"), layout.file_name(name, "L"), next(partial_names(name))]
        assert all(map(layout.has_form, files)) and layout.has_form(os.path.dirname(name), is_folder=True)
        assert not any(map(layout.has_form, [f"{name}.key", f"etc/{name}", os.path.dirname(name)]))
