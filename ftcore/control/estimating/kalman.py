"""The Kalman filter on the disturbance (eq. Lpropagation to Pkalman), in O(states²) a frame.

A_L is a shift plus one dense row for each mode, and a measurement sees only the newest lag.
P is stored as a ring of lags, so that the shift moves no memory: state i is at (head + i) % states.
"""

import numpy as np

from ftcore.base.baselines import baseline_matrix
from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore.compiled.lanes import padded
from ftcore.compiled.memory import address_of, move_bytes
from ftcore.control.algebra import (
    add_scaled,
    dot_rows,
    factorise,
    fill,
    fill_rows,
    multiply,
    solve_lower,
    subtract_gram,
)
from ftcore.control.estimating.model import Model
from ftcore.control.geometry import mode_matrix

# A baseline with no fringes "measures" its own prediction, to 100 µm. That leaves the estimate
# alone, but keeps the covariance bounded through a night without light.
_BLIND_WEIGHT = 1e-4
# Surprise is the innovations' power over what the model expects. At its most, a rung takes three
# frames to climb. With none, it takes fifty to come down.
_TOLERATED_SURPRISE = 2.0
_MOST_SURPRISE = 10.0
_CLIMB_RUNGS, _DESCENT_RUNGS = 0.05, 0.01


class Kalman(Struct):
    modes: int
    states: int
    head: int
    rung: int  # of the model, in use
    roughness: float  # Its whole part is the rung that the innovations call for.
    to_telescopes: Floats2  # (telescopes, modes)
    to_baselines: Floats2  # (baselines, modes) the part of H_φ that is not zero
    estimate: Floats2  # (1, states, padded) L
    covariance: Floats2  # (states, states, padded) P
    shifted: Floats1  # (modes,) all shifts so far
    unshifted_prior: Floats1  # (modes,) the newest lag of L̂, without them

    information: Floats2  # (modes, modes) HᵀW⁻¹H, then its factor R
    innovation: Floats1  # (modes,)
    spread: Floats2  # (modes, modes) I + RᵀPR, then its factor C
    whitener: Floats2  # (modes, modes) C⁻¹Rᵀ
    gain_root: Floats2  # (modes, states, padded) U, where K·S·Kᵀ = UᵀU
    transition: Floats2  # (modes, states, padded) the top rows of A_L, in P's order
    propagated: Floats2  # (modes, states, padded) the top rows of A_L·P
    newest: Floats1  # (modes,) scratch

    def __init__(self, telescopes: int, lags: int) -> None:
        modes = telescopes - 1
        states = modes * lags
        square, wide = np.zeros((modes, modes)), np.zeros((modes, padded(states)))
        super().__init__(
            modes,
            modes=modes,
            states=states,
            to_telescopes=mode_matrix(telescopes),
            to_baselines=baseline_matrix(telescopes) @ mode_matrix(telescopes),
            estimate=wide[:1],
            covariance=np.zeros((states, padded(states))),
            information=square,
            spread=square,
            whitener=square,
            gain_root=wide,
            transition=wide,
            propagated=wide,
        )


@kernel
def reset_kalman(kalman: Kalman) -> None:
    fill_rows(kalman.estimate, 0.0)
    fill_rows(kalman.covariance, 0.0)
    fill(kalman.shifted, 0.0)
    kalman.rung, kalman.roughness = 0, 0.0


@kernel
def inherit_estimate(kalman: Kalman, old: Kalman) -> None:
    """From a filter of another order. Lags that it lacked repeat its oldest."""
    for state in range(kalman.states):
        oldest = old.states - old.modes + state % old.modes
        kalman.estimate[0, state] = old.estimate[0, min(state, oldest)]
    for mode in range(kalman.modes):
        kalman.shifted[mode] = old.shifted[mode]


@kernel
def doubt_offset(kalman: Kalman, variance_um2: float) -> None:
    """All lags of a mode may be off by one amount, so its first innovation is no motion."""
    for row in range(kalman.states):
        for column in range(row % kalman.modes, kalman.states, kalman.modes):
            kalman.covariance[row, column] += variance_um2


@kernel
def disturbance(kalman: Kalman, telescope: int) -> float:
    """The newest lag of L for one telescope, µm."""
    path = 0.0
    for mode in range(kalman.modes):
        path += kalman.to_telescopes[telescope, mode] * kalman.estimate[0, mode]
    return path


@kernel
def shift_disturbance(kalman: Kalman, shift_um: Floats1) -> None:
    """Add a path to every lag of each telescope, which the model carries along unchanged."""
    for mode in range(kalman.modes):
        shift = 0.0
        for telescope in range(len(shift_um)):
            shift += kalman.to_telescopes[telescope, mode] * shift_um[telescope]
        kalman.shifted[mode] += shift
        for state in range(mode, kalman.states, kalman.modes):
            kalman.estimate[0, state] += shift


@kernel
def update_estimate(
    kalman: Kalman, innovation_um: Floats1, weights: Floats1, noise_share: float
) -> None:
    """L ← L̂ + K·innovation (eq. Kgain and update), given W⁻¹ for each baseline."""
    for mode in range(kalman.modes):
        kalman.unshifted_prior[mode] = kalman.estimate[0, mode] - kalman.shifted[mode]
    _gather_information(kalman, innovation_um, weights, 1 / noise_share)
    factorise(kalman.information)
    _factorise_spread(kalman)
    solve_lower(kalman.information, kalman.innovation)
    solve_lower(kalman.spread, kalman.innovation)
    head, tail = kalman.head, kalman.states - kalman.head
    multiply(kalman.whitener, kalman.covariance[head:], kalman.modes, kalman.gain_root)
    for mode in range(kalman.modes):
        innovation, gain = kalman.innovation[mode], kalman.gain_root[mode]
        add_scaled(kalman.estimate[0, :tail], innovation, gain[head:])
        add_scaled(kalman.estimate[0, tail : kalman.states], innovation, gain)


@kernel
def _gather_information(
    kalman: Kalman, innovation_um: Floats1, weights: Floats1, scale: float
) -> None:
    """Reduce the baselines to the modes, so that nothing of size baselines² is inverted."""
    fill_rows(kalman.information, 0.0)
    fill(kalman.innovation, 0.0)
    seen = kalman.to_baselines
    for baseline in range(len(weights)):
        weight = max(scale * weights[baseline], _BLIND_WEIGHT)
        for row in range(kalman.modes):
            kalman.innovation[row] += weight * seen[baseline, row] * innovation_um[baseline]
            for column in range(row + 1):
                kalman.information[row, column] += (
                    weight * seen[baseline, row] * seen[baseline, column]
                )


@kernel
def _factorise_spread(kalman: Kalman) -> None:
    """Factorise the covariance of the whitened innovation, and form the matrix that whitens it."""
    root, modes, head = kalman.information, kalman.modes, kalman.head
    for row in range(modes):
        for inner in range(modes):
            kalman.newest[inner] = 0.0
            for outer in range(row, modes):
                kalman.newest[inner] += (
                    root[outer, row] * kalman.covariance[head + outer, head + inner]
                )
        for column in range(row + 1):
            value = 1.0 if row == column else 0.0
            for inner in range(column, modes):
                value += kalman.newest[inner] * root[inner, column]
            kalman.spread[row, column] = value
    factorise(kalman.spread)
    for column in range(modes):
        for row in range(modes):
            kalman.newest[row] = root[column, row] if row <= column else 0.0
        solve_lower(kalman.spread, kalman.newest)
        for row in range(modes):
            kalman.whitener[row, column] = kalman.newest[row]


@kernel
def follow_gusts(kalman: Kalman, model: Model) -> None:
    """Climb to a rougher model while the innovations are larger than this one expects."""
    surprise = 0.0
    for mode in range(kalman.modes):
        surprise += kalman.innovation[mode] ** 2  # The update has whitened it.
    excess = min(surprise / kalman.modes, _MOST_SURPRISE) - _TOLERATED_SURPRISE
    roughness = kalman.roughness + excess * (_CLIMB_RUNGS if excess > 0 else _DESCENT_RUNGS)
    # In this order, a NaN gives the lowest rung, and no index outside the ladder.
    kalman.roughness = min(roughness, model.ladder - 0.01) if roughness > 0 else 0.0
    kalman.rung = int(kalman.roughness)


@kernel
def push_lag(kalman: Kalman, paths_um: Floats2) -> None:
    """Make every lag of a state a frame older. The newest stays as it was."""
    start = address_of(paths_um)
    move_bytes(start + 8 * kalman.modes, start, 8 * (kalman.states - kalman.modes))


@kernel
def propagate(kalman: Kalman, model: Model) -> None:
    """Finish this frame's update (eq. Pkalman), then predict the next (eq. Ppropagation)."""
    modes, states, covariance = kalman.modes, kalman.states, kalman.covariance
    transition, process_noise = model.transition[kalman.rung], model.process_noise[kalman.rung]
    for mode in range(modes):
        kalman.newest[mode] = dot_rows(transition, mode, kalman.estimate, 0)
    push_lag(kalman, kalman.estimate)
    for mode in range(modes):
        kalman.estimate[0, mode] = kalman.newest[mode]

    head, tail = kalman.head, states - kalman.head
    for mode in range(modes):
        source, turned = address_of(transition[mode]), address_of(kalman.transition[mode])
        move_bytes(turned + 8 * head, source, 8 * tail)
        move_bytes(turned, source + 8 * tail, 8 * head)
    subtract_gram(kalman.gain_root, covariance)
    multiply(kalman.transition, covariance, states, kalman.propagated)
    # The new lag takes the oldest one's rows and columns.
    kalman.head = head = (head - modes) % states
    for mode in range(modes):
        for state in range(states):
            edge = kalman.propagated[mode, state]
            covariance[head + mode, state] = covariance[state, head + mode] = edge
    for mode in range(modes):
        for other in range(mode + 1):
            corner = dot_rows(kalman.propagated, mode, kalman.transition, other)
            corner += process_noise[mode, other]
            covariance[head + mode, head + other] = covariance[head + other, head + mode] = corner
