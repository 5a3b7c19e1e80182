import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore import Calibration, InputError
from ftcore.calibration.knowledge import Knowledge
from ftcore.local.hardware import make_backend
from ftcore.nodes.words import calibration_from_json, calibration_to_json
from ftcore.realtime import ActuatorSpec, CameraMode
from ftcore.runtime.plugins.registry import Registry
from tests.calibration.test_calibration import write_p2vm
from tests.helpers.toy_bench import (
    MODES,
    TAPS,
    Offer,
    Toy,
    ToyWithModes,
    true_calibration,
    true_mode,
)

ODD = true_calibration(
    saturation_adu=5000,
    modes={
        "low": true_mode("low"),
        " très 50% ": CameraMode(
            1 / 303,
            exposure_s=1 / 333,
            actuator_response=[[0, 1 / 7, 2, 0], [0, 2, 0, 0]],
            dark_adu=np.arange(12).reshape(3, 4) / 7,
            excess_noise=1.1,
            saturation_adu=math.inf,
        ),
        "unmeasured": CameraMode(1e-3, calibrated=False),
    },
)


def plain(calibration):
    return calibration_to_json(calibration)


@pytest.fixture
def file_of(tmp_path):
    def save(*names, taps=TAPS, stroke=None, **modes):
        modes = {name: true_mode(name) for name in names} | modes
        true_calibration(taps, stroke=stroke, modes=modes).save(tmp_path / "c.fits")
        return tmp_path / "c.fits"

    return save


def served(toy, path):
    settings = ftcore.Settings(backend="toy", calibration=path)
    return make_backend(settings, Registry([Offer(toy=toy)])).calibration


def usable(calibration):
    return [name for name, mode in calibration.modes.items() if mode.calibrated]


def test_modes_come_back_from_a_file_to_the_bit(tmp_path):
    ODD.save(path := tmp_path / "c.fits")
    assert plain(loaded := Calibration.load(path)) == plain(ODD)
    assert list(loaded.modes) == list(ODD.modes)
    assert loaded.in_mode(" très 50% ").saturation_adu is None
    assert usable(calibration_from_json(plain(ODD))) == usable(loaded) == ["low", " très 50% "]
    assert fits.getval(path, "FORMAT") == 1


def test_a_file_with_no_modes_has_no_trace_of_them(file_of):
    assert b"MODE" not in file_of().read_bytes()


def test_a_file_that_has_lost_part_of_its_modes_is_refused(file_of):
    with fits.open(path := file_of("low", "slow"), mode="update") as hdus:
        del hdus["MODE_DARK_ADU"]
    with pytest.raises(InputError, match="damaged: it has no MODE_DARK_ADU"):
        Calibration.load(path)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_modes_arrays_stay_read_only(again):
    for mode in (again(ODD).modes["low"], again(ODD.modes["low"]), again(ODD).in_mode("low")):
        assert not mode.dark_adu.flags.writeable
        assert not mode.actuator_response.flags.writeable


def test_only_the_backends_modes_are_offered_and_it_may_start_in_any_that_are_covered(file_of):
    path = file_of("low", "slow", gone=CameraMode(5e-3, actuator_response=TAPS))
    calibration = served(ToyWithModes("slow"), path)
    assert (list(calibration.modes), usable(calibration)) == (list(MODES), ["low", "slow"])
    assert (calibration.frame_period, calibration.dark_adu[0, 0]) == (2e-3, 150)
    assert calibration.in_mode("low").adu_per_electron == 1
    assert served(Toy(), path).modes == {}


def test_a_file_comes_before_the_backend_but_raises_no_saturation_level(file_of):
    toy = ToyWithModes()
    toy.modes["slow"] = true_mode("slow", dark_adu=7, saturation_adu=900, exposure_s=1e-3)
    toy.modes["high"] = true_mode("high", read_noise=2)
    low = true_mode("low", saturation_adu=500)
    modes = served(toy, file_of(low=low, slow=true_mode("slow", saturation_adu=1e6))).modes
    assert [mode.saturation_adu for mode in modes.values()] == [500, 60_000, 900]
    assert [mode.dark_adu[0, 0] for mode in modes.values()] == [100, 300, 150]
    assert (modes["slow"].exposure_s, modes["high"].calibrated) == (1e-3, True)


def test_a_period_that_disagrees_is_refused_by_the_modes_name(file_of):
    path = file_of("low", slow=true_mode("slow", frame_period=3e-3))
    with pytest.raises(InputError, match=r"0\.003 s for mode 'slow', not 0\.002 s.*--mode slow"):
        served(ToyWithModes(), path)


@pytest.mark.parametrize("names", [(), ("low",)])
async def test_no_mode_borrows_a_files_dark_or_gain(file_of, names, caplog):
    toy, path = ToyWithModes(), file_of(*names)
    toy.modes["slow"] = CameraMode(2e-3, actuator_response=TAPS)
    async with Offer(toy=toy).tracker(calibration=path) as tracker:
        for name in ("high", "slow"):
            command = f"`ftcore calibrate --mode {name} --backend toy --overwrite {path}`"
            with pytest.raises(InputError, match=f"'{name}' is not calibrated.*{command}"):
                await tracker.set_mode(name)
    assert toy.entered == ["low"]
    assert ("taken to be for 'low'" in caplog.text) == (not names)


def test_nor_does_the_mode_that_it_starts_in(file_of):
    with pytest.raises(InputError, match="mode 'high' is not calibrated"):
        served(ToyWithModes("high"), file_of("low"))


def test_a_backend_with_no_modes_is_told_which_of_one_period_it_gets(file_of, caplog):
    assert served(Toy(), file_of("low", "high")).adu_per_electron == 1
    assert "has for 'low'" in caplog.text


def test_the_remedy_does_not_write_over_a_gravity_product(tmp_path):
    sim, path = {"hidden": True, "mode": "fast"}, write_p2vm(tmp_path / "p2vm.fits")
    period_s = Calibration.load(path).frame_period
    settings = ftcore.Settings(calibration=path, sim=sim | {"frame_period_s": period_s})
    with pytest.raises(InputError, match=f"--mode fast .*--calibration {path} modes.fits`"):
        make_backend(settings)


def test_the_backends_other_modes_follow_a_files_new_gains_and_keep_their_own_dark(file_of, caplog):
    toy = ToyWithModes(calibrated=True)
    toy.calibration = true_calibration(dark_adu=90)
    toy.modes["slow"] = CameraMode(2e-3, actuator_response=MODES["slow"][3])
    slow = served(toy, file_of("low", taps=-TAPS, low=CameraMode(1e-3))).in_mode("slow")
    assert slow.actuator_response == pytest.approx(-MODES["slow"][3])
    assert slow.dark_adu[0, 0] == 90
    assert "taps for modes 'high', 'slow' are scaled" in caplog.text


def test_a_file_whose_modes_differ_in_gain_is_used_with_a_warning(file_of, caplog):
    served(ToyWithModes(), file_of("low", slow=true_mode("slow", actuator_response=TAPS / 2)))
    assert "gains in mode 'low' are over 5% from those in mode 'slow'" in caplog.text


def test_a_change_that_none_of_a_files_modes_has_is_not_dropped_in_silence(tmp_path):
    whole = true_calibration(modes={name: true_mode(name) for name in MODES})
    dataclasses.replace(whole, actuator_response=TAPS / 2).save(path := tmp_path / "c.fits")
    assert "are not used" in Knowledge.of(ToyWithModes()).with_file(path).remarks[0]


@pytest.mark.parametrize("start", ["low", "slow"])
@pytest.mark.parametrize("stroke", [None, 1000])
def test_no_mode_reaches_beyond_the_safe_volts(file_of, start, stroke):
    slow = true_mode("slow", actuator_response=[[0.3], [7.0]])
    high = true_mode("high", actuator_response=TAPS / 3)
    toy = ToyWithModes(start)
    toy.actuator_spec = ActuatorSpec(2, max_volts=0.7, max_step_volts=0.1)
    calibration = served(toy, file_of("low", stroke=stroke, slow=slow, high=high))
    for there in map(calibration.in_mode, MODES):
        assert (there.stroke / there.actuator_response.sum(axis=1)).max() <= 0.7
