"""Go through a recording once, and keep only what the page shows."""

import bisect
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import across
from ftcore.base.errors import InputError
from ftcore.base.state import TRACKING
from ftcore.recording import open_loop
from ftcore.recording.layout import utc_text
from ftcore.recording.recording import Recording
from ftcore.report.spectra import Spectra
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.statistics import Mean

Array = NDArray[np.float64]

_BINS = 900
_FRAMES_PER_STAMP = 1000
_MIN_BIN_FRAMES = 4
_CLOSE_UP_FRAMES = 30
_WANTED = (
    *open_loop.COLUMNS,
    *("state", "residual_um", "target_um", "snr", "group_delay_um", "true_residual_um"),
    *("fringe_jump", "wrong_fringe_frames", "utc_ns"),
)


class Envelope:
    """The least, the mean and the greatest of each column in each bin of time, or NaN."""

    def __init__(self, bins: int, columns: int) -> None:
        self.low = np.full((bins, columns), np.nan)
        self.high = self.low.copy()
        self._total, self._count = np.zeros((2, bins, columns))

    @property
    def mean(self) -> Array:
        return np.asarray(self._total / np.where(self._count, self._count, np.nan))

    def add(self, bins: NDArray[np.int64], values: Array) -> None:
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        at, known = bins[starts], np.isfinite(values)
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(values, starts))
        self.high[at] = np.fmax(self.high[at], np.fmax.reduceat(values, starts))
        self._total[at] += np.add.reduceat(np.where(known, values, 0), starts)
        self._count[at] += np.add.reduceat(known, starts, dtype=int)


class Survey:
    """Residuals and delays are of the frames in which their baseline was tracked."""

    def __init__(self, recording: Recording, progress: Callable[[int], None]) -> None:
        self.recording = recording
        self.contents = contents = recording._contents
        if not recording.frames:
            raise InputError(f"{recording.files[0]} has no frames")
        names = contents.telescope_names
        self.baselines = [f"{first}–{second}" for first, second in combinations(names, 2)]
        self.first_frame = int(recording.select(slice(1), [])["frame"][0])
        self.last_frame = int(recording.select(slice(-1, None), [])["frame"][0])
        span = max(self.last_frame + 1 - self.first_frame, 1)
        self._bin_frames = max(-(-span // _BINS), _MIN_BIN_FRAMES)
        edges = self.first_frame + self._bin_frames * np.arange(-(-span // self._bin_frames) + 1)
        self.edges_s = np.minimum(edges, self.last_frame + 1) * recording.frame_period
        self.middles_s = (self.edges_s[1:] + self.edges_s[:-1]) / 2
        self.envelopes: dict[str, Envelope] = {}
        self.means: dict[str, Mean] = {}
        self.spectra = Spectra(len(self.baselines), recording.frame_period)
        self.tracking_rows = 0
        self.lock_frame: int | None = None
        self.jump_frames: list[NDArray[np.int64]] = [np.empty(0, np.int64)]
        self.jump_baselines = [np.empty((0, len(self.baselines)), bool)]
        self.close_up: Telemetry | None = None
        """The frames around the first jump."""
        self._steps = open_loop.FringeSteps(contents.fringe_um)
        self._previous_frame = -1
        self._clock: list[tuple[int, int]] = []  # Some frames and their UTC in ns.
        self._was_tracked = np.zeros((1, len(self.baselines)), bool)
        rows_done = 0
        for block in recording.blocks(name for name in _WANTED if name in recording):
            self._add(block)
            rows_done += block.frames
            progress(rows_done)

    def utc(self, frame: int) -> str | None:
        """From the nearest stamp before it, since the camera's rate drifts over a night."""
        if not self._clock:
            return None
        stamped, utc_ns = self._clock[max(bisect.bisect(self._clock, (frame + 1,)) - 1, 0)]
        return utc_text(utc_ns + round((frame - stamped) * self.recording.frame_period * 1e9))

    def _add(self, block: Telemetry) -> None:
        frames = block["frame"]
        open_loop.check_order(
            self.contents, np.append(frames, self.last_frame + 1), self._previous_frame
        )
        self._previous_frame = int(frames[-1])
        if "utc_ns" in block:
            every = slice(None, None, _FRAMES_PER_STAMP)
            self._clock += zip(frames[every].tolist(), block["utc_ns"][every].tolist(), strict=True)
        tracked, tracking = open_loop.is_tracked(block), block["state"] == TRACKING
        self.tracking_rows += int(tracking.sum())
        if self.lock_frame is None and tracking.any():
            self.lock_frame = int(frames[np.argmax(tracking)])
        masked = {
            name: np.where(tracked, block[name], np.nan)
            for name in ("residual_um", "group_delay_um", "true_residual_um", "snr")
            if name in block
        }
        for name, values in (masked | {"tracked": tracked}).items():
            mean = self.means.setdefault(name, Mean(len(self.baselines)))
            mean.add(values**2 if name.endswith("_um") else values)
        drawn: dict[str, Any] = {
            name: block[name] for name in ("locked", "actuator_um", "snr") if name in block
        }
        drawn |= {
            name: masked[name] for name in ("residual_um", "group_delay_um") if name in masked
        }
        bins = (frames - self.first_frame) // self._bin_frames
        for name, values in drawn.items():
            blank = Envelope(len(self.edges_s) - 1, values.shape[1])
            self.envelopes.setdefault(name, blank).add(bins, values.astype(float))
        open_loop_um, steps = self._steps.remove(block)
        self.spectra.add(frames, masked["residual_um"], open_loop_um)
        self._note_jumps(block, steps, tracked)

    def _note_jumps(self, block: Telemetry, steps: Array, tracked: NDArray[np.bool_]) -> None:
        if "fringe_jump" in block:
            jumped = across(block["fringe_jump"]) != 0
        else:  # An OPDC table does not say, but its prediction steps.
            jumped = (steps != 0) & tracked & np.vstack([self._was_tracked, tracked[:-1]])
            self._was_tracked = tracked[-1:]
        rows = np.flatnonzero(jumped.any(axis=1))
        self.jump_frames.append(block["frame"][rows])
        self.jump_baselines.append(jumped[rows])
        if self.close_up is None and len(rows):
            lasted = block["wrong_fringe_frames"][rows[0]] if "fringe_jump" in block else 50
            near = np.abs(block["frame"] - block["frame"][rows[0]]) <= max(
                2.5 * lasted, _CLOSE_UP_FRAMES
            )
            self.close_up = block.select(near)
