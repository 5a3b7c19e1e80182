import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftcore
from tests.helpers.scenes.plant import Plant, calibration, shaking
from tests.helpers.support import rms_nm

every_law = pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])


def test_nothing_moves_until_start_and_stop_parks():
    plant = Plant()
    plant.controller.stop()
    plant.disturbance_um = np.array([9.0, 0, 0, 0])
    plant.run(50)
    assert plant.controller.state == "idle"
    assert not plant.volts.any()
    plant.controller.start()
    assert np.abs(plant.run(300)[-1]).max() < 0.05
    plant.controller.stop()
    plant.run(6)
    assert not plant.volts.any()


@every_law
@pytest.mark.parametrize("setpoint_um", [[0.5, 0, 0, 0], [7, -6, 0.3, 0]])
def test_the_loop_holds_the_setpoint_with_full_snr(law, setpoint_um):
    plant = Plant(law=law)
    plant.run(200)
    snr = plant.controller.telemetry["snr"]
    plant.controller.setpoint = setpoint_um
    held_um = plant.run(400)[100:].mean(axis=0)
    wanted_um = np.take(setpoint_um, plant.first) - np.take(setpoint_um, plant.second)
    assert held_um == pytest.approx(wanted_um, abs=0.005)
    assert plant.controller.telemetry["snr"] == pytest.approx(snr, rel=0.1)


def test_modulation_steps_through_its_rows():
    plant = Plant(modulation_um=[[0, 0, 0, 0], [0.55, 0, 0, 0]], modulation_frames=20)
    cycle_um = plant.run(400)[200:, 0].reshape(-1, 40).mean(axis=0)
    assert cycle_um[8:20] == pytest.approx(0, abs=0.02)
    assert cycle_um[28:] == pytest.approx(0.55, abs=0.02)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_an_invalid_frame_is_a_prediction_only_step(bad):
    spoilt, held = Plant(law="gravity"), Plant(law="gravity")
    for plant in (spoilt, held):
        plant.run(200, shaking(200))
    frame = spoilt.frame()
    frame[2, 5] = bad
    held.controller.hold = True
    assert np.array_equal(spoilt.controller.step(frame), held.controller.step(held.frame()))
    assert spoilt.controller.state == "tracking"


@every_law
def test_missed_frames_repeat_the_command_and_keep_the_lock(law):
    plant = Plant(law=law)
    paths_um = shaking(1000)
    for start in range(0, 1000, 50):
        plant.run(48, paths_um[start:])
        for _ in range(2):
            assert np.array_equal(plant.apply(plant.controller.step(None)), plant.volts[:, 1])
    assert plant.controller.state == "tracking"
    assert np.abs(plant.opd_um).max() < 0.7


@every_law
@given(seed=st.integers(0, 2**32), exponent=st.integers(-3, 14))
def test_no_frames_drive_a_command_past_the_stroke_or_the_slew(law, seed, exponent):
    plant = Plant(calibration(stroke=3.0), law=law, command_slew_um=1.0, search_delay_s=0)
    rng = np.random.default_rng(seed)
    um_per_volt = plant.calibration.actuator_response.sum(axis=1)
    commands_um = [np.zeros(4)]
    for _ in range(120):
        plant.disturbance_um = plant.disturbance_um + rng.normal(0, 0.3, 4)
        garbage = rng.normal(0, 10.0**exponent, (6, 24)) * (rng.random() < 0.3)
        commands_um.append(
            plant.apply(plant.controller.step(plant.frame() + garbage)) * um_per_volt
        )
    assert np.abs(commands_um).max() <= 3.0 + 1e-9
    assert np.abs(np.diff(commands_um, axis=0)).max() <= 1.0 + 1e-9


@every_law
def test_a_spell_beyond_the_stroke_winds_nothing_up(law):
    plant = Plant(calibration(stroke=5.0), law=law)
    ramp_um = np.r_[np.linspace(0, 13, 600), np.full(800, 13), np.linspace(13, 5, 300)]
    paths_um = np.outer(ramp_um, [1, 0, 0, 0])
    plant.run(1400, paths_um)
    assert plant.controller.telemetry["saturated"] or law == "integrator"
    assert plant.controller.state != "tracking" or law == "integrator"
    plant.run(300, paths_um[1400:])
    assert np.abs(plant.run(200)[-1]).max() < 0.05


@every_law
@pytest.mark.parametrize(
    "described",
    [
        {"telescopes": 2},
        {"telescopes": 3, "taps": [[-6.0]]},
        {"telescopes": 7, "wavelengths": np.linspace(1.5, 1.8, 11)},
        {"wavelengths": [2.2]},
        {"wavelengths": [3.5, 3.9], "taps": [[0, 0, 1, 2, 2, 1, 0, 0.1]]},
    ],
    ids=["two", "three-one-tap", "seven-h-band", "one-channel", "l-band-slow"],
)
def test_any_geometry_tracks_from_its_calibration_alone(law, described):
    plant = Plant(calibration(**described), law=law)
    paths_um = 0.3 * shaking(1500, plant.calibration.telescopes) + np.outer(
        np.linspace(0, 1, 1500), np.arange(plant.calibration.telescopes)
    )
    plant.run(1100, paths_um)
    assert plant.controller.refit() == (law != "integrator")
    assert rms_nm(plant.run(400, paths_um[1100:])) < 130
    assert plant.controller.state == "tracking"


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_frames_with_no_noise_and_no_disturbance_survive_a_refit(law):
    plant = Plant(noisy=False, law=law)
    plant.run(1200)
    plant.controller.refit()
    plant.run(100)
    plant.disturbance_um = np.array([0.3, 0, 0, 0])
    assert np.abs(plant.run(1500)[-1]).max() < 0.05


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("setpoint", [0, 0, 0], r"shape \(3,\), but must be \(4 telescopes\)"),
        ("setpoint", [np.nan, 0, 0, 0], "NaN"),
        ("setpoint", [11, 0, 0, 0], "beyond the limit of ±10"),
        ("setpoint", "1, 0, 0, 0", "real numbers"),
        ("mobility", "no", "True or False"),
    ],
)
def test_a_bad_order_is_refused_and_changes_nothing(name, value, message):
    controller = Plant().controller
    before = getattr(controller, name)
    with pytest.raises(ftcore.InputError, match=message):
        setattr(controller, name, value)
    assert np.array_equal(getattr(controller, name), before)


def test_a_frame_of_the_wrong_shape_is_refused():
    with pytest.raises(ftcore.InputError, match=r"shape \(24, 6\).*\(6, 24\)"):
        Plant().controller.step(np.zeros((24, 6)))


@pytest.mark.parametrize("form", [np.asfortranarray, np.ndarray.tolist, np.int32, np.float32])
def test_a_frame_may_come_in_any_layout(form):
    plant = Plant()
    plant.disturbance_um = np.array([0.3, 0, 0, 0])
    frame = plant.frame().round()
    assert np.array_equal(Plant().controller.step(form(frame)), plant.controller.step(frame))
