"""The status page in a real browser."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from ldmingest.cli.demo.simulator import SHORT_SCAN, Radar, simulate_volume
from ldmingest.level2.keys import VolumeId, to_stamp
from ldmingest.level2.stations import STATIONS
from ldmingest.runtime.problems import Area, Problems
from ldmingest.web.status import waiting_status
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
    expect(page.locator(".problem")).to_contain_text([re.compile("SIM1.* has lost 1 volume.*Cure.*ldmingest fetch")])
    expect(page.locator("#simulated")).to_be_visible()
    expect(page.locator(".radar")).to_contain_text("VCP 212")
    page.locator("#map a[data-site=SIM1] path").click()
    expect(page.locator("#day-legend")).to_have_text("3whole0repaired1partial1lost")
    for frame in (1, 2):
        # This looks at every repaint. A selector looks so seldom that it can miss a frame for many rounds.
        page.wait_for_function(f"() => document.getElementById('loop-label').textContent.endsWith('{frame} of 4')")
    page.locator(".volume.partial:not(.rest)").click()
    expect(page.locator("#story")).to_contain_text(f"without record #7.Delivered bynorth · {len(partial) - 1} records")
    expect(page.locator("#loop-label")).to_contain_text("3 of 4")
    assert page.locator("#loop-screen img").evaluate("image => image.naturalWidth") == 960
    with page.expect_download() as download:
        page.locator("#story a").click()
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
    page.locator("#loop-position").press("End")
    page.locator("#loop-position").press("Home")
    page.locator("#loop-position").press("End")
    expect(page.locator("#loop-label")).to_contain_text(re.compile(f"{start + timedelta(seconds=2):%H:%M:%S}.*2 of 2"))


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
    assert len({url for url in page.asked if "thumbnail" in url}) < 20
    page.get_by_label("Find a radar").fill(", hi")
    expect(page.locator(".radar")).to_have_count(4)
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
    expect(page.locator("#pqact-0 .command")).to_have_text(entries_of(daemon)["pqact.conf:14"]["rerun"])
    expect(page.locator("#pqact-0 tr").nth(1)).to_contain_text("NGRID ^never NOOPno match yet")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
