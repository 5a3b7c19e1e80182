"""Dry air from the VLTI's header."""

import numpy as np
import pytest

from ftcore import InputError
from ftcore.air import DRY_AIR_MOL_PER_M3
from ftcore.testing import simulated_tracker
from ftcore_gra4mat import Gra4mat, Gra4matSettings
from tests.helpers.scenes.gra4mat_scenes import observe
from tests.helpers.vlti_headers import delay_m, made_up_header

DENSITY = 74_400 / 8.3145 / 288.15 / DRY_AIR_MOL_PER_M3
QUIET = {"scenario": "quiet"}


def air_m(time_s):
    """The made-up header's fixed and moving paths add up to this."""
    return DENSITY * (220 + delay_m(time_s))


def test_the_headers_air_restores_the_fringes_and_stills_the_science_path(tmp_path):
    rate = air_m(1) - air_m(0)
    sky = QUIET | {"air_path_m": air_m(0).tolist(), "air_path_m_per_s": rate.tolist()}

    def drift_nm(**told):
        frames, paths_um, _ = observe(
            4, sky, wavelength_um=10.5, exposure_s=100, correct_water=False, **told
        )
        return 1000 * np.ptp((paths_um - frames.true_residual_um), axis=0).max(), frames.snr.mean()

    told_nm, told_snr = drift_nm(air_header=made_up_header(tmp_path / "a.iss"))
    untold_nm, untold_snr = drift_nm()
    assert told_nm < untold_nm / 5
    assert told_snr > untold_snr


async def test_a_new_header_waits_for_the_exposure_and_a_spoilt_one_is_passed_over(
    tmp_path, caplog
):
    path = made_up_header(tmp_path / "a.iss")
    instrument = Gra4mat(
        Gra4matSettings(air_header=path, air_header_arms=[4, 3, 2, 1], exposures=0)
    )
    async with simulated_tracker(instrument, sim=QUIET, hooks={"timeout_s": 30}) as tracker:

        async def miss_m(time_s):
            await tracker.sleep(0.05)
            return np.ptp(instrument.air_path_m(tracker.status.time_s) - air_m(time_s)[::-1])

        await tracker.start()
        await tracker.wait_for_lock()
        async with tracker.exposure():
            made_up_header(path, start_s=3000)
            assert await miss_m(0) < 0.02
        assert await miss_m(3000) < 0.02
        path.write_text("half written\n")
        assert await miss_m(3000) < 0.02
    assert caplog.text.count("keeps its last header") == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"air_header_arms": [1, 2, 3, 5]}, "names arm 5"),
        ({"air_header_arms": [1, 2, 2, 3]}, "names an arm twice"),
        ({"air_header_arms": [1, 2], "air_header": None}, "needs air_header"),
        ({"air_path_m": [1, 2, 3, 4]}, "not both"),
        ({"air_header": "missing.iss"}, "missing.iss"),
    ],
)
async def test_air_that_cannot_be_is_refused_before_anything_moves(tmp_path, settings, words):
    settings = {"air_header": made_up_header(tmp_path / "a.iss")} | settings
    with pytest.raises(InputError, match=words):
        await simulated_tracker("gra4mat", gra4mat=settings).__aenter__()
