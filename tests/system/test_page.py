"""The status page in a real browser."""

import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.radar import Scan

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"]
NO_LOOKUPS = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def visit(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=[*QUIET, NO_LOOKUPS])
        expect.set_options(timeout=30_000)
        problems = []

        def visit(daemon, **options):
            page, address = browser.new_page(**options), daemon.wait_for("started")["page"]
            page.on("pageerror", problems.append)
            page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
            page.goto(address)
            return page

        yield visit
        browser.close()
        assert problems == []


def test_the_page_follows_a_volume_from_its_first_record_to_its_download(launch, upstream, visit):
    scan = Scan(count=8)
    daemon = launch.daemon(config=f'[[upstream]]\naddress = "{upstream.address}"\nname = "{MARKUP}"')
    page = visit(daemon)
    expect(page.locator("#upstreams td").first).to_have_text(MARKUP)
    expect(page.locator("#health")).to_have_text("ready")
    upstream.send(scan[1], scan[3], scan[2], scan[5])
    expect(page.locator(".strip i")).to_have_class(["received", "disordered", "received", "hole", "received", "ahead"])
    upstream.send(*scan.items)
    expect(page.locator("#volumes tr")).to_contain_text(["complete"])
    with page.expect_download() as download:
        page.locator("#volumes a").click()
    assert download.value.path().read_bytes() == scan.whole
    assert page.locator("img").count() == 0
    daemon.stop()
    expect(page.locator("#health")).to_contain_text("no contact")


def test_205_radars_fit_a_phone_in_the_dark_with_the_troubled_first(launch, upstream, visit):
    upstream.send(*(item for n in range(204) for item in Scan(f"K{n:03d}").items[:3]), *Scan("TORD").without(2, 3))
    daemon = launch.daemon(upstream, config="[assembly]\ngap_timeout = 0.3")
    page = visit(daemon, viewport={"width": 360, "height": 740}, color_scheme="dark")
    expect(page.locator(".radar")).to_have_count(205)
    expect(page.locator(".radar").first).to_contain_text("TORD2 missing")
    expect(page.locator("#volumes tr")).to_contain_text([re.compile("partial2.3")])
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    background = page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert max(map(int, re.findall(r"\d+", background))) < 60
    page.get_by_label("Find a radar").fill("k20")
    expect(page.locator(".radar")).to_have_count(4)
