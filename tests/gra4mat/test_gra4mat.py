import numpy as np
import pytest

from ftcore import InputError
from ftcore.testing import simulated_tracker
from ftcore_gra4mat.dispersion import dispersion_ratio
from tests.helpers.scenes.gra4mat_scenes import chopping, chromatic_nm, contrast_kept, observe


@pytest.mark.parametrize(
    ("gas", "ratios"), [("water", (-0.157, -0.720, -2.81)), ("dry_air", (-0.329, -0.287, -0.416))]
)
def test_the_ratios_agree_with_those_computed_independently_for_the_k_band(gas, ratios):
    computed = [dispersion_ratio(gas, np.linspace(2, 2.4, 6), um) for um in (3.5, 4.7, 10.5)]
    assert computed == pytest.approx(ratios, rel=0.15)


def test_a_misspelt_gas_is_not_taken_for_the_other():
    with pytest.raises(InputError, match="Did you mean 'water'"):
        dispersion_ratio("Water", np.linspace(2, 2.4, 6), 3.5)


@pytest.mark.parametrize(("wavelength_um", "scale"), [(4.7, 1.2), (10.5, 0.8)])
def test_the_water_correction_gains_threefold_with_the_ratio_a_fifth_off(wavelength_um, scale):
    off, on = (chromatic_nm(15, wavelength_um, b, water_ratio_scale=scale) for b in (False, True))
    assert off > 3 * on


def test_the_water_correction_does_no_harm_in_l():
    assert chromatic_nm(15, 3.5, True) <= chromatic_nm(15, 3.5, False)


def test_dry_air_is_modelled_rather_than_taken_for_water():
    air = {"air_path_m": [80, 0, 20, 0], "air_path_m_per_s": [0.2, 0, 0, -0.1]}
    sky = {"scenario": "quiet"} | air

    def drift_nm(**told):
        frames, paths_um, _ = observe(8, sky, wavelength_um=10.5, exposure_s=100, **told)
        return 1000 * paths_um.std(axis=0).max(), np.nanmean(frames.snr)

    (told_nm, told_snr), (untold_nm, untold_snr) = drift_nm(**air), drift_nm(correct_water=False)
    assert told_nm < untold_nm / 2
    assert told_snr > untold_snr


def test_white_light_tracking_saves_the_contrast_from_jumps():
    assert contrast_kept(9, {}) > 0.9
    assert contrast_kept(9, {"white_light": False}) < 0.5


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_chopping_starts_no_search_and_returns_to_the_same_fringe(law):
    seen, returns_ms = chopping(12, law=law)
    assert seen == {"tracking", "holding"}
    assert 0 < returns_ms.max() < 200


def test_offsets_modulation_and_a_counted_sequence():
    frames, _, instrument = observe(
        1,
        {"scenario": "quiet"},
        offsets_um=[0, 0, 1, 0],
        modulation_um=[[0.2, 0, 0, 0], [-0.2, 0, 0, 0]],
        exposures=3,
        exposure_s=0.3,
        correct_water=False,
    )
    assert frames.target_um[frames.frame % 20 == 9] == pytest.approx(
        np.tile([0.2, 0, 1, 0], (45, 1))
    )
    assert [exposure.locked_share for exposure in instrument.exposures] == [1, 1, 1]
    assert frames.mobility.all()


async def test_a_wavelength_between_the_bands_is_refused_before_anything_moves():
    with pytest.raises(InputError, match=r"gra4mat.wavelength_um.*not known at 6 µm"):
        await simulated_tracker("gra4mat", gra4mat={"wavelength_um": 6}).__aenter__()
