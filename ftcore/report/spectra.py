"""The spectra of a recording of any length, as fine as its tracked stretches allow."""

import numpy as np
from numpy.typing import NDArray

from ftcore.report.sensor_ranking import CrossSpectra
from ftcore.telemetry.welch import Welch, without_gaps

Array = NDArray[np.float64]

# Chopping leaves only short stretches, so several lengths are tried at once.
_SEGMENT_FRAMES = (4096, 1024, 256)
_MIN_SEGMENTS = 3
_AMPLE_SEGMENTS = (10, 5)  # Of the two longer lengths.


class Spectra:
    def __init__(
        self, baselines: int, period_s: float, sensors: CrossSpectra | None = None
    ) -> None:
        self.sensors = sensors
        self._trials = [Welch(length, baselines, period_s) for length in _SEGMENT_FRAMES]
        self.tracked_frames = 0.0
        """The mean over the baselines."""

    def add(
        self,
        frames: NDArray[np.int64],
        residual_um: Array,
        open_loop_um: Array,
        readings: Array | None = None,
    ) -> None:
        """Take rows that are NaN where not tracked. No segment spans two calls."""
        self.tracked_frames += np.isfinite(open_loop_um).sum() / open_loop_um.shape[1]
        breaks = np.flatnonzero(np.diff(frames) > _SEGMENT_FRAMES[-1]) + 1
        for rows in np.split(np.arange(len(frames)), breaks):
            these = frames[rows]
            if these[-1] - these[0] >= 4 * len(these):  # Mostly gaps
                continue
            stretch = without_gaps(these, residual_um[rows], open_loop_um[rows])
            for trial in self._trials:
                trial.add(stretch)
            if self.sensors and readings is not None:
                self.sensors.add(these, readings[rows], stretch)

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
