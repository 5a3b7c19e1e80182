"""What the dashboard is sent to draw."""

import numpy as np
import pytest

from ftcore.local.tracker import local_session
from ftcore.server import pixels, waterfall
from ftcore.server.columns import latest
from ftcore.server.display import Display
from ftcore.server.pixels import pixel_view
from ftcore.server.waterfall import Waterfall
from ftcore.testing import record, simulated_tracker
from tests.helpers.serving import http, served
from tests.helpers.support import dark, jump

QUIET = {"scenario": "quiet"}
STILL = QUIET | {"atmosphere": False}


async def test_the_series_keep_time_and_lose_no_bin_through_a_change_of_mode(lock_on):
    tracker = await lock_on(sim=STILL | {"snr": 10, "events": [jump(1.2, [2])]})
    session, display, frame, times_s, jumped = local_session(tracker), Display(), 0, [], []
    for mode in ("slowest", "normal", "fast"):
        await tracker.sleep(0.3)
        await tracker.set_mode(mode)
        await tracker.sleep(0.3)
        series = display.series(session, frame)
        frame = series["next_frame"]
        times_s += series["columns"]["time_s"]
        jumped += np.transpose(series["columns"]["jumped"]).tolist()
        assert latest(session, 4096).frame_period == tracker.calibration.frame_period
    assert np.diff(times_s) == pytest.approx(0.04, abs=0.01)
    assert times_s[-1] == pytest.approx(tracker.status.time_s - 0.04, abs=0.021)
    (when,) = np.flatnonzero(np.any(jumped, axis=1))
    assert times_s[when] == pytest.approx(1.3, abs=0.12)
    assert jumped[when] == [True, False, False, True, True, False]


async def test_the_spectrum_is_of_one_mode(lock_on):
    line = {"frequency_hz": 48, "rms_nm": 100, "damping": 0.01, "telescopes": [1]}
    tracker = await lock_on(sim=STILL | {"snr": 20, "vibration": [line]})
    await tracker.sleep(2.5)
    await tracker.set_mode("slow")
    assert Display().spectrum(local_session(tracker), 0) is None
    await tracker.sleep(4)
    spectrum = Display().spectrum(local_session(tracker), 0)
    hz, amplitude = np.array(spectrum["frequency_hz"]), np.array(spectrum["open_loop"])
    assert hz[amplitude.argmax()] == pytest.approx(48, abs=1)
    assert amplitude[np.abs(hz - 16) < 1].max() < amplitude.max() / 5


async def test_the_waterfall_shows_where_the_fringes_are_with_the_loop_open():
    sim = STILL | {"snr": 10, "offset_um": [0, 15, 0, 0], "events": [dark(0, 100, [4])]}
    async with simulated_tracker(sim=sim) as tracker:
        session, falls = local_session(tracker), Waterfall()
        assert await falls.rows(session, 0) is None
        frames = await record(tracker, 0.2)
        news = await falls.rows(session, 0)
        assert await falls.rows(session, news["next_frame"]) is None
        times_s = [row["time_s"] for row in news["rows"]]
        assert times_s == pytest.approx([0.05, 0.1, 0.15, 0.2], abs=0.005)
        snr = np.mean([row["snr"] for row in news["rows"]], axis=0)
        delays_um = np.linspace(-news["reach_um"], news["reach_um"], snr.shape[1])
        assert delays_um[snr[[0, 1, 3]].argmax(axis=1)] == pytest.approx([-15, 0, 15], abs=1.5)
        assert snr[1].max() == pytest.approx(frames.snr[:, 1].mean(), rel=0.05)
        assert snr[[2, 4, 5]].max() < 0.7

        await tracker.move_delay_lines([0, -15, 0, 0])
        frame = await tracker.set_mode("slow")
        await tracker.sleep(0.1)
        rows = (await falls.rows(session, 0))["rows"]
        assert len(rows) == 2, f"only the frames from {frame} have this mode's gain"
        assert delays_um[np.argmax(rows[-1]["snr"][0])] == 0


async def test_the_waterfall_samples_what_it_cannot_afford(monkeypatch):
    async with simulated_tracker(sim=STILL | {"telescopes": 9}) as tracker:
        await tracker.sleep(0.1)
        scanned, session, electrons = [], local_session(tracker), waterfall.electrons
        monkeypatch.setattr(
            waterfall,
            "electrons",
            lambda rows, *rest: scanned.extend(rows) or electrons(rows, *rest),
        )
        rows = (await Waterfall().rows(session, 0))["rows"]
        assert len(rows[0]["snr"]) == 36
        assert 0 < len(scanned) < 30 < session.frame
        monkeypatch.setattr(waterfall, "_MAX_PRODUCTS", 1000)
        assert "too large" in (await Waterfall().rows(session, 0))["absent"]


async def test_the_pixels_are_raw_and_the_saturated_and_the_bad_are_marked(monkeypatch):
    hit = {"kind": "cosmic_ray", "at_s": 0.15, "electrons": 1e6}
    bad = {"channel": 2, "output": 3, "kind": "saturated"}
    sim = STILL | {"events": [hit], "bad_pixels": [bad]}
    async with simulated_tracker(sim=sim) as tracker:
        session = local_session(tracker)
        assert pixel_view(session) is None
        await tracker.sleep(0.1)
        view = pixel_view(session)
        raw_adu = session.engine.recent_frames.latest(1)["pixels_adu"][0]
        assert view["adu"][0] == pytest.approx(raw_adu[0], abs=0.01)
        assert (np.argwhere(view["bad"]).tolist(), view["saturated_pixels"]) == ([[1, 2]], 0)
        await tracker.sleep(0.1)
        view = pixel_view(session)
        ((channel, output),) = np.argwhere(view["saturated"])
        assert view["brightest_adu"] == view["saturation_adu"]
        monkeypatch.setattr(pixels, "_MAX_CELLS", 30)
        small = pixel_view(session)
        assert np.shape(small["adu"]) == (6, 5)
        assert np.argwhere(small["saturated"]).tolist() == [[channel, output // 5]]


async def test_a_page_is_sent_only_what_it_shows_and_lacks():
    async with served(sim=QUIET) as (tracker, url), http(f"{url}/api") as api:

        async def sent(**query):
            news = (await api.get("/display", params=query)).raise_for_status().json()
            return {name for name in ("setup", "fringes", "pixels") if news[name]}

        assert await sent(view="fringes") == await sent(view="pixels") == {"setup"}
        await tracker.sleep(0.1)
        assert await sent(setup=0) == set()
        assert await sent(setup=0, view="fringes") == {"fringes"}
        await tracker.configure({"law": "gravity"})
        assert await sent(setup=0, view="pixels") == {"setup", "pixels"}
        assert (await api.get("/display", params={"frame": 10**30})).status_code == 422
