"""Welch's spectra of the residual and the pseudo-open loop, over the frames that were tracked."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.float64]


def bridged(frames: NDArray[np.int64], values: Array, onto: NDArray[np.int64]) -> Array:
    """Put each column on other frames, with straight lines across what is absent or NaN."""
    columns = np.zeros((values.shape[1], len(onto)))
    for index, column in enumerate(values.T):
        if (known := np.isfinite(column)).any():
            columns[index] = np.interp(onto, frames[known], column[known])
    return columns.T


class Stretch(NamedTuple):
    """(frames, baselines), with no frame absent."""

    tracked: NDArray[np.bool_]
    residual_um: Array
    open_loop_um: Array


def without_gaps(frames: NDArray[np.int64], residual_um: Array, open_loop_um: Array) -> Stretch:
    """Take rows that are NaN where not tracked."""
    every = np.arange(frames[0], frames[-1] + 1)
    tracked = np.zeros((len(every), residual_um.shape[1]), bool)
    tracked[frames - frames[0]] = np.isfinite(open_loop_um)
    return Stretch(
        tracked, bridged(frames, residual_um, every), bridged(frames, open_loop_um, every)
    )


class Welch:
    """One-sided densities in µm²/Hz, (baselines, frequencies). NaN for a baseline with no data."""

    def __init__(
        self, length: int, baselines: int, period_s: float, min_tracked_share: float = 0.9
    ) -> None:
        self.length = length
        self._min_tracked_share = min_tracked_share
        self.frequency_hz: Array = np.fft.rfftfreq(length, period_s)[1:-1].astype(float)
        self.segments = np.zeros(baselines, int)
        self.window = np.hanning(length + 1)[:-1]
        self._scale = 2 * period_s / np.sum(self.window**2)
        ramp = np.arange(length) - (length - 1) / 2
        self._ramp = ramp / np.linalg.norm(ramp)
        self._totals = np.zeros((2, baselines, len(self.frequency_hz)))

    @property
    def residual(self) -> Array:
        return self._mean(self._totals[0])

    @property
    def open_loop(self) -> Array:
        return self._mean(self._totals[1])

    def add(self, stretch: Stretch) -> None:
        tracked, *series = stretch
        if len(tracked) < self.length:
            return
        for baseline in range(len(self.segments)):
            whole = self._cut(tracked[:, baseline]).mean(axis=1) >= self._min_tracked_share
            self.segments[baseline] += whole.sum()
            for totals, values in zip(self._totals, series, strict=True):
                segments = self._cut(values[:, baseline])[whole]
                segments -= segments.mean(axis=1, keepdims=True)
                segments -= np.einsum("sf,f->s", segments, self._ramp)[:, None] * self._ramp
                amplitudes = np.fft.rfft(segments * self.window)[:, 1:-1]
                totals[baseline] += self._scale * np.sum(np.abs(amplitudes) ** 2, axis=0)

    def _cut(self, column: NDArray[Any]) -> NDArray[Any]:
        return sliding_window_view(column, self.length)[:: self.length // 2]

    def _mean(self, totals: Array) -> Array:
        return np.asarray(totals / np.where(self.segments, self.segments, np.nan)[:, None])
