import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftcore
from tests.helpers.scenes.plant import WAVELENGTHS, Plant, calibration, textbook_abcd


def seen_without_moving(plant, frames):
    for _ in range(frames):
        plant.controller.step(plant.frame())
    return plant.controller.telemetry


@given(st.lists(st.floats(-0.5, 0.5), min_size=4, max_size=4))
def test_the_phase_delay_is_the_path_difference(paths_um):
    plant = Plant(noisy=False)
    plant.disturbance_um = np.array(paths_um)
    assert seen_without_moving(plant, 1)["phase_um"] == pytest.approx(plant.opd_um, abs=1e-3)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [2, 0, 5, 1, 4, 3]])
def test_the_group_delay_is_the_path_difference_for_uneven_channels_in_any_order(order):
    plant = Plant(calibration(wavelengths=WAVELENGTHS[order]), noisy=False, law="gravity")
    plant.disturbance_um = np.array([0.9, 0.0, -0.1, 0.3])
    group_delay_um = seen_without_moving(plant, 9)["group_delay_um"]
    assert group_delay_um == pytest.approx(plant.opd_um, abs=2e-3)


def test_the_snr_follows_photon_and_read_noise():
    plant = Plant(calibration(read_noise=3.0), noisy=False)
    # Each part of Γ is a difference of two pixels over 4, and they average twice the flux.
    variance = 2 * (1.47 * 2 * 125 + 3.0**2) / 16
    expected = 6 * 125 / np.sqrt(6 * variance)
    assert seen_without_moving(plant, 3)["snr"] == pytest.approx(expected)


def test_the_snr_predicts_the_scatter_of_the_phase():
    plant = Plant()
    plant.controller.stop()
    rows = np.array([seen_without_moving(plant, 1) for _ in range(2000)])
    predicted_um = plant.calibration.central_wavelength / (2 * np.pi * rows["snr"].mean())
    assert rows["phase_um"].std() == pytest.approx(predicted_um, rel=0.03)


def test_with_no_fringes_the_papers_snr_averages_one_and_a_quarter():
    plant = Plant(law="gravity")
    plant.visibility[:] = 0
    snr = np.mean([seen_without_moving(plant, 1)["snr"] for _ in range(1000)])
    assert snr == pytest.approx(np.sqrt(np.pi / 2), rel=0.02)


def test_telling_the_curvature_restores_the_phase_and_the_snr():
    plant = Plant(noisy=False)
    clean = seen_without_moving(plant, 3)
    plant.curvature_rad[1] = 200
    curved = seen_without_moving(plant, 3)
    plant.controller.curvature = plant.curvature_rad
    corrected = seen_without_moving(plant, 3)
    assert curved["snr"][0] < 0.85 * clean["snr"][0]
    assert corrected["snr"] == pytest.approx(clean["snr"], rel=1e-6)
    assert corrected["phase_um"] == pytest.approx(0, abs=1e-9)


def test_each_polarisation_has_its_own_p2vm():
    rng = np.random.default_rng(0)
    halves = [textbook_abcd(4) * rng.uniform(0.5, 1.5, (24, 1)) for _ in range(2)]
    split = ftcore.Calibration(
        [2.2], [np.vstack(halves)], np.ones((4, 1)), polarisation=[0] * 24 + [1] * 24
    )
    fluxes = rng.uniform(0, 1, (2, 16))  # A polarised source differs between the two.
    pixels = np.concatenate([half @ one for half, one in zip(halves, fluxes, strict=True)])
    assert split.p2vm[0] @ pixels == pytest.approx(fluxes.mean(axis=0))


@pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])
@pytest.mark.parametrize("closure_degrees", [100, 180])
def test_a_closure_phase_is_kept_off_the_reference_baselines(law, closure_degrees):
    plant = Plant(law=law)
    plant.visibility[3] = np.exp(1j * np.radians(closure_degrees))
    plant.run(600)
    row = plant.controller.telemetry
    on_reference = (plant.first == row["reference"]) | (plant.second == row["reference"])
    assert plant.controller.state == "tracking"
    assert np.abs(row["residual_um"]).max() < 0.05
    assert np.abs(row["phase_um"][on_reference]).max() < 0.05


@pytest.mark.parametrize(("mobility", "moves"), [(True, True), (False, False)])
def test_the_reference_leaves_a_dark_telescope_only_with_mobility(mobility, moves):
    plant = Plant()
    plant.visibility[3] = np.exp(1j)
    plant.run(300)
    plant.controller.mobility = mobility
    plant.flux[0] = 0
    plant.run(300)
    row = plant.controller.telemetry
    assert (row["reference"] != 0) == moves
    assert np.abs(row["residual_um"][3:]).max() < 0.05


def test_adaptive_weighs_channels_by_their_noise():
    def phase_scatter_um(law):
        v2pm = np.tile(textbook_abcd(4), (6, 1, 1))
        v2pm[0] *= 0.02  # Nearly no light, so mostly read noise.
        plant = Plant(ftcore.Calibration(WAVELENGTHS, v2pm, np.ones((4, 1)), read_noise=3), law=law)
        plant.controller.stop()
        return np.std([seen_without_moving(plant, 1)["phase_um"] for _ in range(600)][100:])

    assert phase_scatter_um("adaptive") < 0.4 * phase_scatter_um("gravity")
