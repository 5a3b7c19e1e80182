import re

import numpy as np
import pytest

import ftcore
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.bench import MeasurementError, StoppedError
from ftcore.commissioning.plan import MODE_STEPS
from ftcore.commissioning.procedure import Procedure
from ftcore.local.hardware import find_backend
from ftcore.nodes.words import calibration_to_json
from ftcore.realtime import CameraMode, Switch
from ftcore.runtime.plugins.registry import Registry
from ftcore.testing import check_backend
from tests.helpers.scenes.new_bench import (
    SLEW_UM,
    calibrate,
    calibrate_modes,
    residuals_nm,
    tap_error,
)
from tests.helpers.toy_bench import (
    MODES,
    TAPS,
    Offer,
    Toy,
    ToyWithModes,
    fails,
    true_calibration,
    true_mode,
)
from tests.realtime.test_devices import Piezos

GONE = CameraMode(5e-3, actuator_response=TAPS, dark_adu=1)  # which the toy does not offer


@pytest.fixture
def path(tmp_path):
    modes = {"low": true_mode("low"), "slow": true_mode("slow"), "gone": GONE}
    true_calibration(stroke=7, saturation_adu=60_000, modes=modes).save(tmp_path / "c.fits")
    return tmp_path / "c.fits"


def add(toy, path, mode, steps=MODE_STEPS, **options):
    return calibrate(toy, path, mode=mode, steps=steps, frames=300, **options).filing


def test_added_modes_track_as_well_as_the_true_ones(tmp_path):
    sim, modes = {"scenario": "at", "telescopes": 3, "seed": 1}, ("slow", "fast")
    calibrate_modes(path := tmp_path / "c.fits", modes, 300, **sim)
    measured, true = (residuals_nm(modes, 3, 1, file, **sim) for file in (path, None))
    assert measured == pytest.approx(true, rel=0.1)


def test_a_mode_is_measured_and_nothing_else_in_the_file_changes(path):
    filed, warnings = add(toy := ToyWithModes(), path, "high")
    high = filed.in_mode("high")
    assert high.dark_adu == pytest.approx(300, abs=2)
    assert (high.adu_per_electron, high.read_noise) == pytest.approx((4, 2), rel=0.1)
    assert tap_error(high.actuator_response, TAPS) < 0.02
    after = calibration_to_json(filed)
    del after["modes"]["high"]
    assert after == calibration_to_json(ftcore.Calibration.load(path))
    assert (toy.entered, warnings) == (["low", "high", "low"], [])


def test_a_file_from_before_modes_has_its_own_named_when_one_is_added(tmp_path):
    true_calibration().save(path := tmp_path / "c.fits")
    filed, _ = add(toy := ToyWithModes("slow"), path, "slow")
    assert (list(filed.modes), filed.frame_period, toy.entered) == (["low", "slow"], 1e-3, ["slow"])
    assert (filed.in_mode("low").dark_adu == 100).all()
    assert tap_error(filed.in_mode("slow").actuator_response, MODES["slow"][3]) < 0.02


def test_a_mode_whose_period_has_changed_can_be_measured_again(path):
    toy = ToyWithModes()
    toy.modes["slow"] = CameraMode(3e-3)
    assert add(toy, path, "slow").calibration.in_mode("slow").frame_period == 3e-3


def test_new_gains_reach_the_other_modes_or_are_warned_of(path):
    filed, (warning,) = add(ToyWithModes(strength=0.8), path, "slow", ("taps",))
    assert "gains in mode 'slow' are over 5% from those in modes 'low', 'gone'" in warning
    assert (filed.in_mode("low").actuator_response == TAPS).all()
    filed, (warning,) = add(ToyWithModes(strength=0.8), path, None, ("taps",))
    assert "taps of modes 'slow', 'gone' are scaled" in warning
    for name in ("low", "slow"):
        assert tap_error(filed.in_mode(name).actuator_response, 0.8 * MODES[name][3]) < 0.02


def test_a_new_latency_is_warned_of_even_by_a_backend_with_no_modes(path):
    filed, (warning,) = add(Toy(taps=np.pad(TAPS, ((0, 0), (1, 0)))), path, None, ("taps",))
    assert re.match(r"the latency has changed by \+(1\.0|0\.9).*modes 'slow', 'gone'", warning)
    assert (filed.in_mode("low").actuator_response == filed.actuator_response).all()
    assert list(filed.modes) == ["low", "slow", "gone"]


def test_a_whole_new_calibration_keeps_the_other_modes(path):
    filed, warnings = add(ToyWithModes("high"), path, None, ("dark", "p2vm", "taps"))
    before, after = (calibration_to_json(one) for one in (ftcore.Calibration.load(path), filed))
    assert after["modes"].pop("high")["dark_adu"] == after["dark_adu"]
    assert (after["modes"], warnings) == (before["modes"], [])


def test_a_pixel_that_is_bad_in_one_mode_is_left_out_of_all_with_a_warning(path):
    toy = ToyWithModes()
    toy.expose = lambda: np.where(np.arange(12).reshape(3, 4) == 5, np.nan, Toy.expose(toy))
    filed, (warning,) = add(toy, path, "slow", ("dark",))
    assert (filed.bad_pixels.sum(), "newly bad pixels (1)" in warning) == (1, True)


@pytest.mark.parametrize(
    ("make", "has_file", "mode", "steps", "message"),
    [
        (Toy, True, "slow", MODE_STEPS, "has no camera modes"),
        (ToyWithModes, True, "slwo", MODE_STEPS, "Did you mean 'slow'"),
        (ToyWithModes, False, "slow", MODE_STEPS, "nothing is known of the P2VM"),
        (ToyWithModes, True, "high", ("taps",), "dark level in mode 'high'"),
        (ToyWithModes, True, "high", ("dark", "taps"), "gain in mode 'high'. Add --step gain"),
        (ToyWithModes, True, "high", ("dark", "gain"), "taps in mode 'high'"),
    ],
)
def test_a_mode_that_cannot_be_added_is_refused_first(path, make, has_file, mode, steps, message):
    toy = make()
    with pytest.raises(ftcore.InputError, match=message):
        add(toy, path if has_file else None, mode, steps)
    assert toy.connected == 0


@pytest.mark.parametrize(
    ("cause", "kind"),
    [
        ("stop", StoppedError),
        ("interrupt", KeyboardInterrupt),
        ("camera", ftcore.BackendError),
        ("no light", MeasurementError),
        ("half-way", ftcore.BackendError),
    ],
)
def test_however_it_ends_the_camera_is_left_in_the_mode_that_it_was_found_in(path, cause, kind):
    def should_stop():
        if cause == "interrupt":
            raise KeyboardInterrupt
        return cause == "stop"

    def set_mode(name):
        ToyWithModes.set_mode(toy, name)
        if cause == "half-way" and name == "high":
            raise OSError("E78")

    toy = ToyWithModes()
    toy.set_mode = set_mode
    if cause == "camera":
        toy.read = fails("link down")
    if cause == "no light":
        toy.shutters[1] = Switch(bool, bool)
    with pytest.raises(kind):
        add(toy, path, "high", should_stop=should_stop)
    assert (toy.entered, toy.closed) == (["low", "high", "low"], 1)


def test_a_camera_that_will_not_go_back_is_named(path):
    toy = ToyWithModes()
    toy.set_mode = fails("E9")
    with pytest.raises(ftcore.BackendError, match=r"enter mode 'high'.*put back in mode 'low'.*E9"):
        add(toy, path, "high")


async def test_a_camera_with_other_actuators_gets_its_modes_measured_with_them(tmp_path):
    camera = ToyWithModes()
    camera.modes["slow"] = true_mode("slow", actuator_response=-TAPS, read_noise=2)
    camera.switches[1], offer = True, Offer(camera=camera, piezos=Piezos(camera))
    true_calibration(modes={"low": true_mode("low")}).save(path := tmp_path / "c.fits")
    settings = ftcore.Settings(backend="camera", actuators="piezos", calibration=path)
    pair, known = find_backend(settings, Registry([offer]))
    assert not known.camera_modes()["slow"].calibrated
    result = Procedure(pair, known, SLEW_UM, ("taps",), 300, mode="slow").run()
    result.filing.calibration.save(path, overwrite=True)
    async with offer.tracker(calibration=path) as tracker:
        with pytest.raises(ftcore.InputError, match="--backend camera --actuators piezos"):
            await tracker.set_mode("high")
        await tracker.set_mode("slow")
        await tracker.start()
        await tracker.wait_for_lock(2)
        await tracker.sleep(0.3)
        assert 2 * np.subtract(*camera.volts) == pytest.approx(-0.3, abs=0.03)
    camera.set_mode("low")
    assert "modes" in check_backend(tracker.backend)


def test_actuators_with_taps_of_their_own_lend_them_to_the_modes_of_that_period():
    known = Knowledge.of(ToyWithModes("slow")).with_actuators(Knowledge.of(Toy(calibrated=True)))
    assert [known.in_mode(name).um_per_volt is None for name in MODES] == [False, False, True]
