"""Images go through single precision, which must agree with the plain sums in double."""

import numpy as np
import pytest

import ftcore
from ftcore.calibration.calibration import arguments_of
from tests.helpers.scenes.open_bench import Images


@pytest.mark.parametrize(("electrons", "v2pm_error", "unit"), [(30, 0, 1), (1e7, 0.3, 1e-12)])
def test_an_images_phases_fluxes_and_noise_are_those_of_a_dense_product(
    electrons, v2pm_error, unit
):
    random, bench = np.random.default_rng(0), Images(electrons)
    facts = arguments_of(bench.true_calibration())
    facts["v2pm"] = unit * facts["v2pm"]
    facts["v2pm"][..., 4:] *= random.normal(1, v2pm_error, (2, 1024, 12))
    facts["bad_pixels"] = bad = random.random((2, 1024)) < 0.02
    calibration = ftcore.Calibration(**facts)
    controller = ftcore.Controller(calibration, ftcore.ControlSettings(law="gravity", snr_frames=1))
    p2vm = calibration.p2vm
    for _ in range(5):
        bench.in_force = bench.volts = random.uniform(-0.1, 0.1, 4)
        frame = (bench.read(0).pixels - bench.dark_adu) / bench.gain
        controller.step(np.where(bad, np.nan, frame))
        flux, real, imaginary = np.split(np.einsum("cuo,co->u", p2vm, frame), [4, 10])
        variance = np.einsum("cuo,co->u", p2vm**2, frame.clip(0) + bench.read_noise**2)
        snr = np.hypot(real, imaginary) / np.sqrt((variance[4:10] + variance[10:]) / 2)
        phase_um = np.arctan2(imaginary, real) * calibration.central_wavelength / (2 * np.pi)
        assert controller.telemetry["phase_um"] == pytest.approx(phase_um, abs=1e-5)
        assert controller.telemetry["flux"] == pytest.approx(flux, rel=1e-5)
        assert controller.telemetry["snr"] == pytest.approx(snr, rel=0.01)
    for wild in (np.nan, np.inf, 1e39, -1e16):
        frame[1, np.argmin(bad[1])] = wild
        controller.step(frame)
        assert not controller.telemetry["valid"]
