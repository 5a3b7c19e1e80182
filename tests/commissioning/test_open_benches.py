"""Benches with no shutters, with shutters that a person moves, and with only some pairs."""

import dataclasses

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore.base.baselines import across
from ftcore.commissioning.bench import MeasurementError
from ftcore.commissioning.summary import figures_of
from ftcore.local.hardware import find_backend, make_backend
from ftcore.realtime import Frame, ImageSpec
from ftcore.runtime.plugins.registry import Registry
from tests.helpers.scenes.new_bench import calibrate, hidden, tap_error
from tests.helpers.scenes.open_bench import (
    UM_PER_VOLT,
    WAVELENGTHS_UM,
    Images,
    Person,
    unshuttered,
)
from tests.helpers.toy_bench import TAPS, Offer, Toy

FEW = {"frames": 300}


def phase_error_rad(found, true):
    """The rms error of the phases that one calibration reads in another's fringes."""
    telescopes, random = true.telescopes, np.random.default_rng(0)
    angles = across(random.uniform(-3, 3, (50, telescopes)))
    fluxes = np.c_[np.ones((50, telescopes)), np.cos(angles), np.sin(angles)]
    adu = true.dark_adu + np.einsum("cov,fv->fco", true.v2pm, fluxes) * 1e5
    read = np.einsum("cuo,fco->fcu", found.p2vm, adu - found.dark_adu)[..., telescopes:]
    real, imaginary = np.split(read, 2, axis=2)
    errors = np.angle((real + 1j * imaginary) * np.exp(-1j * angles[:, None]))
    return np.sqrt(np.mean(errors[..., true.measured] ** 2))


def said(result):
    figures = figures_of(result)
    return "\n".join(figures["notes"] + figures["warnings"])


def test_xaosims_images_give_the_phases_the_detector_and_a_reversed_mirror():
    bench = Images()
    result = calibrate(bench, **FEW)
    found, true = result.calibration, bench.true_calibration()
    assert phase_error_rad(found, true) < 0.02
    # The commands that come late are left out, as outliers.
    assert tap_error(found.actuator_response, UM_PER_VOLT[:, None]) < 0.02
    assert np.median(found.dark_adu) == pytest.approx(1000, abs=1)
    assert (found.adu_per_electron, found.read_noise) == pytest.approx((2, 3), rel=0.06)
    assert not found.bad_pixels.any()
    assert "dark level: measured" in said(result)
    assert not figures_of(result)["warnings"]


def test_a_faint_image_with_no_read_noise_gives_its_gain():
    bench = Images(375)
    bench.read_noise = 0
    found = calibrate(bench, **FEW).calibration
    assert found.adu_per_electron == pytest.approx(2, rel=0.05)
    assert found.read_noise < 0.4


def test_with_no_dark_pixel_the_dark_is_called_an_estimate_unless_the_camera_states_it():
    def calibrated(**stated):
        backend = unshuttered(hidden(telescopes=3, scenario="quiet"))
        backend.camera_spec = dataclasses.replace(backend.camera_spec, **stated)
        return backend.true_calibration, calibrate(backend, **FEW)

    true, result = calibrated()
    assert phase_error_rad(result.calibration, true) < 0.05
    assert tap_error(result.calibration.actuator_response, true.actuator_response) < 0.05
    assert "is an estimate" in said(result)
    _, result = calibrated(dark_adu=true.dark_adu)
    assert (result.calibration.dark_adu == true.dark_adu).all()
    assert "is an estimate" not in said(result)
    with pytest.raises(MeasurementError, match=r"dark level is given as 9000 ADU, but the fringes"):
        calibrated(dark_adu=9000.0)


@pytest.mark.parametrize("prepare", [unshuttered, lambda backend: backend], ids=["open", "shut"])
def test_a_chain_is_found_to_combine_only_its_neighbours(prepare):
    backend = prepare(hidden(pairs="chain", scenario="quiet"))
    found, true = calibrate(backend, **FEW).calibration, backend.true_calibration
    assert found.measured.tolist() == [True, False, False, True, False, True]
    assert phase_error_rad(found, true) < 0.05
    assert tap_error(found.actuator_response, true.actuator_response) < 0.05


def test_a_beam_that_is_left_shut_is_named():
    backend = hidden(telescopes=3, scenario="quiet")
    backend.shutters[2].set(False)
    with pytest.raises(MeasurementError, match=r"actuator 3 .* lamp reaches its beam"):
        calibrate(unshuttered(backend), **FEW)


def test_channels_in_the_wrong_order_are_refused():
    with pytest.raises(MeasurementError, match="Are the wavelengths in the channels' order"):
        calibrate(Images(wavelengths=WAVELENGTHS_UM[::-1]), **FEW)


def test_a_person_at_the_shutters_is_told_of_each_slip_and_gives_every_pixels_dark():
    backend = hidden(telescopes=3, scenario="quiet", dark_spread_adu=50)
    person = Person(backend, slips={2: [3], 4: [1, 2], 5: [2], 9: [1, 2]})
    found, true = calibrate(backend, ask=person, **FEW).calibration, backend.true_calibration
    assert [one.splitlines()[0].partition(": ")[2] for one in person.heard if "\n" in one] == [
        "light still reaches the camera.",
        "both beams of 1-2 are open.",
        "the outputs of 1-3 are dark, so beam 1 is not open.",
        "the fringes have not come back on 1-3, 2-3.",
    ]
    assert found.dark_adu == pytest.approx(true.dark_adu, abs=4)
    assert phase_error_rad(found, true) < 0.05


def test_a_person_who_never_closes_the_shutters_is_not_asked_for_ever():
    backend = hidden(telescopes=2, scenario="quiet")
    person = Person(backend, slips={turn: [1, 2] for turn in range(99)})
    with pytest.raises(MeasurementError, match="after 4 tries, light still reaches the camera"):
        calibrate(backend, ask=person, **FEW)


def test_delay_lines_that_report_nothing_are_sent_to_zero_and_given_time_to_get_there():
    class Lagging(Toy):
        delay_line_range_um, line_um, asked_um = 50, 9.0, 9.0

        def write(self, volts, delay_line_um):
            self.volts, self.asked_um = volts, delay_line_um[0]

        def expose(self):
            self.line_um += (self.asked_um - self.line_um) / 100
            self.sky_um = self.line_um
            return super().expose()

    toy = Lagging()
    toy.shutters, toy.lamp, toy.switches[1] = (), None, True  # The sky's path then counts.
    result = calibrate(toy, **FEW)
    assert phase_error_rad(result.calibration, Toy(calibrated=True).calibration) < 0.02
    assert "delay lines: they report nothing" in said(result)


class Ramps(Toy):
    """Non-destructive reads of one 3 × 6 image, with the count of reads in its first pixel."""

    camera_spec, image_spec = None, ImageSpec(2, [(3, 6)], 1e-3)

    def __init__(self, reads):
        super().__init__()
        self.reads, self.image = reads, np.zeros((3, 6))

    def read(self, timeout_s):
        gained, count = self.expose(), self.number % self.reads
        self.image[:, 2:] = gained + (self.image[:, 2:] if count else 0)
        self.image[:, :2] += self.random.normal(100, 2, (3, 2))  # These see no light.
        self.image[0, 0] = count
        spoilt = 500 * self.random.random((3, 6)) * (count == 0)
        spoilt[0, 0] = 0
        return Frame([self.image + spoilt], self.number)


def ramp_settings(**more):
    channels = {"wavelengths_um": [2.0, 2.2, 2.4], "difference_reads": True, "spoilt_reads": 1}
    channels |= {"counter": "reads", "counter_pixels": [[0, 0]]}
    return ftcore.Settings(backend="ramps", channels=channels | more.pop("channels", {}), **more)


def read_by_channels(ramps, **settings):
    return find_backend(ramp_settings(**settings), Registry([Offer(ramps=ramps)]))[0]


@pytest.mark.parametrize("shutters", [True, False])
def test_frames_lost_to_resets_are_passed_over_and_masked_pixels_stay_bad(shutters, tmp_path):
    mask = np.ones((3, 6))
    mask[1, 1] = 0
    fits.writeto(tmp_path / "mask.fits", mask)
    ramps = Ramps(reads=6)  # One frame in three is lost.
    if not shutters:
        ramps.shutters, ramps.switches[1] = (), True
    result = calibrate(read_by_channels(ramps, channels={"mask": tmp_path / "mask.fits"}), **FEW)
    assert tap_error(result.calibration.actuator_response, TAPS) < 0.03
    assert np.argwhere(result.faults["masked"]).tolist() == [[0, 0], [1, 1]]
    assert result.calibration.bad_pixels[[0, 1], [0, 1]].all()


def test_a_mask_adds_to_the_bad_pixels_of_a_file(tmp_path):
    v2pm = np.pad(Toy(calibrated=True).calibration.v2pm, ((0, 0), (2, 0), (0, 0)))
    bad = np.arange(18).reshape(3, 6) == 7
    ftcore.Calibration([2.0, 2.2, 2.4], v2pm, TAPS, 1e-3, bad_pixels=bad).save(tmp_path / "c.fits")
    settings = ramp_settings(calibration=tmp_path / "c.fits")
    backend = make_backend(settings, Registry([Offer(ramps=Ramps(reads=6))]))
    assert np.argwhere(backend.calibration.bad_pixels).tolist() == [[0, 0], [1, 1]]


def test_a_detector_that_is_reset_too_often_is_told_so():
    with pytest.raises(MeasurementError, match=r"67% of the frames .* reset less often"):
        calibrate(read_by_channels(Ramps(reads=3)), **FEW)
