"""What a tracker hands out can be sent to another process, or turned into a dict."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import ftcore
from ftcore.testing import record
from tests.helpers.serving import reached
from tests.helpers.toy_bench import Offer, Toy


def copies(value):
    return [pickle.loads(pickle.dumps(value)), copy.deepcopy(value)]


@pytest.mark.parametrize("way", ["embedded", "url"])
async def test_statuses_events_and_exposures(way):
    async with reached(way, sim={"scenario": "quiet"}) as tracker:
        stream = tracker.events()
        await tracker.start()
        await tracker.set_setpoint([0.5, 0, 0, 0])
        async with tracker.exposure() as exposure:
            await tracker.sleep(0.3)
        await tracker.sleep(0.02)
        status, events = tracker.status, stream.drain()
    for one in copies(status):
        assert repr(one) == repr(status)
        with pytest.raises(TypeError, match="read-only"):
            one.sources["other"] = None
    sources = dataclasses.asdict(status)["sources"]
    assert (0.5, 0, 0, 0) in [source["setpoint"] for source in sources.values()]
    assert {"state_changed", "exposure_ended"} <= {event.kind for event in events}
    assert [repr(one) for one in copies(events)] == [repr(events)] * 2
    assert [dataclasses.asdict(one)["frame"] for one in events] == [one.frame for one in events]
    for one in copies(exposure):
        assert one.contrast(3.5).tolist() == exposure.contrast(3.5).tolist()


async def test_telemetry_calibrations_and_settings(monkeypatch):
    monkeypatch.setenv("FTCORE_SIM__OFFSET_UM", "[1, 2]")
    async with Offer(toy=Toy(calibrated=True)).tracker() as tracker:
        frames = await record(tracker, 0.01)
    for one in copies(frames):
        assert (one.time_s.tolist(), one.snr.flags.writeable) == (frames.time_s.tolist(), False)
    for one in copies(tracker.calibration):
        assert (one.v2pm == tracker.calibration.v2pm).all()
        assert not one.v2pm.flags.writeable
    for one in copies(tracker.settings):
        assert (one, one.sections["sim"]) == (tracker.settings, {"offset_um": [1, 2]})


def test_joining_nothing_or_unlike_blocks_is_refused():
    unlike = [ftcore.Telemetry(np.zeros(1, [(name, float)]), 1e-3, {}) for name in ("snr", "flux")]
    for blocks, message in (([], "no blocks"), (unlike, "different columns")):
        with pytest.raises(ftcore.InputError, match=message):
            ftcore.Telemetry.join(blocks)
