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


def hann(length: int) -> Array:
    return np.asarray(np.hanning(length + 1)[:-1])


def segments_of(column: NDArray[Any], length: int) -> NDArray[Any]:
    return sliding_window_view(column, length)[:: length // 2]


def densities(segments: Array) -> Array:
    """Of each row, less its trend: one-sided, per cycle a frame, without the two end frequencies.

    scipy.signal does the same, but takes long enough to import to stall a running tracker.
    """
    window = hann(segments.shape[1])
    ramp = np.arange(len(window)) - (len(window) - 1) / 2
    level = segments - segments.mean(axis=1, keepdims=True)
    level -= np.einsum("sf,f->s", level, ramp / np.sum(ramp**2))[:, None] * ramp
    return np.asarray(2 * np.abs(np.fft.rfft(level * window)[:, 1:-1]) ** 2 / np.sum(window**2))


class Welch:
    """One-sided densities in µm²/Hz, (baselines, frequencies). NaN for a baseline with no data."""

    def __init__(
        self, length: int, baselines: int, period_s: float, min_tracked_share: float = 0.9
    ) -> None:
        self.length = length
        self._min_tracked_share = min_tracked_share
        self.frequency_hz: Array = np.fft.rfftfreq(length, period_s)[1:-1].astype(float)
        self.segments = np.zeros(baselines, int)
        self.window, self._period_s = hann(length), period_s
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
            shares = segments_of(tracked[:, baseline], self.length).mean(axis=1)
            whole = shares >= self._min_tracked_share
            self.segments[baseline] += whole.sum()
            for totals, values in zip(self._totals, series, strict=True):
                segments = segments_of(values[:, baseline], self.length)[whole]
                totals[baseline] += self._period_s * densities(segments).sum(axis=0)

    def _mean(self, totals: Array) -> Array:
        return np.asarray(totals / np.where(self.segments, self.segments, np.nan)[:, None])
