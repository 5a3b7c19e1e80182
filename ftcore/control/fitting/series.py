"""Turn rows of history into one measured path for each mode, with its noise and its gaps."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_matrix
from ftcore.control.estimating.history import SMOOTHING_FRAMES
from ftcore.control.fitting.design import Array
from ftcore.control.fitting.refusal import MIN_FIT_FRAMES, TooFewFramesError
from ftcore.control.geometry import mode_matrix

# The filter's own estimate counts as a measurement of this share of the usual weight. That fills
# a missed frame, and tames one that is nearly dark, while leaving a good frame as it is.
_ESTIMATE_WEIGHT = 0.01
_MIN_SHARE_LINKED = 0.3
_CHUNK_ROWS = 2000


class Series(NamedTuple):
    """The modes are those of the telescopes that were linked together."""

    members: list[int]
    basis: Array  # (all modes, these modes)
    path_um: Array  # (rows, modes)
    noise_um2: Array  # (modes, modes) of a row, on average
    measured: NDArray[np.bool_]  # (rows,) False where the estimate filled in
    follows: NDArray[np.bool_]  # (rows,) True if linked, and one frame after a linked row


def measured_series(
    rows: NDArray[Any], min_frames: int = MIN_FIT_FRAMES, without: Collection[int] = ()
) -> Series:
    if len(rows) < min_frames + SMOOTHING_FRAMES:
        raise TooFewFramesError
    later, rows = rows[SMOOTHING_FRAMES:], rows[:-SMOOTHING_FRAMES]
    telescopes = rows["group"].shape[1]
    members, linked = _linked_telescopes(rows["group"], min_frames, without)
    linked &= later["frame"] - rows["frame"] == SMOOTHING_FRAMES
    basis = mode_matrix(telescopes)[members].T @ mode_matrix(len(members))
    seen = baseline_matrix(telescopes) @ mode_matrix(telescopes)
    inside = np.isclose(np.square(seen @ basis).sum(axis=1), 2)
    seen = (seen @ basis)[inside]
    weights = rows["weight"][:, inside]
    smoothed_um = later["smoothed_um"] @ basis
    misfit_um = (
        rows["innovation_um"][:, inside] + (rows["predicted_um"] @ basis - smoothed_um) @ seen.T
    )

    modes = len(members) - 1
    outer = (seen[:, :, None] * seen[:, None, :]).reshape(len(seen), -1)
    information = (weights @ outer).reshape(-1, modes, modes)
    floor = _ESTIMATE_WEIGHT * information[linked].mean(axis=0)
    if not linked.any() or np.linalg.eigvalsh(floor)[0] <= 0:
        raise TooFewFramesError
    inverse = np.linalg.inv(information + floor)
    path_um = smoothed_um + np.einsum("rij,rj->ri", inverse, (weights * misfit_um) @ seen)
    # Near 1 if every mode was measured, and at most 1 − 1/modes if one was filled in.
    measured = linked & (np.einsum("rij,ji->r", inverse, floor) < 0.3)
    if measured.sum() < min_frames:
        raise TooFewFramesError
    noise_um2 = (inverse @ information @ inverse)[measured].mean(axis=0)
    follows = linked & np.r_[False, linked[:-1] & (np.diff(rows["frame"]) == 1)]
    return Series(members, basis, path_um, noise_um2, measured, follows)


def whole_windows(series: Series, lags: int) -> NDArray[np.intp]:
    """The rows that have `lags` steps before theirs, with no break and few gaps.

    A gap may lie anywhere. Were the newest rows always measured ones, they would vary more than
    the filled ones before them, and a fit would take that for growth.
    """
    breaks = np.convolve(~series.follows, np.ones(lags + 1))[: len(series.follows)]
    gaps = np.convolve(~series.measured, np.ones(lags + 1))[: len(series.follows)]
    return np.flatnonzero((breaks == 0) & (gaps <= lags / 4))


def step_moments(paths_um: Array, windows: NDArray[np.intp], lags: int) -> Array:
    """The mean outer product of the steps, where element lag·columns + column is one step."""
    steps_um = np.diff(paths_um, axis=0, prepend=paths_um[:1])
    lagged = sliding_window_view(steps_um, lags + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
    moments = np.zeros((lagged[0].size,) * 2)
    for start in range(0, len(windows), _CHUNK_ROWS):
        chunk = lagged[windows[start : start + _CHUNK_ROWS] - lags].reshape(-1, len(moments))
        moments += chunk.T @ chunk
    return moments / len(windows)


def _linked_telescopes(
    groups: NDArray[np.int64], min_frames: int, without: Collection[int]
) -> tuple[list[int], NDArray[np.bool_]]:
    """Leave out the least linked telescopes until the rest are together for long enough."""
    members = [telescope for telescope in range(groups.shape[1]) if telescope not in without]
    while len(members) > 1:
        labels = groups[:, members]
        linked = (labels == labels[:, :1]).all(axis=1)
        if linked.sum() >= max(min_frames, _MIN_SHARE_LINKED * len(groups)):
            return members, linked
        company = [(labels == labels[:, [column]]).sum() for column in range(len(members))]
        members.pop(int(np.argmin(company)))
    raise TooFewFramesError
