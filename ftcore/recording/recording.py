"""A recording on disk, read as it is needed."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError, suggestion
from ftcore.calibration import Calibration
from ftcore.recording import open_loop
from ftcore.recording.choosing import by_target, only_one
from ftcore.recording.contents import Contents
from ftcore.telemetry.block import Telemetry

_BLOCK_BYTES = 32 * 2**20
_MAX_CACHED_BYTES = 16 * 2**20


class Recording(Mapping[str, NDArray[Any]]):
    """What `read_telemetry` returns. A column is read when it is asked for, as `recording.snr`.

    The frame period, calibration, camera mode, target and background raise `InputError` if they
    changed during it. Each of its `stretches` has one of each.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._names = ("time_s", *(contents.columns.names or ()))
        self._cache: dict[str, NDArray[Any]] = {}
        self.files = contents.files
        self.frames = contents.frames
        """How many rows there are."""
        self.settings = contents.stretches[0].settings
        """The settings at its first row."""
        self.events = contents.events
        self.exposures = contents.exposures
        self.gaps = contents.gaps
        self.sensor_channels = contents.sensor_channels
        """The `telescope` and the `name` of each vibration sensor's channel."""

    @cached_property
    def targets(self) -> tuple["Recording", ...]:
        """Its parts, one for each target. Any rows before the first target make a part too."""
        return tuple(map(Recording, by_target(self._contents)))

    @cached_property
    def stretches(self) -> tuple["Recording", ...]:
        """Its parts, cut at each change of target, mode, settings, telescopes or background."""
        return tuple(map(Recording, self._contents.split(lambda one: one.number)))

    @property
    def target(self) -> str | None:
        """The star's name, or None if none had been named."""
        return only_one(self._contents, "targets").target

    @property
    def camera_mode(self) -> str | None:
        """The mode's name, or None if the camera has no modes."""
        return only_one(self._contents, "camera modes").mode

    @property
    def frame_period(self) -> float:
        return only_one(self._contents, "camera modes").frame_period

    @property
    def calibration(self) -> Calibration | None:
        """The calibration that the rows were measured with, or None for an OPDC table."""
        return only_one(self._contents, "camera modes").calibration

    @property
    def background_e(self) -> NDArray[np.float64] | None:
        """(channels, outputs): the electrons taken off each frame. None for an OPDC table."""
        return only_one(self._contents, "backgrounds").background_e

    def select(self, rows: slice = slice(None), columns: Iterable[str] | None = None) -> Telemetry:
        """Load a run of rows, with every column or with those named.

        Its `frame_period` is NaN if those rows have several. Its `time_s` is always right.
        """
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputError(f"rows must be a slice with no step, not {rows!r:.60}")
        start, stop, _ = rows.indices(self.frames)
        layout = self._layout(columns)
        periods = {period_s for _, period_s in self._by_period(start, stop)}
        periods = periods or {self._contents.stretches[0].frame_period}
        period_s = periods.pop() if len(periods) == 1 else math.nan
        loaded = next(self._read(range(start, stop), layout, stop - start), np.empty(0, layout))
        return Telemetry(loaded, period_s, {})

    def blocks(self, columns: Iterable[str] | None = None) -> Iterator[Telemetry]:
        """Go through all the rows, about 32 MiB at a time. No block has two frame periods."""
        return self._blocks(columns, 0, self.frames)

    def disturbance_um(self) -> NDArray[np.float64]:
        """(frames, telescopes): the pseudo-open loop, from the first lock to the last.

        There is a row for every frame, with straight lines across gaps. It starts from zero, and
        has neither the loop's own steps of whole fringes nor the power of the sensor's noise.
        """
        return open_loop.disturbance_um(self._contents, self.blocks(open_loop.COLUMNS))

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._names:
            raise KeyError(name)
        if name in self._cache:
            return self._cache[name]
        column = self.select(columns=[name])[name]
        if column.nbytes <= _MAX_CACHED_BYTES:
            column.flags.writeable = False
            self._cache[name] = column
        return column

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name.startswith("_") or name not in self:
            raise AttributeError(f"the recording has no column {name!r}")
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        targets = {one.target for one in self._contents.stretches}
        facts = (self._contents.title, targets.pop() if len(targets) == 1 else None)
        return f"<Recording: {', '.join(filter(None, facts))}, {self.frames} frames>"

    def _blocks(self, columns: Iterable[str] | None, start: int, stop: int) -> Iterator[Telemetry]:
        layout = self._layout(columns)
        size = max(_BLOCK_BYTES // layout.itemsize, 1)
        return (
            Telemetry(loaded, period_s, {})
            for rows, period_s in self._by_period(start, stop)
            for loaded in self._read(rows, layout, size)
        )

    def _by_period(self, start: int, stop: int) -> Iterator[tuple[range, float]]:
        """Cut these rows wherever the frame period changes."""
        end = 0
        stretches = self._contents.stretches
        for period_s, alike in itertools.groupby(stretches, lambda one: one.frame_period):
            first, end = end, end + sum(len(one.rows) for one in alike)
            if rows := range(max(start, first), min(stop, end)):
                yield rows, period_s

    def _layout(self, columns: Iterable[str] | None) -> np.dtype[Any]:
        columns = [columns] if isinstance(columns, str) else columns
        clock = [name for name in ("frame", "time_ns") if name in self._names]
        names = dict.fromkeys([*clock, *(self._names if columns is None else columns)])
        for name in names:
            if name not in self._names:
                hint = suggestion(str(name), self._names)
                raise InputError(f"{self.files[0]} has no column {name!r}. {hint}")
        stored = self._contents.columns
        return np.dtype([(name, stored[name]) for name in names if name != "time_s"], align=True)

    def _read(self, wanted: range, layout: np.dtype[Any], size: int) -> Iterator[NDArray[Any]]:
        """Regroup the chunks of the files into blocks of `size` rows."""
        start, stop = (self._contents.rows.start + row for row in (wanted.start, wanted.stop))
        if start >= stop:
            return
        rows, filled = np.empty(min(size, stop - start), layout), 0
        for chunk in self._contents.read(start, stop, layout.names or ()):
            taken, available = 0, len(chunk["frame"])
            while taken < available:
                count = min(available - taken, len(rows) - filled)
                for name, column in chunk.items():
                    rows[name][filled : filled + count] = column[taken : taken + count]
                taken, filled = taken + count, filled + count
                if filled == len(rows):
                    yield rows
                    start += filled
                    rows, filled = np.empty(min(size, stop - start), layout), 0
