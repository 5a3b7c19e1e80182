"""What each format's reader finds in its files."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration

Chunks = Iterator[Mapping[str, NDArray[Any]]]
Records = tuple[dict[str, Any], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Stretch:
    """Rows with one target, mode, background and set of settings."""

    number: int = 1
    """In its run, from 1."""
    files: tuple[Path, ...]
    rows: range
    """Among those of the run."""
    first_frame: int = 0
    start_ns: int = 0
    """Of the first row, on the tracker's clock."""
    frame_period: float
    exposure_s: float
    """The part of a frame in which light is gathered."""
    period_since_frame: int = 0
    """The camera may have had another period before this frame."""
    actuator_response: NDArray[np.float64] | None
    calibration: Calibration | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    target_number: int = 0
    target: str | None = None
    mode: str | None = None
    background_e: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class Contents:
    """A run, or the stretches of it that were chosen."""

    name: str
    run: tuple[Stretch, ...]
    stretches: tuple[Stretch, ...]
    fringe_um: float
    telescope_names: tuple[str, ...]
    columns: np.dtype[Any]
    read: Callable[[int, int, Sequence[str]], Chunks]
    """Takes the run's first row wanted, the one past the last, and the columns."""
    simulated: bool
    gaps: Records
    events: Records = ()
    exposures: Records = ()
    sensor_channels: Records = ()
    remarks: tuple[str, ...] = ()
    """Sentences on what the run's files lack."""

    @functools.cached_property
    def measured(self) -> NDArray[np.bool_]:
        """(baselines,) whether the combiner measured each. An OPDC table does not say."""
        if (calibration := self.run[0].calibration) is None:
            return np.ones(math.comb(len(self.telescope_names), 2), bool)
        return calibration.measured

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(path for one in self.stretches for path in one.files)

    @property
    def run_files(self) -> tuple[Path, ...]:
        return tuple(path for one in self.run for path in one.files)

    @property
    def rows(self) -> range:
        return range(self.stretches[0].rows.start, self.stretches[-1].rows.stop)

    @property
    def frames(self) -> int:
        return len(self.rows)

    @property
    def numbers(self) -> str:
        """What a user gives to choose these stretches: "3", or "3-5"."""
        first, last = self.stretches[0].number, self.stretches[-1].number
        return str(first) if first == last else f"{first}-{last}"

    @property
    def is_whole(self) -> bool:
        return len(self.stretches) == len(self.run)

    @property
    def title(self) -> str:
        return self.name if self.is_whole else f"{self.name}, stretch {self.numbers}"

    def stretch_indices(self, frames: NDArray[np.int64]) -> NDArray[np.intp]:
        """Where among `stretches` each frame is."""
        return np.searchsorted([one.first_frame for one in self.stretches[1:]], frames, "right")

    def cut(self, first: Stretch, last: Stretch) -> "Contents":
        """Events go by their frame, since the file that took one in may be a neighbour's."""
        later = self.run[last.number :]
        start = first.first_frame if first.number > 1 else -math.inf
        stop = later[0].first_frame if later else math.inf

        def within(records: Records, key: str) -> Records:
            return tuple(one for one in records if start <= one[key] < stop)

        return dataclasses.replace(
            self,
            stretches=self.run[first.number - 1 : last.number],
            gaps=within(self.gaps, "first_frame"),
            events=within(self.events, "frame"),
            exposures=within(self.exposures, "start_frame"),
        )

    def split(self, key: Callable[[Stretch], object]) -> list["Contents"]:
        """Cut wherever the key changes."""
        groups = (list(alike) for _, alike in itertools.groupby(self.stretches, key))
        return [self.cut(group[0], group[-1]) for group in groups]
