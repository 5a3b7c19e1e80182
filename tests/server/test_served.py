"""Against a real `ftcore serve`: a browser, a killed instrument, and schemathesis."""

import pytest

from tests.helpers.browsing import MARKUP, launch_options
from tests.helpers.fuzzing import schemathesis
from tests.helpers.processes import Process, until


@pytest.fixture
def page():
    from playwright.sync_api import expect, sync_playwright

    options = launch_options()
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(**options)
        yield browser.new_page()
        browser.close()


def test_an_operator_runs_the_loop_from_a_browser(page):
    from playwright.sync_api import expect

    faults, addresses = [], []
    page.on("pageerror", faults.append)
    page.on("request", lambda request: addresses.append(request.url))
    token = "--set=server.token=open-sesame"
    with Process("serve", "--set=sim.scenario=quiet", token) as loop:
        url = loop.url
        with Process("attach", url, "--plugin=gra4mat", f"--name={MARKUP}", token):
            page.goto(url)
            page.get_by_label("token").fill("open-sesame")
            page.get_by_role("button", name="Connect").click()
            expect(page.locator("#state")).to_have_text("tracking")
            expect(page.locator("#array .linked")).to_have_count(4 + 6)
            page.get_by_role("button", name="Stop").click()
            expect(page.locator("#state")).to_have_text("idle")
            expect(page.locator("#array .linked")).to_have_count(0)
            page.get_by_role("button", name="Start").click()
            expect(page.locator("#state")).to_have_text("tracking")
            expect(page.locator("#spectrum .absent")).to_be_hidden()
            page.locator("#victim").select_option("3")
            page.get_by_role("button", name="Fringe jump").click()
            expect(page.locator("#events")).to_contain_text("fringe jump of +1 on telescope 3")
            expect(page.locator("#sources")).to_contain_text(MARKUP)
            expect(page.locator("#events")).to_contain_text(f"{MARKUP} has joined")
            expect(page.locator("img, #events b, #sources b")).to_have_count(0)
            loop.kill()
            expect(page.locator("#lost")).to_contain_text("Lost the server")
            expect(page.locator("#state")).to_have_text("no contact")
    assert faults == []
    assert all(address.startswith(url) for address in addresses)


def test_an_instrument_killed_in_an_exposure_gives_mobility_back():
    with Process("serve", "--set=server.lease_s=600") as loop:
        with Process("attach", loop.url, "--plugin=gra4mat", "--set=gra4mat.exposure_s=500"):
            until(lambda: not loop.api("status")["mobility"], "an exposure")
        until(lambda: loop.api("status")["mobility"], "mobility")
        assert loop.api("status")["sources"]["gra4mat"]["error"] == "its connection broke"


def test_schemathesis_finds_no_server_error_and_no_invalid_request_taken(tmp_path):
    assert "passed" in schemathesis(tmp_path, "--max-examples=10", "--phases=fuzzing")
