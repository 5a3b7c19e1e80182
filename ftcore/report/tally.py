"""The sums of one stretch, and their means over several."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.recording.contents import Contents
from ftcore.telemetry.statistics import Mean


class Tally:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        (self.stretch,) = contents.stretches
        self.last_frame = self.stretch.first_frame
        self.lock_frame: int | None = None
        self.fringe_jumps = 0
        self.means: dict[str, Mean] = {}

    def add(self, frames: NDArray[np.int64], columns: Mapping[str, NDArray[Any]]) -> None:
        """Each column is NaN in the rows that it is not to be judged on."""
        self.last_frame = int(frames[-1])
        if self.lock_frame is None and columns["tracking"].any():
            self.lock_frame = int(frames[np.argmax(columns["tracking"])])
        for name, values in columns.items():
            self.means.setdefault(name, Mean(values.shape[1])).add(values)


def means_of(tallies: Sequence[Tally]) -> dict[str, NDArray[np.float64]]:
    """Over time, so a slow mode's frame counts for more than a fast one's."""
    sums: dict[str, Any] = defaultdict(float)
    for tally in tallies:
        for name, mean in tally.means.items():
            sums[name] += tally.stretch.frame_period * np.array([mean.total, mean.count])
    return {
        name: total / np.where(time_s, time_s, np.nan) for name, (total, time_s) in sums.items()
    }
