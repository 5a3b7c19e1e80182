"""The dashboard's controls in Chromium. The tracker is in lockstep, so the test sets its pace."""

import contextlib
import re

import pytest
from playwright.async_api import async_playwright, expect

from ftcore.local.tracker import local_session
from tests.helpers.browsing import MARKUP, launch_options
from tests.helpers.serving import Fickle, http, served
from tests.helpers.support import dark

# Colours as little-endian RGBA: the top of the ramp, and the mark of saturation.
BRIGHTEST, SATURATED = 0xFFFFFAF0, 0xFF6A72F0
IS_PAINTED = """(canvases, colour) => canvases.length && canvases.every((one) => {
    const { data } = one.getContext("2d").getImageData(0, 0, one.width, one.height);
    return new Uint32Array(data.buffer).includes(colour);
})"""


@contextlib.asynccontextmanager
async def browser_page():
    options, faults = launch_options(), []
    expect.set_options(timeout=60_000)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(**options)
        page = await browser.new_page(viewport={"width": 1500, "height": 900})
        page.on("pageerror", lambda fault: faults.append(fault))
        yield page
        await browser.close()
    assert faults == []


async def press(page, name):
    await page.get_by_role("button", name=name, exact=True).click()


async def shows(page, selector, text):
    await expect(page.locator(selector)).to_contain_text(text)


async def test_an_operator_steers_a_night_from_the_dashboard(tmp_path):
    sim = {"scenario": "quiet", "snr": 10, "delay_line_speed_um_per_s": 20}
    record = {"directory": tmp_path, "at_start": False}
    async with browser_page() as page:
        async with served(plugin := Fickle(), sim=sim, record=record) as (tracker, url):
            await tracker.start()
            await tracker.wait_for_lock(5)
            await page.goto(url)
            await shows(page, "#clock", f"{tracker.status.utc:%Y-%m-%d %H:%M:%S} UTC")
            await expect(page.locator("#steering")).to_be_hidden()
            await press(page, "Steer")
            await name_a_target_during_an_exposure(page, tracker, url)
            await change_settings_and_mode(page, tracker)
            await leave_a_telescope_out(page, tracker)
            await record_and_restart(page, tracker, plugin)
            await move_and_stop(page, tracker)
            await page.goto("about:blank")

        hit = {"kind": "cosmic_ray", "at_s": 0.15, "electrons": 1e6}
        sim = {"scenario": "quiet", "delay_line_range_um": 0, "events": [hit, dark(0.3, 100)]}
        async with served(sim=sim) as (tracker, url):
            await page.set_viewport_size({"width": 360, "height": 740})
            await page.goto(url)
            await look_on_a_phone(page, tracker)
            await take_a_background_on_a_bare_bench(page, tracker)
            await page.goto("about:blank")


async def name_a_target_during_an_exposure(page, tracker, url):
    async with http(f"{url}/api") as api:
        lease = (await api.post("/exposures", json={"client": "camera"})).json()
        await page.get_by_label("Target's name").fill(MARKUP)
        await press(page, "Set target")
        await shows(page, "#target-form", "spoil the exposure of camera")
        assert tracker.status.target is None
        await press(page, "Force")
        await expect(page.locator("#target")).to_have_text(MARKUP)
        await shows(page, "#events", f"dashboard named the target {MARKUP} (forced)")
        await expect(page.locator("img, #night b, #events b, #steering b")).to_have_count(0)
        await api.delete(f"/leases/{lease['id']}")


async def change_settings_and_mode(page, tracker):
    await page.locator("[name=law]").select_option("integrator")
    await page.get_by_label("integrator_gain").fill("1e999")
    await press(page, "Apply")
    await shows(page, "#settings-form .failed", "control.integrator_gain")
    await expect(page.get_by_role("button", name="Force")).to_have_count(0)
    await page.get_by_label("integrator_gain").fill("0.50")
    await tracker.configure({"search_range_um": 300})
    await expect(page.get_by_label("search_range_um")).to_have_value("300")
    await press(page, "Apply")
    await shows(page, "#setup", "integrator law")
    await expect(page.locator(".edited")).to_have_count(0)
    assert (tracker.control.integrator_gain, tracker.control.search_range_um) == (0.5, 300)

    local_session(tracker).best_mode = "slow"
    await shows(page, "#mode", "mode normal, slow advised")
    await page.get_by_label("Camera mode").select_option("slow")
    await press(page, "Set mode")
    await shows(page, "#setup", "303 Hz")


async def leave_a_telescope_out(page, tracker):
    await page.get_by_role("checkbox", name="T2").uncheck()
    await press(page, "Use these")
    await shows(page, "#flags", "T2 left out")
    await expect(page.locator("#baselines .left-out b")).to_have_text(["1–2", "2–3", "2–4"])
    assert tracker.status.telescopes == (1, 3, 4)
    await press(page, "Search again")
    await shows(page, "#events", "dashboard began a new search")


async def record_and_restart(page, tracker, plugin):
    await press(page, "Record")
    await expect(page.locator("#recording")).to_have_text("recording")
    plugin.broken = True
    await tracker.sleep(0.05)
    plugin.broken = False
    await press(page, "End recording")
    await expect(page.locator("#recording")).to_have_text("not recording")
    await press(page, "Restart")
    await shows(page, "#events", "dashboard started plugin Fickle again")


async def move_and_stop(page, tracker):
    await page.get_by_label("Move delay line 2").fill("9000")
    await press(page, "Move")
    await shows(page, "#lines", re.compile(r"lines \S+, [1-9]\d+,"))
    await expect(page.get_by_role("button", name="Set target")).to_be_disabled()
    await press(page, "Stop")
    await shows(page, "#lines-form .failed", "the move was stopped")
    await shows(page, "#search-form", "The loop is open")
    before_um = tracker.status.delay_line_um[1]
    await page.get_by_label("Move delay line 2").fill("-10")
    await press(page, "Move")
    await shows(page, "#lines-form", "Done at frame")
    assert tracker.status.delay_line_um[1] == pytest.approx(before_um - 10, abs=1)


async def look_on_a_phone(page, tracker):
    await tracker.sleep(0.25)
    await shows(page, "#state", "idle")
    for view, panel in (("Delays", "#baselines"), ("Fringes", "#waterfalls")):
        await press(page, view)
        await expect(page.locator(f"{panel} .baseline")).to_have_count(6)
        assert await page.locator(panel).evaluate("one => one.scrollHeight <= one.clientHeight")
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
    await shows(page, "#waterfalls .baseline:last-child", re.compile(r"S/N \S+ at \S+ µm"))
    await expect_painted(page, "#waterfalls", BRIGHTEST)
    await press(page, "Pixels")
    await shows(page, "#pixel-figures", "1 pixel saturates")
    await expect_painted(page, "#pixel-plot", SATURATED)


async def expect_painted(page, panel, colour):
    for _ in range(600):
        if await page.locator(f"{panel} canvas").evaluate_all(IS_PAINTED, colour):
            return
        await page.wait_for_timeout(100)
    pytest.fail(f"{panel} lacks the colour {colour:x}")


async def take_a_background_on_a_bare_bench(page, tracker):
    await tracker.sleep(0.1)
    await press(page, "Steer")
    await expect(page.locator("#lines-form")).to_be_hidden()
    await expect(page.locator("#plugin-form")).to_be_hidden()
    await expect(page.locator("#record")).to_be_disabled()
    await shows(page, "#recording-form", "Needs a folder")
    await page.get_by_label("seconds").fill("0.1")
    await press(page, "Take background")
    await shows(page, "#events", "dashboard measured a background")
