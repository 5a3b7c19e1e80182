"""The record that the model is fitted to: each frame's step in the pseudo-open-loop path."""

import math

import numpy as np

from ftcore.compiled import Floats1, Struct, kernel
from ftcore.compiled.ring import Ring, commit, stage

_SPARE_ROWS = 256  # Written while the fitter copies the rest.


class HistoryRow(Struct):
    step_um: Floats1  # (baselines,) NaN unless linked in this frame and the one before
    weight: Floats1  # 1/µm² of this frame's phase; zero where the prediction stood in for it


class History(Struct):
    open_loop_um: Floats1  # (baselines,) Φ − Φ_CP − M·x, unwrapped about the prediction
    row: HistoryRow
    ring: Ring

    def __init__(self, baselines: int, frames: int) -> None:
        row = HistoryRow(step_um=np.zeros(baselines), weight=np.zeros(baselines))
        super().__init__(
            open_loop_um=np.full(baselines, np.nan), row=row, ring=Ring(frames + _SPARE_ROWS, row)
        )


@kernel
def note_open_loop(history: History, baseline: int, path_um: float, weight: float) -> None:
    history.row.step_um[baseline] = path_um - history.open_loop_um[baseline]
    history.row.weight[baseline] = weight
    history.open_loop_um[baseline] = path_um


@kernel
def close_row(history: History) -> None:
    """Keep the row if any baseline is linked, so that a long gap does not push out good data."""
    for baseline in range(len(history.open_loop_um)):
        if math.isfinite(history.open_loop_um[baseline]):
            stage(history.ring, history.row.words, 0)
            commit(history.ring)
            return
