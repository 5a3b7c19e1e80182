"""The step's own algebra, against NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftcore.base.baselines import baseline_matrix
from ftcore.compiled.jit import _OPTIONS
from ftcore.compiled.lanes import padded
from ftcore.control import algebra, geometry
from ftcore.control.finding import white_light
from ftcore.control.sensing import window
from tests.helpers.scenes.plant import Plant, calibration

seeds = st.integers(0, 2**32)


def callable_from_python(kernel):
    import numba

    return numba.njit(**_OPTIONS)(kernel.py_func)


multiply = callable_from_python(algebra.multiply)
subtract_gram = callable_from_python(algebra.subtract_gram)
fit_telescopes = callable_from_python(geometry.fit_telescopes)
label_groups = callable_from_python(geometry.label_groups)
find_correction = callable_from_python(white_light.find_correction)
push = callable_from_python(window.push)


@given(seeds, st.integers(1, 11), st.integers(1, 30))
def test_the_vector_kernels_match_numpy(seed, rows, size):
    rng = np.random.default_rng(seed)
    wide, square = rng.normal(size=(rows, padded(size))), rng.normal(size=(size, padded(size)))
    product = np.zeros_like(wide)
    multiply(wide, square, size, product)
    assert product == pytest.approx(wide[:, :size] @ square)
    expected = square - wide[:, :size].T @ wide
    subtract_gram(wide, square)
    assert square == pytest.approx(expected)


@given(seeds, st.integers(2, 9))
def test_paths_and_groups_follow_the_weighted_pseudo_inverse(seed, telescopes):
    rng = np.random.default_rng(seed)
    M, layout = baseline_matrix(telescopes), geometry.Geometry(calibration(telescopes))
    values = rng.normal(size=len(M))
    weights = rng.uniform(1, 100, len(M)) * (rng.random(len(M)) < 0.5)
    paths = np.zeros(telescopes)
    fit_telescopes(layout, values, weights, paths)
    normal = M.T @ np.diag(weights) @ M
    assert paths == pytest.approx(np.linalg.pinv(normal, 1e-9) @ M.T @ (weights * values), abs=1e-4)
    groups = label_groups(layout, weights > 0, np.zeros(telescopes, int))
    assert groups == telescopes - np.linalg.matrix_rank(normal)


@given(seeds, st.integers(2, 6))
def test_the_correction_is_the_nearest_of_all_whole_fringe_patterns(seed, telescopes):
    M, layout = baseline_matrix(telescopes), geometry.Geometry(calibration(telescopes, [2.2]))
    white = white_light.WhiteLight(calibration(telescopes))
    white.deviation_um = M @ np.random.default_rng(seed).uniform(-2, 2, telescopes)
    find_correction(white, layout, np.full(len(M), 1e9), 0.0)
    patterns = np.array([(0, *r) for r in itertools.product(range(-2, 3), repeat=telescopes - 1)])
    nearest = np.square(white.deviation_um - 2.2 * patterns @ M.T).sum(axis=1).min()
    assert np.square(white.deviation_um - 2.2 * M @ white.fringes).sum() == pytest.approx(nearest)


def test_a_window_sheds_the_rounding_of_a_bright_spell():
    sums = window.Window(1, 10, 1)
    for value in [1e20, *[0.1] * 25]:
        sums.sample[0] = value
        push(sums, 0)
    assert sums.total[0, 0] == pytest.approx(1.0)


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_the_covariance_stays_symmetric_positive_and_bounded_in_the_dark(law):
    plant = Plant(law=law)
    plant.run(100)
    plant.flux[1:3] = 0
    frame, kalman = plant.frame(), plant.controller._core.kalman
    largest = []
    for _ in range(2):
        for _ in range(20_000):
            plant.controller.step(frame)
        covariance = kalman.covariance[:, : kalman.states]
        largest.append(covariance.max())
    assert np.array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12 * largest[1]
    assert largest[1] == pytest.approx(largest[0], rel=0.1)
