"""The record that the model is fitted to: the pseudo-open-loop path, frame by frame."""

import math

import numpy as np

from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore.compiled.ring import Ring, commit, stage
from ftcore.control.estimating.kalman import Kalman

SMOOTHING_FRAMES = 8
_SPARE_ROWS = 256  # Written while the fitter copies the rest.


class HistoryRow(Struct):
    """Paths of the modes leave out the shifts made by searches and corrections."""

    frame: int
    episode: int  # the watchdog's
    fallen_back: bool
    step_um: Floats1  # (baselines,) of Φ − M·x; NaN unless linked now and in the frame before
    innovation_um: Floats1  # (baselines,)
    weight: Floats1  # (baselines,) 1/µm²; zero where the prediction stood in for the phase
    predicted_um: Floats1  # (modes,) before this frame's measurement
    smoothed_um: Floats1  # (modes,) of SMOOTHING_FRAMES ago, knowing the frames since
    group: Ints1  # (telescopes,) labels, alike for those that are linked together
    command_um: Floats1  # (telescopes,)
    reading_steps: Floats1  # (sensors,) as the loop took them; NaN while a channel is left out


class History(Struct):
    open_loop_um: Floats1  # (baselines,) Φ − Φ_CP − M·x, unwrapped about the prediction
    row: HistoryRow
    ring: Ring

    def __init__(self, telescopes: int, baselines: int, frames: int, sensors: int = 0) -> None:
        row = HistoryRow(
            step_um=np.zeros(baselines),
            innovation_um=np.zeros(baselines),
            weight=np.zeros(baselines),
            predicted_um=np.zeros(telescopes - 1),
            smoothed_um=np.zeros(telescopes - 1),
            group=np.zeros(telescopes),
            command_um=np.zeros(telescopes),
            reading_steps=np.zeros(sensors),
        )
        super().__init__(
            open_loop_um=np.full(baselines, np.nan), row=row, ring=Ring(frames + _SPARE_ROWS, row)
        )


@kernel
def note_baseline(
    history: History, baseline: int, path_um: float, innovation_um: float, weight: float
) -> None:
    history.row.step_um[baseline] = path_um - history.open_loop_um[baseline]
    history.row.innovation_um[baseline] = innovation_um
    history.row.weight[baseline] = weight
    history.open_loop_um[baseline] = path_um


@kernel
def note_filter(history: History, kalman: Kalman) -> None:
    old = min(SMOOTHING_FRAMES * kalman.modes, kalman.states - kalman.modes)
    for mode in range(kalman.modes):
        history.row.predicted_um[mode] = kalman.unshifted_prior[mode]
        history.row.smoothed_um[mode] = kalman.estimate[0, old + mode] - kalman.shifted[mode]


@kernel
def close_row(history: History) -> None:
    """Keep the row if any baseline is linked, so that a long gap does not push out good data."""
    for baseline in range(len(history.open_loop_um)):
        if math.isfinite(history.open_loop_um[baseline]):
            stage(history.ring, history.row.words, 0)
            commit(history.ring)
            return
