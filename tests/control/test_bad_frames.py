import itertools

import numpy as np
import pytest

from ftcore.events import PixelsSaturated
from ftcore.testing import record
from tests.helpers.faulty_backend import Faulty
from tests.helpers.scenes.new_bench import FRAME_FAULTS, one_in_300
from tests.helpers.support import HALF_FRINGE_UM, between, simulate, tracking, true_nm


@pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])
def test_one_bad_frame_in_300_costs_no_lock_and_little_residual(law):
    clean = simulate(5, law, scenario="at", seed=1)
    spoilt = simulate(5, law, scenario="at", seed=1, events=one_in_300(FRAME_FAULTS, 0.1))
    assert np.diff(np.flatnonzero(~spoilt.valid)).tolist() == [300] * 14
    assert tracking(between(spoilt, 2)).all()
    assert true_nm(spoilt, 2) < 2 * true_nm(clean, 2)


def test_a_star_that_clips_a_third_of_the_pixels_is_tracked_and_the_advice_works():
    told = []
    frames = simulate(5, scenario="ut", snr=115, seed=1, events_to=told)
    assert tracking(between(frames, 1)).all()
    assert frames.valid.all()
    assert true_nm(frames, 3) < 1.5 * true_nm(simulate(5, scenario="ut", snr=45, seed=1), 3)
    (event,) = [event for event in told if isinstance(event, PixelsSaturated)]
    assert event.share == pytest.approx(0.33, abs=0.1)
    assert f"gain down by a factor of about {event.excess:g}" in event.message
    turned_down = simulate(2, scenario="ut", snr=115, seed=1, adu_per_electron=26.4 / event.excess)
    assert turned_down.clipped_pixels.mean() < 1


@pytest.mark.parametrize("snr", [300, 1000])
def test_a_star_that_leaves_too_little_of_the_frame_is_not_tracked(snr):
    told = []
    frames = simulate(2, scenario="ut", snr=snr, seed=1, events_to=told)
    assert not tracking(between(frames, 0.3)).any()
    assert any("turn the camera's gain down" in event.message for event in told)


@pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])
@pytest.mark.parametrize("every", [1, 2, 50])
async def test_a_wild_pixel_on_a_faint_star_costs_no_lock(law, every):
    backend, count = Faulty(snr=6, seed=1), itertools.count()
    async with backend.tracker(control={"law": law}) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(30)
        await tracker.sleep(0.5)
        backend.spoil = lambda pixels: next(count) % every or pixels.put(7, 65_535)
        frames = await record(tracker, 1)
    assert tracking(frames).all()
    assert np.abs(frames.true_residual_um).max() < HALF_FRINGE_UM
    assert not frames.clipped_pixels.any()
