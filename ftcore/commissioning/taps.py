"""Each actuator's response frame by frame, from small random steps seen in the lamp's fringes."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ftcore.base.baselines import baseline_matrix
from ftcore.calibration import Calibration
from ftcore.calibration.limits import MAX_TAPS
from ftcore.commissioning.bench import Array, Bench, MeasurementError
from ftcore.commissioning.detector import Detector, ordinary
from ftcore.commissioning.probing import Steps, probe

_PROBE_FRINGES = 1 / 16  # Two beams that step opposite ways then move by a quarter of a fringe.
_USUAL_TAPS = 12
_MIN_ROWS = 400
_PARTS = 8
_NEGLIGIBLE_SHARE = 0.002  # of the gain
_MAX_ERROR_SHARE = 0.05
_MAX_MISMATCH = 0.2  # between the taps' sum and the gain on a slow ramp


class Taps(NamedTuple):
    um_per_volt: Array  # (telescopes, taps)
    tap_error: Array  # (telescopes,) µm/V, the standard error of any one tap
    gain_error: Array  # and of their sum


class Effort(NamedTuple):
    rounds: tuple[int, ...]  # Takes to add, until the result is good enough.
    wanted_error_share: float


THOROUGH = Effort((3, 3, 6, 8), 0.005)
BRIEF = Effort((1, 1, 2, 4, 12), 0.02)


def measure_taps(
    bench: Bench,
    detector: Detector,
    draft: Calibration,
    um_per_volt: Array,
    frames: int,
    effort: Effort,
) -> Taps:
    """`draft` gives the P2VM, and `um_per_volt` the size of each gain on a slow ramp."""
    bench.light(range(bench.telescopes))
    random, takes, taps = np.random.default_rng(0), list[Steps](), None
    incidence = baseline_matrix(draft.telescopes) * draft.measured[:, None]
    size_volts = _PROBE_FRINGES * draft.central_wavelength / um_per_volt
    for more in effort.rounds:
        takes += [probe(bench, detector, draft, size_volts, random, frames) for _ in range(more)]
        taps = _shortest_fit(takes, incidence, um_per_volt)
        if taps is not None and (taps.gain_error <= effort.wanted_error_share * um_per_volt).all():
            break
    if taps is None:
        raise MeasurementError(
            "too many frames were missed to follow a step to its end. "
            "Close other programs, or run the camera more slowly."
        )
    _check(taps, um_per_volt)
    return taps


def _shortest_fit(takes: list[Steps], incidence: Array, um_per_volt: Array) -> Taps | None:
    """Find where the response ends, and fit only that far: later taps would just add noise."""
    for span in (_USUAL_TAPS, MAX_TAPS):
        history, path_um = _rows(takes, span)
        if len(history) < _MIN_ROWS:
            return None
        taps = _robust_fit(history, path_um, incidence)
        floor = np.maximum(3.5 * taps.tap_error, _NEGLIGIBLE_SHARE * um_per_volt)
        counts = (np.abs(taps.um_per_volt) > floor[:, None]).any(axis=0)
        # One more, since a tail that fades into the noise still adds to the gain.
        length = int(np.flatnonzero(counts).max(initial=0)) + 2
        mismatch = np.abs(np.abs(taps.um_per_volt.sum(axis=1)) / um_per_volt - 1)
        if length < span and mismatch.max() < _MAX_MISMATCH:
            break
    return _robust_fit(*_rows(takes, min(length, span)), incidence)


def _rows(takes: list[Steps], span: int) -> tuple[Array, Array]:
    """(rows, telescopes, span) steps of the commands, newest first, and the paths' steps.

    Nobody knows when a command landed among missed frames, so no row reaches back to a gap.
    """
    histories, paths = [], []
    for take in takes:
        kept = sliding_window_view(take.follows, span).all(axis=1) & take.seen[span - 1 :]
        histories.append(sliding_window_view(take.volts, span, axis=0)[kept, :, ::-1])
        paths.append(take.path_um[span - 1 :][kept])
    return np.concatenate(histories), np.concatenate(paths)


def _robust_fit(history: Array, path_um: Array, incidence: Array) -> Taps:
    kept = np.ones(len(history), bool)
    for _ in range(4):
        taps = _solve(*_normal_equations(history[kept], path_um[kept], incidence))
        kept = ordinary(path_um - np.einsum("rjt,jt->rj", history, taps) @ incidence.T)
    # The errors of one frame and the next are related, so leave out a stretch at a time instead.
    parts = [
        _normal_equations(history[part], path_um[part], incidence)
        for part in np.array_split(np.flatnonzero(kept), _PARTS)
    ]
    normal, projected = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
    fits = np.array([_solve(normal - part[0], projected - part[1]) for part in parts])
    variances = fits.var(axis=0).mean(axis=1), fits.sum(axis=2).var(axis=0)
    return Taps(_solve(normal, projected), *np.sqrt(np.multiply(variances, _PARTS - 1)))


def _normal_equations(history: Array, path_um: Array, incidence: Array) -> tuple[Array, Array]:
    """Of least squares over every baseline at once."""
    flat, span = history.reshape(len(history), -1), history.shape[2]
    normal = flat.T @ flat * np.kron(incidence.T @ incidence, np.ones((span, span)))
    return normal, np.einsum("rjt,rj->jt", history, path_um @ incidence)


def _solve(normal: Array, projected: Array) -> Array:
    return np.asarray(np.linalg.lstsq(normal, projected.ravel())[0], float).reshape(projected.shape)


def _check(taps: Taps, um_per_volt: Array) -> None:
    rows = zip(taps.um_per_volt, taps.gain_error, um_per_volt, strict=True)
    for number, (row, error, gain) in enumerate(rows, start=1):
        if not error <= _MAX_ERROR_SHARE * gain:
            raise MeasurementError(
                f"the taps of actuator {number} are uncertain by {error / gain:.0%} of its gain. "
                "Take more frames, brighten the lamp, or quieten the bench."
            )
        if not abs(abs(row.sum()) / gain - 1) < _MAX_MISMATCH:
            raise MeasurementError(
                f"actuator {number} gives {abs(row.sum()):.3g} µm/V within {MAX_TAPS} frames of a "
                f"small step, but {gain:.3g} µm/V on a slow ramp. It is too slow or far from "
                "linear, or the P2VM is wrong."
            )
