"""The `gravity` law is the paper's, and each departure from the printed text is needed."""

import functools

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from ftcore.control.fitting.design import path_transition, prior_of_a_baseline
from tests.helpers.scenes.dense_paper import DensePaper, M
from tests.helpers.scenes.plant import Plant, calibration, shaking, textbook_abcd
from tests.helpers.support import rms_nm


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with threadpool_limits(1):
        yield


def dense_twin(plant, *as_printed):
    persistence, variance = prior_of_a_baseline(plant.calibration)
    return DensePaper(plant.calibration, persistence * np.eye(22)[0], variance, as_printed)


def step_side_by_side(frames=1250, refit_at=950, jump_at=1080):
    """Return the largest difference of estimates and of commands, in µm, and the dense twin."""
    # Each closes its own loop on the same noise. Without feedback, rounding errors would grow.
    plant, twin = Plant(law="gravity"), Plant()
    plant.controller.mobility = False
    dense = dense_twin(plant)
    paths_um = shaking(frames)
    paths_um[jump_at:, 2] += dense.λ0
    kalman = plant.controller._core.kalman
    estimates_um = commands_um = 0.0
    for index in range(frames):
        # The product starts from the first phase that it measures, so let that be zero.
        plant.noisy = twin.noisy = index > 0
        plant.disturbance_um = twin.disturbance_um = paths_um[index]
        volts = plant.apply(plant.controller.step(plant.frame()))
        difference = (volts - twin.apply(dense.step(twin.frame()))) * dense.c.sum(axis=1)
        commands_um = max(commands_um, np.abs(difference).max())
        lags_um = kalman.to_telescopes @ kalman.estimate[0, :69].reshape(23, 3).T
        estimates_um = max(estimates_um, np.abs(lags_um - dense.L.reshape(4, -1)[:, :23]).max())
        if index == refit_at:
            assert plant.controller.refit()
            dense.refit()
    return estimates_um, commands_um, dense


def test_the_product_agrees_with_600_dense_states_through_a_refit_and_a_jump():
    estimates_um, commands_um, dense = step_side_by_side()
    assert np.array_equal(dense.corrections, [[0, 0, 1, 0]])
    assert estimates_um < 1e-6
    assert commands_um < 1e-6


def closed_loop_nm(*as_printed, frames=90, refit_at=None, jump_at=None):
    plant = Plant()
    dense = dense_twin(plant, *as_printed)
    paths_um = shaking(frames)
    if jump_at:
        paths_um[jump_at:, 0] += dense.λ0
    seen = []
    for index in range(frames):
        if index == refit_at:
            dense.refit()
        if index in (0, refit_at):  # The same sums, without the zeros.
            dense.A_L = sparse.csr_array(dense.A_L * (np.abs(dense.A_L) > 1e-14))
        plant.disturbance_um = paths_um[index]
        seen.append(plant.opd_um)
        plant.apply(dense.step(plant.frame()))
    return rms_nm(seen[-30:]), dense


@functools.cache
def corrected_nm(**scene):
    return closed_loop_nm(**scene)[0]


@pytest.mark.parametrize(
    ("misprint", "scene", "at_least"),
    [
        ("measurement", {}, 5),
        ("innovation", {}, 5),
        ("command sign", {}, 5),
        ("shift", {}, 1.5),
        ("g′", {}, 1.5),
        ("fit input", {"frames": 260, "refit_at": 200}, 1.3),
        ("group delay step", {"frames": 290, "jump_at": 160}, 10),
        ("group delay scale", {"frames": 290, "jump_at": 160}, 10),
    ],
)
def test_as_printed_the_loop_is_worse(misprint, scene, at_least):
    assert closed_loop_nm(misprint, **scene)[0] > at_least * corrected_nm(**scene)


def test_as_printed_the_covariance_blows_up():
    printed, corrected = (closed_loop_nm(*slip, frames=40)[1] for slip in (["covariance"], []))
    assert printed.P[0, 0] > 1e6 * corrected.P[0, 0]


def test_as_printed_the_weighted_inverse_does_not_exist():
    variances = np.diag(np.arange(1.0, 7))
    assert np.linalg.matrix_rank(M.T @ variances @ M) == 3


def test_the_abcd_outputs_give_the_coherent_flux_over_four():
    a, b, c, d = textbook_abcd(2) @ [3.0, 5.0, 1.2, -0.7]
    assert ((a - c) + 1j * (d - b)) / 4 == pytest.approx(1.2 - 0.7j)
    assert calibration(2).p2vm[0, 2:] @ [a, b, c, d] == pytest.approx([1.2, -0.7])


def test_the_integrated_model_has_23_terms_that_sum_to_one():
    g = np.random.default_rng(0).normal(size=22)
    (terms,) = path_transition(g[:, None, None])
    assert terms == pytest.approx(np.r_[1 + g[0], np.diff(g), -g[-1]])
    assert terms.sum() == pytest.approx(1)
