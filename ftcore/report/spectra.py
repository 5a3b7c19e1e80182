"""Welch's spectra over a recording of any length, using only the stretches that were tracked."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ftcore.recording.open_loop import bridged

Array = NDArray[np.float64]

# Chopping leaves only short stretches, so several lengths are tried at once.
_SEGMENT_FRAMES = (4096, 1024, 256)
_MIN_TRACKED_SHARE = 0.9
_MIN_SEGMENTS = 3
_AMPLE_SEGMENTS = (10, 5)  # Of the two longer lengths.


class Welch:
    """One-sided densities in µm²/Hz, (baselines, frequencies). NaN for a baseline with no data."""

    def __init__(self, length: int, baselines: int, period_s: float) -> None:
        self.length = length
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

    def add(self, tracked: NDArray[np.bool_], series: tuple[Array, Array]) -> None:
        """Take (frames, baselines) with no frame absent."""
        if len(tracked) < self.length:
            return
        for baseline in range(len(self.segments)):
            whole = self._cut(tracked[:, baseline]).mean(axis=1) >= _MIN_TRACKED_SHARE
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


class Spectra:
    def __init__(self, baselines: int, period_s: float) -> None:
        self._trials = [Welch(length, baselines, period_s) for length in _SEGMENT_FRAMES]

    def add(self, frames: NDArray[np.int64], residual_um: Array, open_loop_um: Array) -> None:
        """Take rows that are NaN where not tracked. No segment spans two calls."""
        breaks = np.flatnonzero(np.diff(frames) > _SEGMENT_FRAMES[-1]) + 1
        for rows in np.split(np.arange(len(frames)), breaks):
            these = frames[rows]
            if these[-1] - these[0] >= 4 * len(these):  # Mostly gaps
                continue
            every = np.arange(these[0], these[-1] + 1)
            tracked = np.zeros((len(every), residual_um.shape[1]), bool)
            tracked[these - these[0]] = np.isfinite(open_loop_um[rows])
            series = (
                bridged(these, residual_um[rows], every),
                bridged(these, open_loop_um[rows], every),
            )
            for trial in self._trials:
                trial.add(tracked, series)

    def best(self) -> Welch | None:
        """The finest that uses most of the data, if there is enough for any."""
        shortest = self._trials[-1]
        present = shortest.segments >= _MIN_SEGMENTS
        if not present.any():
            return None
        for trial, ample in zip(self._trials, _AMPLE_SEGMENTS, strict=False):
            used = (
                trial.segments * trial.length / np.maximum(shortest.segments * shortest.length, 1)
            )
            if np.median(used[present]) >= 0.5 and trial.segments.max() >= ample:
                return trial
        return shortest


def reverse_cumulative_nm(welch: Welch, density: Array) -> Array:
    """The rms of all that lies above each frequency."""
    above = np.cumsum(density[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(1000 * np.sqrt(above * welch.frequency_hz[0]))
