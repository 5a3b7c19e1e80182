"""Stay on the white-light fringe: find the whole fringes by which the estimate is wrong."""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore.control.algebra import fill
from ftcore.control.geometry import (
    Geometry,
    across,
    fit_telescopes,
    is_frontier,
    label_groups,
    reach_across,
)
from ftcore.control.sensing.group_delay import GroupDelay

# A correction must lower the χ² of the group-delay errors by this much.
_MIN_CHI2_GAIN = 20.0


class WhiteLight(Struct):
    undecided: bool  # The error has not come near zero since the last correction.
    settling_frames: int  # left in which no correction is made
    error_um: Floats1  # (baselines,) Ψ − Ψ̂ − Ψ_CP
    dispersion_um: Floats1  # the part of it that telescopes can explain; NaN where unknown
    zero_um: Floats1  # Ψ_ZeroGD
    zero_frames: Floats1  # frames averaged in it
    deviation_um: Floats1  # what a correction is sought for
    group: Ints1  # (telescopes,) by ready baselines
    paths_um: Floats1  # (telescopes,) scratch
    candidate: Floats1  # (telescopes,) scratch
    fringes: Floats1  # (telescopes,) the correction: whole fringes to add to the estimate

    def __init__(self, calibration: Calibration) -> None:
        baselines, blank = len(calibration.baselines), np.zeros(calibration.telescopes)
        per_telescope = dict.fromkeys(("group", "paths_um", "candidate", "fringes"), blank)
        super().__init__(baselines, dispersion_um=np.full(baselines, np.nan), **per_telescope)


@kernel
def forget_zero(white: WhiteLight) -> None:
    fill(white.zero_um, 0.0)
    fill(white.zero_frames, 0.0)


@kernel
def measure_errors(
    white: WhiteLight, geometry: Geometry, delay: GroupDelay, closure_um: Floats1
) -> None:
    for baseline in range(geometry.baselines):
        white.error_um[baseline] = (
            delay.measured_um[baseline] - delay.predicted_um[baseline] - closure_um[baseline]
        )
    label_groups(geometry, delay.ready, white.group)
    fit_telescopes(geometry, white.error_um, delay.weight, white.paths_um)
    for baseline in range(geometry.baselines):
        known = white.group[geometry.first[baseline]] == white.group[geometry.second[baseline]]
        white.dispersion_um[baseline] = (
            across(geometry, white.paths_um, baseline) if known else math.nan
        )


@kernel
def follow_zero(white: WhiteLight, memory_frames: float, least_frames: float) -> None:
    """Move Ψ_ZeroGD towards the present error (eq. setmod), too slowly to follow a jump.

    The first error is taken whole, and then counts for `least_frames`.
    """
    for baseline in range(len(white.zero_um)):
        if math.isfinite(white.dispersion_um[baseline]):
            frames = min(white.zero_frames[baseline] + 1, memory_frames)
            white.zero_frames[baseline] = max(frames, least_frames)
            change = white.dispersion_um[baseline] - white.zero_um[baseline]
            white.zero_um[baseline] += change / frames


@kernel
def set_deviation(white: WhiteLight, error_share: float, zero_share: float) -> None:
    """Choose what `find_correction` is to bring within half a fringe of zero."""
    for baseline in range(len(white.zero_um)):
        white.deviation_um[baseline] = (
            error_share * white.error_um[baseline] + zero_share * white.zero_um[baseline]
        )


@kernel
def find_correction(
    white: WhiteLight, geometry: Geometry, weights: Floats1, hysteresis: float
) -> bool:
    """Set `fringes` to the whole-fringe pattern nearest the deviations. True if it is not zero."""
    fill(white.fringes, 0.0)
    largest_um = 0.0
    for baseline in range(geometry.baselines):
        if weights[baseline] > 0:
            largest_um = max(largest_um, abs(white.deviation_um[baseline]))
    if largest_um <= geometry.wavelength_um / 2:
        return False
    fit_telescopes(geometry, white.deviation_um, weights, white.paths_um)
    best_gain = _MIN_CHI2_GAIN
    # Rounding the paths gives a new pattern only when their common offset carries one of them
    # over a half, so there is one candidate for each telescope. Along a chain, small deviations
    # add up to spoil them all, so a sparse array has one more.
    for pivot in range(geometry.telescopes + geometry.is_sparse):
        if pivot < geometry.telescopes:
            _round_about(white, geometry, pivot)
        else:
            _round_each_baseline(white, geometry, weights, hysteresis)
        gain = _chi2_gain(white, geometry, weights, hysteresis)
        if gain > best_gain:
            best_gain = gain
            for telescope in range(geometry.telescopes):
                white.fringes[telescope] = white.candidate[telescope]
    _move_the_fewest(white)
    return best_gain > _MIN_CHI2_GAIN


@kernel
def _round_about(white: WhiteLight, geometry: Geometry, pivot: int) -> None:
    for telescope in range(geometry.telescopes):
        fringes = (white.paths_um[telescope] - white.paths_um[pivot]) / geometry.wavelength_um
        white.candidate[telescope] = math.floor(fringes)


@kernel
def _round_each_baseline(
    white: WhiteLight, geometry: Geometry, weights: Floats1, hysteresis: float
) -> None:
    """Work outwards by the surest baselines. With no circuits, that gives the best pattern."""
    fill(white.candidate, math.nan)
    for _ in range(geometry.telescopes):
        best, surest = -1, 0.0
        for baseline in range(geometry.baselines):
            if weights[baseline] > surest and is_frontier(geometry, white.candidate, baseline):
                best, surest = baseline, weights[baseline]
        if best >= 0:
            fringes = across(geometry, white.paths_um, best) / geometry.wavelength_um
            whole = math.floor(fringes / (1 + hysteresis) + 0.5)
            reach_across(geometry, white.candidate, best, float(whole))
            continue
        for telescope in range(geometry.telescopes):  # Begin another group.
            if math.isnan(white.candidate[telescope]):
                white.candidate[telescope] = 0.0
                break


@kernel
def _chi2_gain(white: WhiteLight, geometry: Geometry, weights: Floats1, hysteresis: float) -> float:
    gain = 0.0
    for baseline in range(geometry.baselines):
        shift_um = across(geometry, white.candidate, baseline) * geometry.wavelength_um
        surplus_um = 2 * white.deviation_um[baseline] - (1 + hysteresis) * shift_um
        gain += weights[baseline] * shift_um * surplus_um
    return gain


@kernel
def _move_the_fewest(white: WhiteLight) -> None:
    """Take each group's commonest value off it, so that the pattern names who jumped."""
    telescopes = len(white.fringes)
    for group in range(telescopes):
        commonest, most = 0.0, 0
        for one in range(telescopes):
            alike = 0
            for other in range(telescopes):
                in_group = white.group[one] == group and white.group[other] == group
                alike += in_group and white.fringes[other] == white.fringes[one]
            if alike > most:
                commonest, most = white.fringes[one], alike
        for telescope in range(telescopes):
            if white.group[telescope] == group:
                white.fringes[telescope] -= commonest
