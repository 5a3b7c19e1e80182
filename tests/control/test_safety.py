import numpy as np
import pytest

from ftcore.events import FellBack, Recovered
from ftcore_sim.bench.instrument import build_calibration
from ftcore_sim.settings import SimSettings
from tests.helpers.scenes.gusts import coude_sky, gusty_sky
from tests.helpers.scenes.missed_frames import missing_frames
from tests.helpers.scenes.plant import Plant, calibration, shaking
from tests.helpers.support import (
    between,
    measured_sky,
    measured_taps,
    rms_nm,
    simulate,
    tracking,
    true_nm,
)

TAPS = build_calibration(SimSettings()).actuator_response
SKY = {"scenario": "at", "snr": 45}


@pytest.mark.parametrize("frames_late", [1, 2])
def test_unknown_latency_is_caught_named_and_allowed_for(frames_late):
    late = np.pad(TAPS, ((0, 0), (frames_late, 0))).tolist()
    events = []
    frames = simulate(16, real_actuator_response=late, events_to=events, **SKY)
    kinds = [type(event) for event in events if isinstance(event, FellBack | Recovered)]
    recovery = [event for event in events if isinstance(event, Recovered)][-1]
    assert kinds[:2] == [FellBack, Recovered]
    assert recovery.extra_latency_frames == pytest.approx([frames_late] * 4, abs=0.2)
    assert "latency" in recovery.message
    assert true_nm(frames, 10) < 1.15 * true_nm(simulate(16, actuator_response=late, **SKY), 10)


def test_the_piezos_of_february_2022_under_the_calibration_of_2024(data):
    events = []
    real = measured_taps(data)["2022-02-28"]
    frames = simulate(15, real_actuator_response=real, events_to=events, **measured_sky(data))
    recovery = [event for event in events if isinstance(event, Recovered)][-1]
    assert recovery.extra_latency_frames == pytest.approx([1] * 4, abs=0.2)
    assert tracking(between(frames, 8)).all()
    assert true_nm(frames, 10) < 40


@pytest.mark.parametrize("gain", [0.85, 1.15])
def test_a_gain_error_costs_little_and_raises_no_alarm(gain):
    frames = simulate(12, real_actuator_gain=gain)
    assert not frames.fallen_back.any()
    assert true_nm(frames, 7) < 1.1 * true_nm(simulate(12), 7)


def test_a_burst_of_vibration_is_not_blamed_on_the_actuators():
    plant = Plant()
    paths_um = shaking(9000)
    paths_um[3000:] += 0.25 * np.sin(np.outer(np.arange(6000), [1.0, 1.3, 0.8, 1.1]))
    fell = False
    for start in range(0, 9000, 500):
        seen_um = plant.run(500, paths_um[start:])
        fell |= plant.controller.telemetry["fallen_back"]
        plant.controller.refit()
    assert fell
    assert not plant.controller.telemetry["fallen_back"]
    assert plant.controller._core.model.actuator_gain == pytest.approx(1)
    assert rms_nm(seen_um) < 60


def test_a_sky_that_raises_the_alarm_is_told_from_the_loop_by_a_trial():
    plant = Plant()
    paths_um = shaking(3000)
    paths_um[1000:, 0] += np.random.default_rng(0).normal(0, 0.15, 2000)
    plant.run(3000, paths_um)
    watchdog = plant.controller._core.watchdog
    assert 1 <= watchdog.trials <= 6
    assert watchdog.episode == 0


@pytest.mark.parametrize("snr", [45, 8])
def test_a_frequency_that_no_fit_has_seen_is_followed(tmp_path, snr):
    sky = gusty_sky(tmp_path, "knock", 7) | {"snr": snr}
    frames = simulate(7, **sky)
    assert not frames.fallen_back.any()
    assert true_nm(frames, 1) < 0.85 * true_nm(simulate(7, "gravity", **sky), 1)


@pytest.mark.parametrize("snr", [45, 8])
def test_the_first_burst_on_the_coude_mirrors_is_followed(data, snr):
    sky = coude_sky(data) | {"snr": snr}
    frames = simulate(11, **sky)
    assert not frames.fallen_back.any()
    assert true_nm(frames, 2) < 0.9 * true_nm(simulate(11, "gravity", **sky), 2)


def test_stalls_raise_no_alarm_and_start_no_runaway():
    adaptive, gravity = (missing_frames(8, 0.1, law, 5) for law in ("adaptive", "gravity"))
    assert not adaptive.fallen_back.any()
    assert np.abs(adaptive.residual_um[1500:]).max() < 6
    assert rms_nm(adaptive.residual_um[1500:]) < 0.85 * rms_nm(gravity.residual_um[1500:])


def test_one_late_actuator_is_named_amid_gusts(tmp_path):
    late = np.pad(TAPS, ((0, 0), (0, 2)))
    late[2] = np.roll(late[2], 2)
    events, sky = [], gusty_sky(tmp_path, "swell", 6)
    frames = simulate(6, real_actuator_response=late.tolist(), events_to=events, **sky)
    (recovery,) = (event for event in events if isinstance(event, Recovered))
    assert recovery.extra_latency_frames == pytest.approx([0, 0, 2, 0], abs=0.2)
    assert true_nm(frames, 4) < 100


def test_latency_is_caught_amid_stalls():
    late = np.pad(TAPS, ((0, 0), (1, 0))).tolist()
    run = missing_frames(6, 0.1, burst_frames=5, real_actuator_response=late, **SKY)
    assert run.fallen_back[:1000].any()
    assert not run.fallen_back[3500:].any()
    assert rms_nm(run.residual_um[3500:]) < 120


def test_a_faint_baseline_on_a_shaking_sky_is_not_taken_for_a_wrong_calibration():
    for seed in range(100, 112):
        frames = simulate(5, telescopes=2, snr=2, seed=seed, control={"fit_period_s": 1e3})
        assert not frames.fallen_back.any()


def test_a_bare_controller_recovers_through_refit():
    plant = Plant(calibration())
    plant.calibration = calibration(
        taps=np.pad(plant.calibration.actuator_response, ((0, 0), (1, 0)))
    )
    plant.volts = np.zeros((4, 4))
    paths_um = shaking(8000)
    for start in range(0, 8000, 1000):
        seen_um = plant.run(1000, paths_um[start:])
        plant.controller.refit()
    assert rms_nm(seen_um) < 50
