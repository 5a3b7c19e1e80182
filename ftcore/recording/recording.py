"""A recording on disk, read as it is needed."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError, suggestion
from ftcore.recording import open_loop
from ftcore.recording.contents import Contents
from ftcore.telemetry.block import Telemetry

_BLOCK_BYTES = 32 * 2**20
_MAX_CACHED_BYTES = 16 * 2**20


class Recording(Mapping[str, NDArray[Any]]):
    """What `read_telemetry` returns. A column is read when it is asked for, as `recording.snr`."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._names = ("time_s", *(contents.columns.names or ()))
        self._cache: dict[str, NDArray[Any]] = {}
        self.files = contents.files
        self.frames = contents.frames
        """How many rows there are."""
        self.frame_period = contents.frame_period
        self.calibration = contents.calibration
        """None for an OPDC table."""
        self.settings = contents.settings
        self.events = contents.events
        self.exposures = contents.exposures
        self.gaps = contents.gaps

    def select(self, rows: slice = slice(None), columns: Iterable[str] | None = None) -> Telemetry:
        """Load a run of rows, with every column or with those named."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputError(f"rows must be a slice with no step, not {rows!r:.60}")
        start, stop, _ = rows.indices(self.frames)
        layout = self._layout(columns)
        empty = Telemetry(np.empty(0, layout), self.frame_period, {})
        return next(self._read(start, stop, layout, stop - start), empty)

    def blocks(self, columns: Iterable[str] | None = None) -> Iterator[Telemetry]:
        """Go through all the rows, about 32 MiB at a time."""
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
        return f"<Recording: {self._contents.title}, {self.frames} frames>"

    def _blocks(self, columns: Iterable[str] | None, start: int, stop: int) -> Iterator[Telemetry]:
        layout = self._layout(columns)
        return self._read(start, stop, layout, max(_BLOCK_BYTES // layout.itemsize, 1))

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

    def _read(self, start: int, stop: int, layout: np.dtype[Any], size: int) -> Iterator[Telemetry]:
        """Regroup the chunks of the files into blocks of `size` rows."""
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
                    yield Telemetry(rows, self.frame_period, {})
                    start += filled
                    rows, filled = np.empty(min(size, stop - start), layout), 0
