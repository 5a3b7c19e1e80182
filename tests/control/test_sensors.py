"""`adaptive` learns to use vibration sensors, and to do without those that lie."""

import numpy as np
import pytest
from scipy import signal

import ftcore
from ftcore import events
from ftcore.testing import record, simulated_tracker
from tests.helpers.scenes.plant import Plant
from tests.helpers.support import (
    PERIOD_S,
    between,
    dark,
    jumps,
    measured_sensors,
    rms_nm,
    simulate,
    tracking,
    true_nm,
)

UT = {"scenario": "ut", "dropouts_per_s": 0, "seed": 100}
SENSED = UT | {"accelerometers": [{"noise": 0.03, "gain": -7e4}]}
QUICK = {"fit_period_s": 1.5, "fit_frames": 4000}


def left_out(told):
    return {
        (channel, event.verdict)
        for event in told
        if isinstance(event, events.SensorsLeftOut)
        for channel in event.channels
    }


@pytest.fixture(scope="module")
def unsensed():
    return simulate(6, control=QUICK, **UT)


def shaken_plant(sensed):
    """Broad resonances, and metrology that sees them a frame early, in its own units and zeros."""
    rng = np.random.default_rng(3)
    paths_um = signal.lfilter([0.03], [1, -1.7, 0.85], rng.normal(size=(3001, 4)), axis=0)
    readings = paths_um[1:] + rng.normal(0, 0.002, (3000, 4))
    readings = readings * [1e-9, -3.0, 4e6, -0.1] + [0, 50, -1e9, 0]
    plant = Plant(sensors=[1, 2, 3, 4] if sensed else None)
    plant.run(2000, paths_um, readings if sensed else None)
    assert plant.controller.refit()
    residual_um = plant.run(1000, paths_um[2000:], readings[2000:] if sensed else None)
    return plant, rms_nm(residual_um[200:])


def test_a_controller_learns_units_and_signs_and_moves_no_mirror_once_it_is_open():
    (plant, sensed_nm), (_, without_nm) = shaken_plant(True), shaken_plant(False)
    assert sensed_nm < 0.6 * without_nm
    plant.controller.stop()
    plant.run(300)
    for readings in np.random.default_rng(4).normal(0, [2e-10, 0.5, 1e6, 0.02], (100, 4)):
        assert not plant.controller.step(plant.frame(), readings).any()


def test_no_reading_can_spoil_a_command():
    plant, _ = shaken_plant(True)
    rng = np.random.default_rng(5)
    wild = rng.choice([np.nan, np.inf, -1e308, 1e140, -1e30, 1e-320, 0.0], (600, 4))
    growing = rng.normal(size=(600, 4)) * 1.05 ** np.arange(600)[:, None] * [1e-10, 0.3, 4e5, 0.01]
    for readings in (growing, wild):
        assert np.abs(plant.run(600, readings=readings)).max() < 1.1
    assert plant.controller.state == "tracking"
    with pytest.raises(ftcore.InputError, match="was given 4 sensors"):
        plant.controller.step(plant.frame(), [1.0, 2.0])


def test_sensors_of_pure_noise_change_nothing_and_are_named(unsensed):
    told, noise = [], [{"share": 0}] * 2
    frames = simulate(6, control=QUICK, events_to=told, accelerometers=noise, **UT)
    assert true_nm(frames, 2) == pytest.approx(true_nm(unsensed, 2), rel=0.01)
    assert left_out(told) == {(channel, "useless") for channel in range(1, 9)}


def test_each_channel_that_lies_is_named_and_the_sound_ones_are_used():
    """The line is broad, so that old readings say nothing of what comes next."""
    told, late = [], {"telescopes": [4], "latency_s": 0.03}
    sensors = [{"telescopes": [1, 2, 3], "noise": 0.03}, late] + [{"telescopes": [1]}] * 4
    faults = [
        {"kind": "dead", "channels": [5]},
        {"kind": "stuck", "channels": [6], "at_s": 3},
        {"kind": "lost", "channels": [7], "at_s": 3},
        {"kind": "glitch", "channels": [8], "at_s": 3, "every_s": 0.005},
    ]
    sim = {"scenario": "quiet", "vibration": [{"frequency_hz": 60, "damping": 0.3, "rms_nm": 100}]}
    sim |= {"accelerometers": sensors, "sensor_faults": faults}
    frames = simulate(5, control=QUICK, events_to=told, **sim)
    assert left_out(told) >= set(enumerate(("late", "dead", "stuck", "lost", "glitching"), 4))
    assert (frames.sensor_verdict[-1, :3] == 1).all()
    assert frames.sensors_in_use[-1]


@pytest.mark.parametrize("kind", ["reversed", "stop"])
def test_sensors_that_fail_in_use_cost_no_lock_and_no_more_than_their_gain(unsensed, kind):
    frames = simulate(6, control=QUICK, sensor_faults=[{"kind": kind, "at_s": 5}], **SENSED)
    assert between(frames, 4, 5).sensors_in_use.all()
    after = between(frames, 5)
    assert tracking(after).all()
    assert not jumps(after)
    assert true_nm(after, 5) < 1.1 * true_nm(unsensed, 5)


def test_sensors_cancel_vibration_in_the_dark_and_do_not_wander_off():
    gaps = [dark(5, 8 * PERIOD_S, every_s=0.1), dark(6.55, 0.4)]
    runs = [simulate(7, control=QUICK, events=gaps, **sim) for sim in (SENSED, UT)]
    short, long = [], []
    for frames in runs:
        spells = [between(frames, at_s, at_s + 8 * PERIOD_S) for at_s in np.arange(5, 6.5, 0.1)]
        short.append(true_nm(ftcore.Telemetry.join(spells), 0))
        long.append(true_nm(between(frames, 6.55, 6.95), 0))
    assert short[0] < 0.6 * short[1]
    assert long[0] < 1.5 * long[1]


async def test_sensors_outlive_a_change_of_settings_star_law_and_mode():
    async with simulated_tracker(sim=SENSED, control=QUICK) as tracker:
        await tracker.start()
        await tracker.sleep(3.5)
        await tracker.configure(control={"search_range_um": 50})
        assert (await record(tracker, 0.2)).sensors_in_use.all()
        await tracker.set_target("next")
        assert (await record(tracker, 0.5)).sensors_in_use.all()
        await tracker.configure(control={"law": "gravity"})
        assert not (await record(tracker, 0.2)).sensors_in_use.any()
        await tracker.configure(control={"law": "adaptive"})
        await tracker.sleep(1)
        assert (await record(tracker, 0.2)).sensors_in_use.all()
        await tracker.set_mode("fast")
        await tracker.sleep(2.5)
        frames = await record(tracker, 0.2)
        assert frames.sensors_in_use.all()
        assert tracking(frames).all()


def test_the_raw_channels_of_a_real_record_halve_the_residual_through_its_glitches(data):
    """All of it is in the first lap, so the fit has not seen what is scored."""
    sensed, without = (
        simulate(8, scenario="quiet", sensor_record=measured_sensors(data, "T0000", **one))
        for one in ({"gain_spread": 100}, {"unsensed": list(range(1, 13))})
    )
    assert np.abs(between(sensed, 6.8).sensor_readings).max() > 1000
    assert true_nm(sensed, 6.8) < 0.5 * true_nm(without, 6.8)
