"""Whether the vibration sensors are helping now: a contest between two predictors of the phase.

One knows the sensors and one does not. Each is a plain autoregression on the measured path, and
neither depends on which the loop is using. So the sensors are judged even while they are out.
The one that does not know them also keeps the filter from straying in the dark.
"""

import numpy as np

from ftcore.compiled import Floats1, Floats2, Floats3, Ints1, Struct, kernel
from ftcore.control.algebra import clamp, dot_rows, wrap
from ftcore.control.estimating.kalman import Kalman, push_lag, update_estimate
from ftcore.control.estimating.model import Model
from ftcore.control.geometry import Geometry, fit_telescopes

WITHOUT, WITH = range(2)

# Credit is a log-likelihood ratio, summed as in Page's test. Trust ends where it falls to zero,
# which takes three frames at the least. It then has to be earned from well below.
_MOST_CREDIT, _DEBT = 14.0, -30.0
_MOST_IN_A_FRAME = 5.0
_POWER_FRAMES = 50
_LONG_GAP_FRAMES = 8
# Noise that is integrated twice wanders by microns, and only fringes correct that. A baseline with
# none "measures" the prediction without sensors, this loosely. The fast motion stays the sensors'.
_TETHER_FRINGES = 0.8


class Rivals(Struct):
    trusted: bool  # the sensors
    credit: float
    power: float  # of the better one's weighted errors, on average
    is_back: bool  # A baseline has returned from a long gap, so both have the wrong offset.
    tether_weight: float  # 1/µm²
    gap_frames: Ints1  # (baselines,)
    path_um: Floats3  # (2, 1, states, padded) as each knows it: the whole path, and the rest
    phase_errors_um: Floats1  # (baselines,) from the filter's prediction, in this frame
    errors_um: Floats1  # (baselines,) scratch
    weights: Floats1  # (baselines,) scratch
    correction_um: Floats1  # (telescopes,) scratch
    newest_um: Floats1  # (modes,) scratch

    def __init__(self, kalman: Kalman, fringe_um: float) -> None:
        super().__init__(
            len(kalman.to_baselines),
            credit=_DEBT,
            tether_weight=(_TETHER_FRINGES * fringe_um) ** -2,
            path_um=np.zeros((2, *kalman.estimate.shape)),
            correction_um=np.zeros(len(kalman.to_telescopes)),
            newest_um=np.zeros(kalman.modes),
        )


@kernel
def start_rivals(rivals: Rivals, kalman: Kalman, sensed_um: Floats2) -> None:
    """Between frames, from the filter's estimate."""
    for state in range(kalman.states):
        path_um = kalman.estimate[0, state] - kalman.shifted[state % kalman.modes]
        rivals.path_um[WITHOUT, 0, state] = path_um
        rivals.path_um[WITH, 0, state] = path_um - sensed_um[0, state]


@kernel
def update_tethered(
    rivals: Rivals, kalman: Kalman, innovation_um: Floats1, weights: Floats1, noise_share: float
) -> None:
    """`update_estimate`, with the prediction without sensors in place of each missing phase."""
    for baseline in range(len(weights)):
        error_um, weight = innovation_um[baseline], weights[baseline]
        if not weight > 0:
            error_um, weight = 0.0, noise_share * rivals.tether_weight
            for mode in range(kalman.modes):
                path_um = kalman.estimate[0, mode] - kalman.shifted[mode]
                lead_um = rivals.path_um[WITHOUT, 0, mode] - path_um
                error_um += kalman.to_baselines[baseline, mode] * lead_um
        rivals.errors_um[baseline], rivals.weights[baseline] = error_um, weight
    update_estimate(kalman, rivals.errors_um, rivals.weights, noise_share)


@kernel
def count_gaps(rivals: Rivals, weights: Floats1) -> None:
    rivals.is_back = False
    for baseline in range(len(weights)):
        if weights[baseline] > 0:
            rivals.is_back |= rivals.gap_frames[baseline] >= _LONG_GAP_FRAMES
        rivals.gap_frames[baseline] = (
            0 if weights[baseline] > 0 else rivals.gap_frames[baseline] + 1
        )


@kernel
def hear_rival(
    rivals: Rivals,
    rival: int,
    kalman: Kalman,
    geometry: Geometry,
    sensed_um: Floats2,
    weights: Floats1,
) -> float:
    """Correct its newest lag with this frame's phases. Return the weighted power of its error."""
    path_um, errors_um = rivals.path_um[rival], rivals.errors_um
    for baseline in range(geometry.baselines):
        errors_um[baseline] = rivals.phase_errors_um[baseline]
        for mode in range(kalman.modes):
            expected_um = path_um[0, mode] + rival * sensed_um[0, mode]
            lead_um = kalman.unshifted_prior[mode] - expected_um
            errors_um[baseline] += kalman.to_baselines[baseline, mode] * lead_um
    fit_telescopes(geometry, errors_um, weights, rivals.correction_um)
    power = 0.0
    for baseline in range(geometry.baselines):
        power += weights[baseline] * wrap(errors_um[baseline], geometry.wavelength_um) ** 2
    for state in range(kalman.states if rivals.is_back else kalman.modes):
        for telescope in range(geometry.telescopes):
            share = kalman.to_telescopes[telescope, state % kalman.modes]
            path_um[0, state] += share * rivals.correction_um[telescope]
    return power


@kernel
def weigh_rivals(rivals: Rivals, without: float, with_them: float, modes: int) -> None:
    """Take the power of each one's error."""
    if rivals.is_back or not without > 0:  # Without fringes, there are no errors.
        return
    better = min(without, with_them)
    rivals.power += (min(better, 4 * rivals.power + modes) - rivals.power) / _POWER_FRAMES
    usual = max(rivals.power, better / 2)  # A large error of both says little of either.
    evidence = clamp(modes / 2 * (without - with_them) / usual, _MOST_IN_A_FRAME)
    rivals.credit = min(max(rivals.credit + evidence, _DEBT), _MOST_CREDIT)
    if rivals.trusted and not rivals.credit > 0:
        distrust(rivals)
    elif rivals.credit == _MOST_CREDIT:
        rivals.trusted = True


@kernel
def distrust(rivals: Rivals) -> None:
    rivals.trusted, rivals.credit = False, _DEBT


@kernel
def advance_rivals(rivals: Rivals, model: Model, kalman: Kalman) -> None:
    for rival in range(2):
        path_um = rivals.path_um[rival]
        for mode in range(kalman.modes):
            rivals.newest_um[mode] = dot_rows(model.rival_transition[rival], mode, path_um, 0)
        push_lag(kalman, path_um)
        for mode in range(kalman.modes):
            path_um[0, mode] = rivals.newest_um[mode]
