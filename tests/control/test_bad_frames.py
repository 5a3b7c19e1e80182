import numpy as np
import pytest

from tests.new_bench import FRAME_FAULTS, one_in_300
from tests.support import between, simulate, tracking, true_nm


@pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])
def test_one_bad_frame_in_300_costs_no_lock_and_little_residual(law):
    clean = simulate(5, law, scenario="at", seed=1)
    spoilt = simulate(5, law, scenario="at", seed=1, events=one_in_300(FRAME_FAULTS, 0.1))
    assert np.diff(np.flatnonzero(~spoilt.valid)).tolist() == [300] * 14
    assert tracking(between(spoilt, 2)).all()
    assert true_nm(spoilt, 2) < 2 * true_nm(clean, 2)
