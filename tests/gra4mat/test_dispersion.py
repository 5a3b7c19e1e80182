"""The corrector alone, against air that is computed another way."""

from types import SimpleNamespace

import numpy as np
import pytest

from ftcore.air import DRY_AIR_MOL_PER_M3, path_per_column
from ftcore_gra4mat import Gra4matSettings
from ftcore_gra4mat.dispersion import DispersionCorrector
from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration

CALIBRATION = build_calibration(SimSettings())
WAVELENGTHS = CALIBRATION.wavelengths
FRINGE_UM = CALIBRATION.central_wavelength
SCIENCE_UM = 10.5
FIRST = np.array([1.0, 0, 0, 0])
FIRST_LESS_MEAN = FIRST - 0.25
BASELINES_OF_FIRST = np.array([1.0, 1, 1, 0, 0, 0])

# What a metre of air adds to the science path while the tracker holds its own mean phase.
_AIR_UM = DRY_AIR_MOL_PER_M3 * path_per_column("dry_air", [SCIENCE_UM, *WAVELENGTHS])
DRIFT_UM_PER_M = _AIR_UM[0] - np.average(_AIR_UM[1:], weights=1 / WAVELENGTHS)
DELAY_UM_PER_M = np.polyfit(1 / WAVELENGTHS, _AIR_UM[1:] / WAVELENGTHS, 1)[0] - (
    _AIR_UM[0] - DRIFT_UM_PER_M
)


def corrector(**settings):
    """Return a function from the air and the status to the request."""
    made = DispersionCorrector(Gra4matSettings(wavelength_um=SCIENCE_UM, **settings), CALIBRATION)

    def update(air_m=0.0, delay_um=0.0, time_s=0.0, exposing=False, hold=False, snr=45.0):
        status = SimpleNamespace(
            mobility=not exposing,
            hold=hold,
            time_s=time_s,
            frame=round(1000 * time_s),
            snr=np.full(6, snr),
            dispersion_um=delay_um * BASELINES_OF_FIRST,
        )
        return made.update(status, 100 + air_m * FIRST)

    return update


def test_the_curvature_is_that_of_edlens_dry_air():
    squared = WAVELENGTHS**-2
    standard = 8342.13 + 2_406_030 / (130 - squared) + 15_997 / (38.9 - squared)
    refractivity = 1e-8 * standard * (75_000 / 101_325) * (288.15 / 290.65)
    phase_rad = 2 * np.pi * 80e6 * refractivity / WAVELENGTHS
    expected = np.polyfit(1 - FRINGE_UM / WAVELENGTHS, phase_rad, 2)[0]
    assert corrector()(80).curvature == pytest.approx(expected * FIRST_LESS_MEAN, rel=0.1)


def test_the_curvature_leaves_the_phase_straight_as_the_air_changes():
    def bend(phase_rad):
        line = np.polyval(np.polyfit(1 / WAVELENGTHS, phase_rad, 1), 1 / WAVELENGTHS)
        return np.std(phase_rad - line)

    update = corrector()
    for air_m in (80, -30):
        phase_rad = 2 * np.pi * air_m * _AIR_UM[1:] / WAVELENGTHS
        first, second = update(air_m).curvature[:2]
        taken_rad = (first - second) * (1 - FRINGE_UM / WAVELENGTHS) ** 2
        assert bend(phase_rad - taken_rad) < 0.06 * bend(phase_rad)


@pytest.mark.parametrize("sign", [1, -1])
def test_dry_airs_drift_is_cancelled_and_zeroed_only_between_exposures(sign):
    update = corrector(correct_water=False, max_correction_um=4)
    steps = [  # The first telescope's drift in µm, whether it is exposing, and what is cancelled.
        (0.0, True, 0.0),
        (1.9, False, 1.9),
        (2.1, True, 2.1),
        (2.1, False, 0.0),
        (3.1, False, 1.0),
        (6.6, True, 4.0),
        (6.6, False, 0.0),
        (6.1, False, -0.5),
    ]
    for drift_um, exposing, cancelled_um in steps:
        air_m = 50 + sign * drift_um / (0.75 * DRIFT_UM_PER_M)
        offset_um = update(air_m, exposing=exposing).offset
        assert offset_um[0] == pytest.approx(-sign * cancelled_um, abs=1e-6), drift_um
        if cancelled_um < 4:
            assert offset_um[1:] == pytest.approx([-offset_um[0] / 3] * 3, abs=1e-6)


def test_the_dry_airs_own_group_delay_is_not_called_water():
    dry, wet = corrector(correct_water=False), corrector(water_ratio=-2, water_smoothing_s=0.1)
    for second, air_m in enumerate((40, 41, 42)):
        expected_um = dry(air_m).offset + 2 * 0.2 * FIRST_LESS_MEAN
        offset_um = wet(air_m, air_m * DELAY_UM_PER_M + 0.2, second).offset
        assert offset_um == pytest.approx(expected_um, abs=1e-6)


@pytest.mark.parametrize(
    ("then", "followed_um"),
    [
        ({"delay_um": 0.2}, 0.2),
        ({"delay_um": 0.2 + FRINGE_UM}, 0.2),
        ({"delay_um": 0.9}, 0.3),
        ({"delay_um": 0.2, "hold": True}, 0),
        ({"delay_um": np.nan}, 0),
    ],
    ids=["a step", "on another fringe", "too fast for water", "in a hold", "not measured"],
)
def test_water_is_followed_with_its_time_constant(then, followed_um):
    update = corrector(water_ratio=-2, water_smoothing_s=0.5)
    update(time_s=3)
    expected_um = 2 * followed_um * (1 - np.exp(-1)) * FIRST_LESS_MEAN
    assert update(time_s=3.5, **then).offset == pytest.approx(expected_um, abs=1e-9)


def followed_um(water_um, noise_um, start_s=0.0, snr=45.0, step_s=0.01):
    """What is made of the first telescope's water, under noise that lasts for five samples."""
    update, random = corrector(water_ratio=-1), np.random.default_rng(1)
    noise = np.convolve(random.normal(size=len(water_um) + 4), np.ones(5) / 5**0.5, "valid")
    offsets_um = [
        update(delay_um=delay_um, time_s=start_s + step * step_s, snr=snr).offset
        for step, delay_um in enumerate(water_um + noise_um * noise)
    ]
    return np.array(offsets_um) @ [1, -1, 0, 0]


@pytest.mark.parametrize(("start_s", "step_s"), [(0, 0.01), (3600, 0.01), (0, 0.5)])
def test_noise_alone_is_not_corrected_however_late_or_seldom_it_is_seen(start_s, step_s):
    assert not followed_um(np.zeros(400), 0.2, start_s, snr=2.5, step_s=step_s).any()


@pytest.mark.parametrize(("noise_um", "snr", "left_um"), [(0.01, 45, 0.012), (0.2, 2.5, 0.2)])
def test_water_is_followed_past_half_a_fringe_as_closely_as_its_noise_allows(
    noise_um, snr, left_um
):
    water_um = 1.5 * np.sin(np.arange(800) / 400)
    assert np.std((followed_um(water_um, noise_um, snr=snr) - water_um)[300:]) < left_um


def test_a_rough_start_on_a_faint_star_is_not_taken_for_a_fringe_of_water():
    start_um = np.r_[np.linspace(-0.6 * FRINGE_UM, 0, 30), np.zeros(270)]
    assert not followed_um(start_um, 0.1, snr=2.5).any()
