"""When each frame was, through changes of the frame period."""

import bisect
import math

import numpy as np
from numpy.typing import NDArray

from ftcore.recording.contents import Contents
from ftcore.recording.layout import utc_text
from ftcore.telemetry.block import Telemetry, times_ns

_FRAMES_PER_STAMP = 1000
_PAUSE_NS = 1000
_DAY_NS = 86_400 * 10**9


class Clock:
    """It learns UTC from the rows, since the camera's rate drifts over a night."""

    def __init__(self, contents: Contents) -> None:
        self._known_since = contents.run[0].period_since_frame
        self._unknown = [
            range(event["frame"] + 1, end)
            for event in contents.events
            if event.get("command") == "set_mode"
            for gap in contents.gaps
            if gap["first_frame"] <= event["frame"] < (end := gap["first_frame"] + gap["frames"])
        ]
        self._marks = [(one.first_frame, one.start_ns, one.frame_period) for one in contents.run]
        self._stamps_ns: list[int] = []
        self._utc_ahead_ns: list[int] = []

    @property
    def has_utc(self) -> bool:
        return bool(self._stamps_ns)

    def add(self, block: Telemetry) -> None:
        """Give it the blocks in order."""
        frames, time_ns, period_s = block["frame"], times_ns(block), block.frame_period
        # A change of mode that fails pauses the camera, and begins no stretch.
        paused = np.abs(np.diff(time_ns) - np.diff(frames) * period_s * 1e9) > _PAUSE_NS
        for row in np.flatnonzero(paused) + 1:
            bisect.insort(self._marks, (int(frames[row]), int(time_ns[row]), period_s))
        if "utc_ns" in block:
            self._stamps_ns += time_ns[::_FRAMES_PER_STAMP].tolist()
            self._utc_ahead_ns += (block["utc_ns"] - time_ns)[::_FRAMES_PER_STAMP].tolist()

    def knows(self, frame: int) -> bool:
        """The mode may have changed before the files begin, or while nothing was recorded."""
        return frame >= self._known_since and not any(frame in one for one in self._unknown)

    def time_s(self, frame: int) -> float:
        marked, time_ns, period_s = self._mark(frame)
        return time_ns / 1e9 + (frame - marked) * period_s

    def duration_s(self, first_frame: int, last_frame: int) -> float:
        return self.time_s(last_frame) - self.time_s(first_frame) + self._mark(first_frame)[2]

    def gap_s(self, first_frame: int, frames: int) -> float:
        """NaN if it is not known."""
        end = first_frame + frames
        if self.knows(first_frame) and (self.knows(end - 1) or self._mark(end)[0] == end):
            return self.time_s(end) - self.time_s(first_frame)
        return math.nan

    def utc(self, frame: int) -> str | None:
        if not (self.has_utc and self.knows(frame)):
            return None
        time_ns = round(self.time_s(frame) * 1e9)
        stamp = max(bisect.bisect(self._stamps_ns, time_ns + _PAUSE_NS) - 1, 0)
        return utc_text(time_ns + self._utc_ahead_ns[stamp])

    def on_axis(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Seconds from the UTC midnight before the first row. With no UTC, they stay as given."""
        if not self.has_utc:
            return time_s
        midnight_ns = (self._stamps_ns[0] + self._utc_ahead_ns[0]) // _DAY_NS * _DAY_NS
        ahead_s = (np.array(self._utc_ahead_ns) - midnight_ns) / 1e9
        return np.asarray(time_s + np.interp(time_s, np.array(self._stamps_ns) / 1e9, ahead_s))

    def _mark(self, frame: int) -> tuple[int, int, float]:
        return self._marks[max(bisect.bisect(self._marks, (frame + 1,)) - 1, 0)]
