"""A recording's columns in bins of time, as few as a plot can show."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.recording.recording import Recording
from ftcore.report.clock import Clock
from ftcore.telemetry.block import Telemetry, times_ns

Array = NDArray[np.float64]

_BINS = 900
_MIN_BIN_FRAMES = 4


class Envelope:
    """The least, the mean and the greatest of each column in each bin of time, or NaN."""

    def __init__(self, bins: int, columns: int) -> None:
        self.low = np.full((bins, columns), np.nan)
        self.high = self.low.copy()
        self._total, self._count = np.zeros((2, bins, columns))

    @property
    def mean(self) -> Array:
        return self.mean_over(1)

    def mean_over(self, bins: int) -> Array:
        """In wider bins, each of this many."""
        starts = np.arange(0, len(self._total), bins)
        total, count = (np.add.reduceat(one, starts) for one in (self._total, self._count))
        return np.asarray(total / np.where(count, count, np.nan))

    def add(self, bins: NDArray[np.int64], values: Array) -> None:
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        at, known = bins[starts], np.isfinite(values)
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(values, starts))
        self.high[at] = np.fmax(self.high[at], np.fmax.reduceat(values, starts))
        self._total[at] += np.add.reduceat(np.where(known, values, 0), starts)
        self._count[at] += np.add.reduceat(known, starts, dtype=int)


class Course:
    def __init__(self, recording: Recording, clock: Clock) -> None:
        self.contents = contents = recording._contents
        if not recording.frames:
            raise InputError(f"{recording.files[0]} has no frames")
        self.clock = clock
        names = contents.telescope_names
        self.baselines = [f"{first}–{second}" for first, second in combinations(names, 2)]
        last = recording.select(slice(-1, None), [])
        self.last_frame = int(last["frame"][0])
        self._start_ns = contents.stretches[0].start_ns
        span_ns = max(int(times_ns(last)[0]) + round(last.frame_period * 1e9) - self._start_ns, 1)
        longest_ns = round(max(one.frame_period for one in contents.stretches) * 1e9)
        self._bin_ns = max(-(-span_ns // (_BINS * longest_ns)), _MIN_BIN_FRAMES) * longest_ns
        edges_ns = self._bin_ns * np.arange(-(-span_ns // self._bin_ns) + 1, dtype=float)
        self._edges_s = (self._start_ns + np.minimum(edges_ns, span_ns)) / 1e9
        self.envelopes: dict[str, Envelope] = {}

    @property
    def edges_s(self) -> Array:
        """On the plots' axis. Where the system's clock was put back, that stands still."""
        return np.maximum.accumulate(self.clock.on_axis(self._edges_s))

    def places_s(self, frames: list[int]) -> Array:
        """Where these frames are on the plots' axis."""
        return self.clock.on_axis(np.array([self.clock.time_s(frame) for frame in frames], float))

    def add(self, block: Telemetry, columns: Mapping[str, NDArray[Any]]) -> None:
        count = len(self._edges_s) - 1
        bins = ((times_ns(block) - self._start_ns) // self._bin_ns).clip(0, count - 1)
        for name, values in columns.items():
            if name not in self.envelopes:
                self.envelopes[name] = Envelope(count, values.shape[1])
            self.envelopes[name].add(bins, np.asarray(values, float))
