import pytest
from ftcore_nod import Nod, NodSettings

from ftcore.testing import record


async def test_the_true_path_follows_the_nod(lock_on):
    tracker = await lock_on(Nod(NodSettings(throw_um=0.4)), sim={"scenario": "quiet"})
    for expected_um in (0.4, -0.4):
        await tracker.sleep(0.2)
        paths_um = (await record(tracker, 0.6)).true_path_um.mean(axis=0)
        assert paths_um[0] - paths_um[1] == pytest.approx(expected_um, abs=0.01)
        await tracker.sleep(0.2)


async def test_an_exposure_that_lost_the_star_is_dropped(lock_on):
    nod = Nod(NodSettings())
    cloud = {"kind": "flux_loss", "at_s": 1.3, "duration_s": 0.4}
    tracker = await lock_on(nod, sim={"events": [cloud]})
    await tracker.sleep(3.5)
    assert [offset_um for offset_um, _ in nod.kept] == [0.5, 0.5]
