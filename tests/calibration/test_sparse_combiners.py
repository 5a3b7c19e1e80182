from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftcore import Calibration, InputError
from ftcore.base.baselines import baseline_matrix
from ftcore.calibration.fluxes import flux_balance, separates_fluxes
from tests.helpers.scenes.plant import TAPS, WAVELENGTHS, calibration

CHAIN = [(0, 1), (1, 2), (2, 3)]


@given(st.integers(0, 2**32), st.integers(3, 7))
def test_any_connected_set_of_baselines_is_inverted_and_no_other(seed, telescopes):
    rng, pairs = np.random.default_rng(seed), list(combinations(range(telescopes), 2))
    chosen = rng.permutation(len(pairs)) < rng.integers(2, telescopes + 2)
    only, differences = np.array(pairs)[chosen].tolist(), baseline_matrix(telescopes)[chosen]
    only = list(map(tuple, only))
    if np.linalg.matrix_rank(differences) < telescopes - 1:
        with pytest.raises(InputError, match="between the groups"):
            calibration(telescopes, only=only)
        return
    sparse, truth = calibration(telescopes, only=only), rng.uniform(0, 1, telescopes**2)
    pixels = sparse.v2pm[0] @ truth
    found = sparse.p2vm[0] @ pixels
    assert sparse.measured.tolist() == chosen.tolist()
    assert found[telescopes:] == pytest.approx(truth[telescopes:] * np.tile(chosen, 2))
    assert sparse.v2pm[0] @ found == pytest.approx(pixels)
    has_odd_ring = np.linalg.matrix_rank(np.abs(differences)) == telescopes
    assert separates_fluxes(sparse) == has_odd_ring
    assert flux_balance(sparse)[chosen] == pytest.approx(0 if has_odd_ring else 1)


def test_the_groups_of_a_combiner_in_pieces_are_named():
    with pytest.raises(InputError, match=r"telescopes \[1, 3\], \[2, 5\] and \[4\]"):
        calibration(5, only=[(0, 2), (1, 4)])


def test_errors_in_a_measured_chain_do_not_pass_for_a_way_to_tell_fluxes_apart():
    true = calibration(only=CHAIN)
    v2pm = true.v2pm * np.random.default_rng(0).normal(1, 0.01, true.v2pm.shape)
    measured = Calibration(WAVELENGTHS, v2pm, TAPS)
    assert not separates_fluxes(measured)
    assert np.abs(measured.p2vm - true.p2vm).max() < 0.02
    assert measured.p2vm[0, :4] @ true.v2pm[0, :, :4].sum(axis=1) == pytest.approx(1, abs=0.02)


def test_a_chain_keeps_its_pairs_in_a_file_and_does_without_a_bad_pixel(tmp_path):
    bad = np.zeros((6, 12), bool)
    bad[2, 5] = True
    calibration(only=CHAIN, bad_pixels=bad).save(tmp_path / "chain.fits")
    chain = Calibration.load(tmp_path / "chain.fits")
    assert chain.measured.tolist() == [True, False, False, True, False, True]
    assert np.diag(chain.p2vm[2] @ chain.v2pm[2])[4:10] == pytest.approx(chain.measured * 1.0)
