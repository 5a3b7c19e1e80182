"""A run of frames, by column."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import pairs
from ftcore.base.errors import InputError


class Telemetry(Mapping[str, NDArray[Any]]):
    """Read-only NumPy columns with a row for each frame, as `block["snr"]` or `block.snr`.

    `lost` is how many rows were dropped just before this block, because its reader was slow.
    """

    def __init__(
        self, rows: NDArray[Any], frame_period: float, extras: Mapping[str, int], lost: int = 0
    ) -> None:
        rows.flags.writeable = False
        self._rows = rows
        self._extras = extras
        self.frame_period = frame_period
        self.lost = lost

    @classmethod
    def join(cls, blocks: Sequence["Telemetry"]) -> "Telemetry":
        """Put one or more blocks from one tracker end to end. `frame_period` is the first's."""
        if not blocks:
            raise InputError("there are no blocks to join; a stream's drain() may return none")
        first = blocks[0]
        if any(block._rows.dtype != first._rows.dtype for block in blocks[1:]):
            raise InputError("blocks with different columns cannot be joined")
        rows = np.concatenate([_opaque(block._rows) for block in blocks]).view(first._rows.dtype)
        return cls(rows, first.frame_period, first._extras, sum(block.lost for block in blocks))

    def select(self, rows: slice | NDArray[np.bool_]) -> "Telemetry":
        """Return some of the rows."""
        return Telemetry(
            _opaque(self._rows)[rows].view(self._rows.dtype), self.frame_period, self._extras
        )

    @property
    def frames(self) -> int:
        """How many rows there are."""
        return len(self._rows)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name in self._rows.dtype.fields and name != "extras":  # type: ignore[operator]
            return self._rows[name]
        if name == "time_s":
            return np.asarray(times_ns(self) / 1e9)
        if name == "true_residual_um" and "true_path_um" in self._extras:
            return self._true_residual_um()
        start = 0
        for extra, width in self._extras.items():
            if extra == name:
                return self._rows["extras"][:, start : start + width]
            start += width
        raise KeyError(name)

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name.startswith("_") or name not in self:
            raise AttributeError(f"telemetry has no column {name!r}")
        return self[name]

    def __contains__(self, name: object) -> bool:
        return any(name == column for column in self)

    def __iter__(self) -> Iterator[str]:
        yield "time_s"
        yield from (name for name in self._rows.dtype.names or () if name != "extras")
        yield from self._extras
        if "true_path_um" in self._extras:
            yield "true_residual_um"

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._rows, self.frame_period, dict(self._extras), self.lost)

    def __repr__(self) -> str:
        return f"<Telemetry: {self.frames} frames>"

    def _true_residual_um(self) -> NDArray[np.float64]:
        """p_j − p_k less its target, unwrapped.

        The loop zeroes the phase of the reference telescope's baselines, so a resolved source's
        phase on those is part of the target.
        """
        paths = self["true_path_um"] - self["target_um"]
        telescopes = paths.shape[1]
        first, second = pairs(telescopes)
        if "source_phase_um" in self._extras and self.frames:
            source_um = np.nan_to_num(self["source_phase_um"])
            for star in runs_of(source_um):
                phase = np.zeros((telescopes, telescopes))
                phase[first, second] = source_um[star.start]
                paths[star] += (phase.T - phase)[self["reference"][star]]
        return np.asarray(paths[:, first] - paths[:, second])


def times_ns(block: Telemetry) -> NDArray[np.int64]:
    """The first release had one frame period, and no column for the time."""
    if "time_ns" in (block._rows.dtype.names or ()):
        return np.asarray(block._rows["time_ns"])
    return np.asarray(np.rint(block._rows["frame"] * block.frame_period * 1e9), np.int64)


def runs_of(column: NDArray[Any]) -> Iterator[slice]:
    """The stretches in which it does not change."""
    differs = (column[1:] != column[:-1]).any(axis=tuple(range(1, column.ndim)))
    edges = (np.flatnonzero(differs) + 1).tolist()
    for start, stop in itertools.pairwise([0, *edges, len(column)]):
        yield slice(start, stop)


def _opaque(rows: NDArray[Any]) -> NDArray[np.void]:
    """NumPy copies records field by field, and plain bytes many times faster."""
    return rows.view((np.void, rows.itemsize))
