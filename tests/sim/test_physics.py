"""The simulator against closed forms."""

import asyncio

import numpy as np
import pytest
from scipy import signal

from ftcore.testing import record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration, retime_taps
from ftcore_sim.light.source import visibility
from tests.helpers.faulty_backend import Faulty
from tests.helpers.support import PERIOD_S, between, rms_nm, simulate

STILL = {"scenario": "quiet", "atmosphere": False}


def open_loop(seconds, **sim):
    async def run():
        async with simulated_tracker(sim=sim) as tracker:
            return await record(tracker, seconds)

    return asyncio.run(run())


def spectrum(paths_um, frames):
    hz, power = signal.welch(paths_um, 1 / PERIOD_S, "blackmanharris", frames, axis=0)
    return hz, power.mean(axis=1)


def test_the_atmosphere_follows_the_piston_spectrum():
    def relative_power(aperture_m, low_hz, high_hz):
        frames = open_loop(60, scenario="quiet", aperture_m=aperture_m, outer_scale_m=100)
        hz, power = spectrum(frames.true_disturbance_um, 8192)
        band = (hz > low_hz) & (hz < high_hz)
        theory = 0.0112 * (0.5 / (2 * np.pi)) ** 2 * 0.004 ** (-5 / 3) * hz[band] ** (-8 / 3)
        return np.mean(power[band] / (theory * np.minimum(3 / aperture_m / hz[band], 1) ** 3))

    assert relative_power(0.1, 1, 6) == pytest.approx(1, abs=0.15)
    assert relative_power(8, 3, 30) == pytest.approx(1, abs=0.15)


def test_a_vibration_line_has_its_frequency_size_and_telescope():
    line = {"frequency_hz": 48, "rms_nm": 100, "damping": 0.02, "telescopes": [2]}
    paths_um = open_loop(60, vibration=[line], **STILL).true_disturbance_um
    hz, power = spectrum(paths_um, 2048)
    assert hz[np.argmax(power)] == pytest.approx(48, abs=0.5)
    assert 1000 * paths_um.std(axis=0) == pytest.approx([0, 100, 0, 0], rel=0.08)


def test_water_and_injection_have_their_set_sizes():
    frames = open_loop(100, water_mol_per_m2=0.5, water_time_s=0.2, injection_rms=0.3, **STILL)
    assert rms_nm(np.diff(frames.water_mol_per_m2)) == pytest.approx(500, rel=0.15)
    assert np.log(frames.flux).std() == pytest.approx(0.3, rel=0.05)
    assert frames.flux.mean() == pytest.approx(open_loop(1, **STILL).flux.mean(), rel=0.02)


def test_drop_outs_take_their_share_of_the_time():
    flux = open_loop(60, dropouts_per_s=2, dropout_s=0.05, **STILL).flux
    assert (flux < 0.1 * flux.max()).mean() == pytest.approx(1 - np.exp(-0.1), rel=0.2)


@pytest.mark.parametrize("flux_e_per_s", [0, 1e5, 1e7])
async def test_a_pixels_variance_is_excess_times_signal_plus_read_noise(flux_e_per_s):
    backend, readings = Faulty(flux_e_per_s=flux_e_per_s, atmosphere=False), []
    backend.spoil = lambda pixels: readings.append(pixels.copy())
    async with backend.tracker() as tracker:
        await tracker.sleep(3)
    electrons = (np.array(readings) - 1000) / 26.4
    assert np.array_equal(readings, np.round(readings))
    assert electrons.sum(axis=1).mean() == pytest.approx(4 * flux_e_per_s * 0.85e-3, 0.01, 0.5)
    expected = 1.47 * electrons.mean() + 0.57**2
    assert electrons.var(axis=0).mean() == pytest.approx(expected, rel=0.02)


def test_a_star_too_bright_for_the_detector_saturates_it():
    assert not open_loop(0.1, snr=300).valid.any()


def test_ten_million_electrons_a_second_give_the_papers_snr(data):
    for combiner in ({}, {"p2vm": data / "gravity/p2vm_2024-12-14.fits"}):
        assert 38 < simulate(2, flux_e_per_s=1e7, **STILL, **combiner).snr[100:].mean() < 52


def test_the_envelope_and_motion_cost_contrast_as_sincs():
    one_channel = {"wavelengths_um": [2.2], "snr": 200, "adu_per_electron": 0.1, **STILL}
    centred = open_loop(0.2, **one_channel).snr[:, 0].mean()
    far = open_loop(0.2, offset_um=[30, 0, 0, 0], **one_channel).snr[:, 0].mean()
    assert far / centred == pytest.approx(np.sinc(30 * 0.085 / 2.2**2), rel=0.01)
    line = {"frequency_hz": 100, "rms_nm": 800, "telescopes": [1]}
    frames = open_loop(5, vibration=[line], **one_channel)
    blur = np.abs(np.sinc(np.diff(frames.true_path_um[:, 0]) * 0.85 / 1.1 / 2.2))
    assert frames.snr[:, 0].mean() / centred == pytest.approx(blur.mean(), rel=0.02)
    assert blur.mean() < 0.97


def test_a_soft_channel_fades_as_the_transform_of_its_passband():
    sky = {"wavelengths_um": [2.2], "snr": 200, "adu_per_electron": 0.1, **STILL}
    centred, far = (
        open_loop(0.2, channel_shape="gaussian", offset_um=[um, 0, 0, 0], **sky).snr[:, 0].mean()
        for um in (0, 30)
    )
    widths = np.linspace(-3, 3, 601)
    passband = 0.5 ** ((2 * widths) ** 2)
    fringes = np.cos(2 * np.pi * 30 * widths * 0.085 / 2.2**2)
    assert far / centred == pytest.approx(passband @ fringes / passband.sum(), rel=0.01)


def test_a_halo_adds_light_but_no_fringes():
    sky = {"flux_e_per_s": 1e7, **STILL}
    point, haloed = (open_loop(0.2, compact_share=share, **sky) for share in (1, 0.25))
    assert haloed.flux.mean() == pytest.approx(point.flux.mean(), rel=0.01)
    assert haloed.snr.mean() == pytest.approx(point.snr.mean() / 4, rel=0.03)


def test_a_disc_has_its_first_null_where_it_should():
    diameter_mas = np.degrees(1.21967 * 2.2e-6 / 100) * 3.6e6
    settings = SimSettings(
        telescopes=2,
        wavelengths_um=[2.2],
        stations_m=[(0, 0), (60, 80)],
        star_diameter_mas=diameter_mas,
    )
    assert visibility(settings, build_calibration(settings)) == pytest.approx(0, abs=1e-5)


def test_a_pure_delay_at_a_third_of_the_rate_is_a_third_of_a_frame():
    taps = retime_taps(np.array([[0.0, 6.0]]), 1.1e-3, 3.3e-3)
    assert taps[0] == pytest.approx([4, 2])


@pytest.mark.parametrize(
    ("scenario", "snr", "low", "high"), [("ut", 45, 124, 158), ("at", 8, 71, 93)]
)
def test_the_presets_give_the_papers_two_nights(scenario, snr, low, high):
    frames = between(simulate(30, "gravity", scenario=scenario), 7)
    assert frames.snr.mean() == pytest.approx(snr, rel=0.05)
    assert low < rms_nm(frames.residual_um) < high


def test_a_seed_fixes_every_bit_and_the_sky_does_not_depend_on_the_law():
    first, again, other = (simulate(3, seed=seed) for seed in (5, 5, 6))
    assert np.array_equal(first.volts, again.volts)
    assert not np.array_equal(first.volts, other.volts)
    integrator = simulate(3, "integrator", seed=5)
    assert integrator.true_disturbance_um == pytest.approx(first.true_disturbance_um, abs=1e-12)
