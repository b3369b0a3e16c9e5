"""The status page in a real browser."""

import math
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from ldmingest.cli.demo.simulator import SHORT_SCAN, Radar, simulate_volume
from ldmingest.level2.keys import VolumeId, to_stamp
from ldmingest.level2.stations import STATIONS
from ldmingest.runtime.problems import Area, Problems
from ldmingest.web.status import waiting_status
from tests.support.buckets import scan as recent
from tests.support.downstream import ANY, Client, wanted
from tests.support.processes import eventually, free_port
from tests.support.radar import Item, Scan, repeating
from tests.support.text_site import bulletins, entries_of, request, write_table

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"]
NO_LOOKUPS = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
#: Drawing with an imitated graphics card costs more than all the rest.
NO_GPU = "--disable-gpu"
MARKUP = "<img src=x onerror=alert(1)>"
HIYA = 5
PHONE = {"width": 360, "height": 740}
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=[*QUIET, NO_LOOKUPS, NO_GPU])
        expect.set_options(timeout=30_000)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    faults = []

    def visit(daemon, **options):
        page, address = browser.new_page(**options), daemon.wait_for("started")["page"]
        page.asked = []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: page.asked.append(request.url))
        page.on("request", lambda request: address in request.url or faults.append(request.url))
        page.goto(address)
        return page

    yield visit
    for context in browser.contexts:
        context.close()
    assert faults == []


def ask_now(page):
    """The page asks at once when it comes into sight, which saves the wait for its next turn."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def short_volume(number):
    """They come five minutes apart. Simulating is slow, so only volume 4 goes on past its lowest sweep."""
    volume = VolumeId("SIM1", to_stamp(datetime.now(UTC) - timedelta(minutes=30 - 5 * number)), number)
    records = simulate_volume(Radar("SIM1"), volume, scan=SHORT_SCAN[: 3 if number == 4 else 1])
    return [Item(str(key), bytes(data)) for key, data in records]


def test_the_page_follows_a_volume_to_its_download_and_outlives_the_daemon(launch, upstream, visit):
    scan = Scan(stamp="20160601150025", count=8)
    upstream.send(scan[1], scan[3], scan[2], scan[5])
    daemon = launch.daemon(config=f'[[upstream]]\naddress = "{upstream.address}"\nname = "{MARKUP}"')
    page = visit(daemon)
    expect(page.locator("#upstreams td b").first).to_have_text(MARKUP)
    expect(page.locator(".strip i")).to_have_class(["received", "disordered", "received", "hole", "received", "ahead"])
    expect(page.locator(".strip")).to_have_attribute("title", "4 records received; it lacks record #4")
    expect(page.locator(".radar")).to_contain_text(re.compile(r"Oklahoma City, OK\d\d years old"))
    expect(page.locator("#health")).to_have_text("ready, with old data")
    expect(page.locator("#tables .card h3")).to_have_text(["Feeds", "Upstreams"])
    upstream.send(*scan.items)
    daemon.wait_for("volume complete")
    ask_now(page)
    expect(page.locator("#volumes tr")).to_contain_text(["whole"])
    with page.expect_download() as download:
        page.locator("#volumes .file a").click()
    assert download.value.path().read_bytes() == scan.whole
    assert page.locator("img[src=x]").count() == 0
    daemon.stop()
    ask_now(page)
    expect(page.locator("#health")).to_contain_text("no contact")

    page.route("**/api/status", lambda route: route.fulfill(json=waiting_status(full_disk())))
    ask_now(page)
    expect(page.locator("#health")).to_have_text("not ready")
    expect(page.locator(".problem")).to_contain_text(["Curefree some room"])
    expect(page.locator("#figures")).to_be_hidden()


def test_a_radars_view_loops_and_tells_what_became_of_each_volume(launch, upstream, visit):
    pytest.importorskip("numpy", reason="pictures need the extra `picture`")
    first, second, partial, last = (short_volume(n) for n in (1, 2, 4, 5))
    upstream.send(*first, *second, *partial[:6], *partial[7:], *last)
    config = f'[assembly]\ngap_timeout = 0.3\n[[upstream]]\naddress = "{upstream.address}"\nname = "north"'
    daemon = launch.daemon(config=config)
    eventually(lambda: daemon.problems("radar") and daemon.json("api/volumes?partial"))
    page = visit(daemon)
    expect(page.locator("#health")).to_have_text("1 problem")
    expect(page.locator(".problem")).to_contain_text(
        [re.compile("SIM1.* has lost 1 volume and part of 1 more.*ldmingest fetch")]
    )
    expect(page.locator("#simulated")).to_be_visible()
    expect(page.locator(".radar")).to_contain_text("VCP 212")
    page.locator("#map a[data-site=SIM1] path").click()
    expect(page.locator("#day-legend")).to_have_text("3whole0repaired1partial1lost")
    for frame in (1, 2):
        # This looks at every repaint. A selector looks so seldom that it can miss a frame for many rounds.
        page.wait_for_function(f"() => document.getElementById('loop-label').textContent.endsWith('{frame} of 4')")
    page.locator("#day-partial").click()
    expect(page.locator("#story")).to_contain_text(
        f"without record #7 (sweep #2).Delivered bynorth · {len(partial) - 1} records"
    )
    expect(page.locator("#loop-label")).to_contain_text("3 of 4")
    assert page.locator("#loop-screen img").evaluate("image => image.naturalWidth") == 960
    with page.expect_download() as download:
        page.locator("#story a[download]").click()
    assert download.value.suggested_filename.endswith(".raw.partial")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#story")).to_contain_text(re.compile("No source brought.*#3"))
    page.keyboard.press("Escape")
    expect(page).to_have_url(re.compile("/$"))


def test_a_radars_health_is_told_and_its_loop_has_the_sweeps_of_mid_volume(launch, upstream, visit):
    pytest.importorskip("numpy", reason="pictures need the extra `picture`")
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=2)
    upstream.send(*repeating(stamp=to_stamp(start))[:14])
    page = visit(launch.daemon(upstream))
    expect(page.locator(".radar .health")).to_contain_text("maintenance action mandatory, transmitter alarm")
    expect(page.locator(".radar .mark")).to_have_attribute("aria-label", "radar reports a fault")
    expect(page.locator(".problem")).to_have_count(0)
    page.locator(".radar").click()
    expect(page.locator("#radar-facts")).to_contain_text("transmitter 900 W; calibration correction -0.25 dB")
    expect(page.locator("#loop-label")).to_contain_text("of 2")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#loop-label")).to_contain_text(re.compile(f"{start + timedelta(seconds=2):%H:%M:%S}.*2 of 2"))


@pytest.fixture
def four_volumes(launch, upstream):
    """A daemon with SIM1's volumes 1, 2, 4 and 5, of which 4 is partial."""
    pytest.importorskip("numpy", reason="pictures need the extra `picture`")
    first, second, partial, last = (short_volume(n) for n in (1, 2, 4, 5))
    upstream.send(*first, *second, *partial[:6], *partial[7:], *last)
    daemon = launch.daemon(upstream, config="assembly.gap_timeout = 0.3")
    eventually(lambda: daemon.json("api/volumes?lost") and daemon.json("api/volumes?partial"))
    return daemon


def test_one_choice_is_held_in_the_address_and_all_parts_show_it(four_volumes, visit):
    def expect_volume(number):
        expect(page).to_have_url(re.compile(rf"#radar/SIM1/\d{{14}}-{number}$"))
        expect(page.locator("#story")).to_contain_text(f"#{number} ·")
        file = page.locator("#story a[download]").get_attribute("href").removeprefix("data/")
        expect(page.locator("#loop-screen img")).to_have_attribute("src", re.compile(f"^quicklook/{file}.png"))
        assert page.locator(".volume.chosen").first.get_attribute("href") in page.url

    page = visit(four_volumes)
    front = page.url
    page.locator("#volumes tr", has_text="partial").get_by_role("link", name="SIM1").click()
    expect_volume(4)
    expect(page.locator("#loop-label")).to_contain_text("3 of 4")
    page.locator("#loop-position").fill("1")
    expect_volume(2)
    page.reload()
    expect_volume(2)
    expect(page).to_have_title(re.compile("^SIM1, "))
    page.get_by_label("Earlier").click()
    expect_volume(1)
    expect(page.get_by_label("Earlier")).to_be_focused()
    page.keyboard.press("ArrowRight")
    expect_volume(2)
    with page.expect_download() as download:
        page.locator("#loop-link").click()
    assert re.fullmatch(r"SIM1_\d{8}_\d{6}\.png", download.value.suggested_filename)
    page.get_by_label("Close").click()
    expect(page).to_have_url(front)
    page.go_back()
    assert "#radar" not in page.url

    page.goto(f"{front}#node-section")
    page.wait_for_function("() => scrollY > 300")
    for name in ("TLX", "KTLXX", "KTXL/"):
        page.goto(f"{front}#radar/{name}")
        expect(page.locator("#radar-fault")).to_contain_text(re.compile(f"{name[:-1]}.*Did you mean KTLX"))
    page.goto(f"{front}#radar/sim1/20010101000000")
    expect(page.locator("#radar-fault")).to_contain_text("No volume of 1 Jan 2001, 00:00:00 is on record")


def test_counts_lead_to_their_volumes_a_cure_can_be_copied_and_a_stop_is_told(four_volumes, visit):
    page = visit(four_volumes, permissions=["clipboard-read", "clipboard-write"])
    expect(page.locator("#figures div", has_text="Radars current")).to_contain_text("1of 1")
    page.get_by_role("link", name="Show the volumes").click()
    expect(page.locator("#volumes .result")).to_have_count(2)
    page.locator("#figures div", has_text="Lost").get_by_role("link").click()
    expect(page.locator("#volumes .result")).to_have_text(["lost"])
    page.locator("#volumes .site a").click()
    cure = page.locator("#story .command code")
    page.locator("#story .copy").click()
    expect(cure).to_contain_text("--sites SIM1 --since")
    assert page.evaluate("navigator.clipboard.readText()") == cure.inner_text()
    cure.hover()
    page.mouse.down()
    page.mouse.move(2, 2)
    page.mouse.up()
    expect(page.locator("#radar-title .mark")).to_be_visible()
    four_volumes.stop()
    ask_now(page)
    expect(page.locator("#radar-no-contact")).to_be_in_viewport()
    expect(page.locator("#radar-title .mark")).to_have_count(0)
    expect(page.locator("#radar-facts")).to_be_empty()


@pytest.mark.parametrize("width", [320, 700])
def test_a_finger_opens_the_radar_whose_name_or_marker_it_taps(launch, upstream, visit, width):
    def middle(site, part):
        box = page.locator(f"#map a[data-site={site}] {part}").bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def tap_opens(point, site):
        page.touchscreen.tap(*point)
        expect(page.locator("#radar-title")).to_contain_text(site)
        page.get_by_label("Close").tap()
        expect(page).not_to_have_url(re.compile("#radar"))

    upstream.send(*(item for site in ("KLOT", "TORD", "KTLX") for item in recent(1, 20, site=site).items))
    page = visit(launch.daemon(upstream), viewport={"width": width, "height": 640}, has_touch=True)
    page.locator("#map a[data-site=KTLX]").scroll_into_view_if_needed()
    for site, other in (("KLOT", "TORD"), ("TORD", "KLOT")):
        name = middle(site, "text")
        assert math.dist(name, middle(site, "circle")) < math.dist(name, middle(other, "circle"))
        tap_opens(name, site)
    x, y = middle("KTLX", "circle")
    tap_opens((x + 15, y + 10), "KTLX")
    page.locator(".radar[data-site=KTLX]").tap()
    cell = page.locator(".volume").first
    cell.tap()
    assert cell.bounding_box()["width"] >= 28
    expect(page.locator("#story a[download]")).to_be_in_viewport()
    expect(page.get_by_label("Close")).to_be_in_viewport()


def test_the_focus_stays_when_a_tile_moves_and_a_browser_walks_the_polling_root(launch, upstream, visit):
    upstream.send(*recent(1, 9).items, *recent(1, 9, site="KFWS").items)
    page = visit(launch.daemon(upstream, config="assembly.gap_timeout = 0.3"))
    page.locator(".radar[data-site=KTLX]").focus()
    upstream.send(*recent(2, 4).without(3))
    expect(page.locator(".radar .title b")).to_have_text(["KTLX", "KFWS"])
    expect(page.locator(".radar[data-site=KTLX]")).to_be_focused()
    page.get_by_role("link", name="GR polling").click()
    page.get_by_role("link", name="KTLX/").click()
    expect(page.locator("td a")).to_have_text(["../", "dir.list", re.compile(r"KTLX_\d{8}_\d{6}\.ar2v")])
    for path, words in (
        ("../KINX/", "no volume of KINX is on record"),
        ("../../data/x", "has no x"),
        ("y", "nothing at"),
    ):
        assert words in page.request.get(page.url + path).text()


def test_markup_and_control_characters_stay_text_on_the_page_and_in_status(launch, upstream, visit):
    hostile = f"{MARKUP}\x1b[2J"
    (launch.folder / "p.conf").write_text(f"ANY\t^(<.*)\tFILE\t{launch.folder}/said/\\1\n")
    (launch.folder / "said").write_text(hostile)
    upstream.send(*(Item(f"{hostile}{n}", b"x") for n in range(5)), *Scan().items)
    config = f"""
        pqact.file = "p.conf"
        queue.max_size = "10MB"
        upstream = [{{address = "{upstream.address}", feed = "ANY", pattern = ".*"}}]
        command = [{{run = ["sh", "-c", "cat {launch.folder}/said >&2; exit 1"]}}]
    """
    daemon = launch.daemon(config=config)
    eventually(lambda: all(MARKUP in str(daemon.problems(area)) for area in ("pqact", "output")))
    page = visit(daemon)
    for words in ("pqact", "command:sh"):
        expect(page.locator(".problem", has_text=words).filter(has_text=MARKUP).first).to_be_visible()
    assert page.locator("img[src=x]").count() == 0
    shown = launch.run("status", "--http", daemon.http_address, env={"COLUMNS": "500"}).stdout
    assert f"{MARKUP}\\x1b[2J" in shown and "\x1b" not in shown


def test_a_whole_node_with_205_radars_fits_a_phone_in_the_dark(launch, upstream, visit):
    sites = [site for site in STATIONS if not site.startswith("SIM") and site != "TORD"][:203]
    upstream.send(*(item for site in [*sites, "XYZ9"] for item in Scan(site).items[:3]), *Scan("TORD").without(2, 3))
    (launch.folder / "p.conf").write_text("".join(f"ANY\t^never{n}\tNOOP\n" for n in range(600)))
    port = free_port()
    config = f"""
        assembly.gap_timeout = 0.3
        upstream = [{{address = "{upstream.address}"}}, {{address = "127.0.0.1:{free_port()}", mode = "standby"}}]
        pqact.file = "p.conf"
        server = {{listen = "127.0.0.1:{port}", allow = ["127.0.0.1"]}}
        queue.max_size = "100MB"
        command = [{{run = ["true"]}}]
    """
    daemon = launch.daemon(config=config)
    daemon.wait_for("volume partial")
    downstream = Client(f"127.0.0.1:{port}")
    downstream.subscribe(MARKUP)
    page = visit(daemon, viewport=PHONE, color_scheme="dark")
    expect(page.locator(".radar")).to_have_count(205)
    expect(page.locator(".radar").first).to_contain_text(re.compile("TORD.*2 records missing"))
    expect(page.locator("#map a")).to_have_count(204)
    expect(page.locator("#unplaced a")).to_have_text(["XYZ9"])
    expect(page.locator("#volumes tr")).to_contain_text(["partialrecords #2\N{EN DASH}3"])
    expect(page.locator("#upstreams tr").last).to_contain_text("standing by")
    expect(page.locator("#downstreams")).to_contain_text(MARKUP)
    expect(page.locator(".part h3")).to_have_text(["Disk: data, state", "Product queue", "Assembly", "LDM port"])
    page.get_by_role("button", name="Show all 600").click()
    expect(page.locator("#pqact-0 tr")).to_have_count(600)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.locator("#volumes .time").evaluate("cell => cell.clientHeight") < 25
    assert page.locator("#upstreams .name b").first.evaluate("name => name.offsetHeight") < 25
    background = page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert max(map(int, re.findall(r"\d+", background))) < 60
    assert len({url for url in page.asked if url.endswith("thumbnail")}) < 20
    page.get_by_label("Find a radar").fill("hawaii")
    expect(page.locator(".radar")).to_have_count(4)
    for typed, count in (("Dallas TX", 3), ("ohare", 1), ("Ft Worth", 1), ("tlx", 1), ("Atlantis", 0)):
        page.get_by_label("Find a radar").fill(typed)
        expect(page.locator(".radar")).to_have_count(count)
    expect(page.locator("#no-radars")).to_contain_text("None of these radars fits “Atlantis”")
    page.get_by_label("Find a radar").fill("")
    page.get_by_role("link", name="1 in trouble").click()
    expect(page.locator(".radar .title b")).to_have_text(["TORD"])
    downstream.close()


def test_the_ldm_ports_card_counts_the_hosts_that_push(launch, visit):
    port = free_port()
    daemon = launch.daemon(config=f'server = {{listen = "127.0.0.1:{port}", accept = ["127.0.0.1", "127.0.0.2"]}}')
    eventually(lambda: daemon.json("api/status")["server"]["listening"])
    pushers = [Client(f"127.0.0.1:{port}", host) for host in ("127.0.0.1", "127.0.0.1", "127.0.0.2")]
    for pusher in pushers:
        pusher.call(HIYA, wanted((ANY, ".*")))
    expect(visit(daemon).locator("[data-part=server]")).to_contain_text("Pushed to by2 hosts")
    for pusher in pushers:
        pusher.close()


def full_disk():
    problems = Problems()
    problems.report(Area.DISK, "state", what="The state cannot be opened", cause="disk full", cure="free some room")
    return problems


def test_a_site_without_radar_sees_its_feeds_and_entries(launch, upstream, visit):
    entries = [*(f"IDS | ^SAUS{n:04} | NOOP" for n in range(12)), "NGRID | ^never | NOOP", "IDS | 0003 | EXEC | false"]
    requests = request(upstream, "IDS") + request(upstream, "NIMAGE", 'pattern = "^TI"')
    daemon = launch.daemon(config=requests + write_table(launch, *entries))
    upstream.send(*bulletins(range(12)))
    page = visit(daemon, viewport=PHONE)
    expect(page.locator("#figures dd").nth(4)).to_have_text("1to run again")
    assert not re.search("(?i)radar|volume", page.locator("main").inner_text().replace(str(launch.folder), ""))
    expect(page.locator("#feeds .chart")).to_have_attribute("aria-label", "IDS: 12 products in the last 24 hours")
    expect(page.locator("#upstreams tr").nth(1)).to_contain_text("NIMAGE ^TIhas never delivered")
    expect(page.locator("#pqact-0 .command code")).to_have_text(entries_of(daemon)["pqact.conf:14"]["rerun"])
    expect(page.locator("#pqact-0 tr").nth(1)).to_contain_text("NGRID ^never NOOPno match yet")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
