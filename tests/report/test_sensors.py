"""What a user sees of the vibration sensors, during a night and afterwards."""

import asyncio

import numpy as np
import pytest
from astropy.io import fits
from playwright.async_api import expect

import ftcore
from ftcore.base.sensors import DEAD, LEARNING, LOST, USED, USELESS
from ftcore.report.page import make_report
from ftcore.report.survey import Survey
from ftcore.telemetry.sensor_watch import SensorWatch
from ftcore.testing import record, simulated_tracker
from ftcore_rmn.mapping import Ring
from ftcore_rmn.roles.fitter import FitterNode
from ftcore_rmn.settings import RingSettings
from tests.helpers.browsing import MARKUP
from tests.helpers.ring.nodes import running
from tests.helpers.serving import PATIENT_RING, reached, served
from tests.helpers.support import measured_sensors
from tests.realtime.test_sensor_sources import Scripted, Sources
from tests.server.test_dashboard import browser_page

SHAKEN = {
    "scenario": "quiet",
    "vibration": [
        {"frequency_hz": 47, "rms_nm": 150, "damping": 0.03, "telescopes": [2]},
        {"frequency_hz": 120, "rms_nm": 50, "damping": 0.02, "telescopes": [2]},
        {"frequency_hz": 80, "rms_nm": 100, "damping": 0.02, "telescopes": [3]},
    ],
    "accelerometers": [
        {"telescopes": [2], "band_hz": [100, 200], "gain": -1e4},
        {"telescopes": [2], "band_hz": [0, 100], "gain": 1e-3},
        {"telescopes": [2], "share": 0},
        {"telescopes": [2]},
        {"telescopes": [3], "share": 0.5},
    ],
    "sensor_faults": [
        {"kind": "glitch", "channels": [2], "at_s": 3, "every_s": 4},
        {"kind": "dead", "channels": [4]},
    ],
}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")

    async def run():
        async with simulated_tracker(
            sim=SHAKEN, record={"directory": folder, "pixels": True}
        ) as tracker:
            await tracker.start()
            return await record(tracker, 12), tracker.status

    return folder, *asyncio.run(run())


def test_a_recording_keeps_the_readings_and_whose_they_are(night):
    folder, frames, status = night
    recording = ftcore.read_telemetry(folder)
    assert recording.sensor_channels == tuple(
        {"telescope": one.telescope, "name": one.name} for one in status.sensors.channels
    )
    for name in ("sensor_readings", "sensor_verdict", "sensor_ratio", "sensor_source_silent"):
        assert (recording[name][frames.frame] == frames[name]).all()


def test_a_recording_whose_channels_do_not_fit_its_readings_is_called_damaged(night, tmp_path):
    with fits.open(next(night[0].iterdir())) as hdus:
        hdus["SENSORS"].data["telescope"][0] = 9
        hdus.writeto(tmp_path / "edited.fits")
    with pytest.raises(ftcore.InputError, match="SENSORS does not describe"):
        ftcore.read_telemetry(tmp_path / "edited.fits")


async def test_replay_plays_the_readings_with_their_frames(night):
    folder, frames, status = night
    settings = ftcore.Settings(backend="replay", replay={"path": folder, "lockstep": True})
    async with ftcore.FringeTracker(settings) as tracker:
        again = await record(tracker, 0.2)
        assert tracker.status.sensors.channels[4].name == status.sensors.channels[4].name
    assert (again.sensor_readings[1:] == frames.sensor_readings[: again.frames - 1]).all()


def test_the_report_ranks_the_channels_by_the_path_that_each_explains(night):
    page, figures = make_report(ftcore.read_telemetry(night[0]))
    low, half, high, *others = figures["sensors"]
    for channel, number, hz, nm in ((low, 2, 47, 150), (half, 5, 80, 71), (high, 1, 120, 50)):
        assert channel["number"] == number
        assert channel["rms_nm"] == pytest.approx(nm, rel=0.2)
        assert channel["coherent_nm"] == pytest.approx(nm, rel=0.2)
        assert channel["peaks"][0]["frequency_hz"] == pytest.approx(hz, abs=2)
    assert [(one["rms_nm"], one["peaks"]) for one in others] == [(0, [])] * 2
    assert page.index("T2 accelerometer 2</td>") < page.index("T2 accelerometer 1</td>")


async def test_the_ranking_of_measured_sensors_is_that_of_the_paths_that_they_add(data, tmp_path):
    """In this record's burst, all of telescope 1 shakes, but the coudé mirrors make the path."""
    given = measured_sensors(data, "T1759", gain_spread=100, noise=0.1)
    stops = [{"kind": "stop", "at_s": 30}]
    sim = {"scenario": "quiet", "sensor_record": given, "sensor_faults": stops}
    async with simulated_tracker(
        sim=sim, record={"directory": tmp_path}, control={"law": "gravity"}
    ) as tracker:
        await tracker.start()
        await tracker.sleep(36)  # long enough to reach the sensors' slow drift, which is no path
    ranked = Survey(ftcore.read_telemetry(tmp_path), bool).sensors.ranking().channels
    spectra = np.fft.rfft(np.load(given["file"])["T1759"] * given["weights"], axis=0)
    hz = np.fft.rfftfreq(10_000, 1e-3)[22:, None, None]
    true = np.linalg.norm(spectra[22:] * hz**2 / (hz**4 + 8**4), axis=0).ravel()
    assert {one.number for one in ranked[:3]} <= set(np.argsort(-true)[:4] + 1)
    found = [one.rms_nm for one in sorted(ranked, key=lambda one: one.number)]
    assert np.corrcoef(true, found)[0, 1] > 0.9


def test_channels_are_named_together_and_a_fickle_one_is_not_named_again():
    watch = SensorWatch([1] * 20, [f"a{n}" for n in range(1, 21)], [], str)

    def told(time_s, *verdicts):
        row = {"frame": 0, "time_ns": 1e9 * time_s, "sensor_source_silent": []}
        block = {name: np.array([one] * len(verdicts)) for name, one in row.items()}
        return [one.message for one in watch.watch(block | {"sensor_verdict": np.array(verdicts)})]

    assert told(0, [LEARNING] * 20) == []
    first, second = [USED] * 17 + [DEAD, USED, DEAD], [USELESS] + [USED] * 16 + [DEAD, USED, DEAD]
    assert told(1, first) == [
        "left out a18, a20 as dead: the reading never changes",
        "using sensor channels 1–17, 19, which makes 18 of 20 in use",
    ]
    assert told(6, second) == ["left out a1 as useless: no help in predicting the path"]
    assert told(8, first) == ["using a1, which makes 18 of 20 in use"]
    assert [told(11 + 5 * n, (first, second)[n % 2]) for n in range(100)] == [[]] * 100
    brief, back = told(520, second, [USELESS, LOST, *second[2:]], second)
    assert brief.startswith("left out a2 as lost")
    assert back.startswith("using a2,")


@pytest.mark.parametrize("way", ["url", "ring"])
async def test_a_remote_client_has_the_sensors_status_and_events(way):
    stops = {"sensor_faults": [{"kind": "stop", "at_s": 0.1}]}
    async with reached(way, sim=SHAKEN | stops) as tracker:
        events = tracker.events()
        assert (await record(tracker, 1.2)).sensor_readings.shape[1] == 5
        assert str(tracker.status.sensors) == "sensors: none of 5 in use; backend is silent"
        assert [one.source for one in events.drain() if "silent" in one.kind] == ["backend"]


async def test_the_fitter_on_the_ring_learns_from_48_channels(tmp_path):
    fitter = FitterNode(Ring(RingSettings(path=tmp_path / "ring", **PATIENT_RING)))
    sim = {"accelerometers": [{}] + [{"share": 0}] * 11}
    async with running(fitter), simulated_tracker("rmn", rmn=PATIENT_RING, sim=sim) as tracker:
        await anext(event async for event in tracker.events() if event.kind == "node_joined")
        await tracker.start()
        await tracker.sleep(12)
        assert tracker.status.model_fits == fitter.figures["model_fits"] > 0


async def test_the_dashboard_shows_each_channel_and_a_silent_source():
    source = Scripted(lambda: None)
    source.names = (MARKUP, "M2")
    async with (
        browser_page() as page,
        served(Sources(rack=source), sensor_sources=["rack"]) as (tracker, url),
    ):
        await tracker.sleep(1)
        await page.goto(url)
        await expect(page.locator("#sensing")).to_have_text(
            "sensors: none of 2 in use; rack is silent"
        )
        await page.get_by_role("button", name="Sensors").click()
        await expect(page.locator("#sensors")).to_contain_text(MARKUP)
