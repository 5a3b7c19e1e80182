"""Write one run to a series of files, and account for every frame that has no row."""

import contextlib
import errno
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.control.setup import Setup
from ftcore.events import Event, EventsLost
from ftcore.recording import layout
from ftcore.recording.growing import GrowingFile
from ftcore.recording.tables import Card, primary_header
from ftcore.telemetry.block import Telemetry

_MAX_FILE_BYTES = 512 * 2**20
_MAX_QUEUED_EVENTS = 10_000
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def queue_events(queue: list[Event], events: list[Event]) -> None:
    """Past a limit, only count them."""
    queue += events
    if lost := queue[_MAX_QUEUED_EVENTS:]:
        count = sum(one.count if isinstance(one, EventsLost) else 1 for one in lost)
        message = f"{count} events could not be recorded"
        queue[_MAX_QUEUED_EVENTS:] = [EventsLost(lost[0].frame, message, count)]


class Writer:
    """Its calls wait for the disk and raise `OSError`. Rows that fail are dropped, and events
    are kept for the next try."""

    # What the present file holds.
    _events: list[Event]
    _event_tables: bytes
    _gaps: NDArray[np.void]

    def __init__(
        self,
        folder: Path,
        file_s: float,
        in_force: Mapping[str, Any],
        setup: Setup,
        lockstep: bool,
        after: tuple[int, int] = (-1, 0),
    ) -> None:
        """`after` is the last frame before the run, and the count of missed frames there."""
        self._folder = folder
        self._lockstep = lockstep
        self._file_s, self._in_force = file_s, in_force
        self._baselines = len(setup.calibration.baselines)
        self._describe(setup, after[0] + 1 if setup.serial else 0)
        self._start_ns = time.time_ns()
        started = time.strftime("%Y%m%dT%H%M%S", time.gmtime(self._start_ns // 10**9))
        self._run = f"{started}-{secrets.token_hex(3)}"
        self._parts = 0
        self._file: GrowingFile | None = None
        self._no_rows: NDArray[np.void] | None = None
        self._last_frame, self._missed_frames = after  # As of the last row written.
        self._unwritten: list[Event] = []
        self._forget_file()

    def note(self, events: list[Event]) -> None:
        queue_events(self._unwritten, events)

    def write(
        self, block: Telemetry, setup: Setup | None = None, next_frame: int | None = None
    ) -> None:
        """A new setup begins a new file. Events from `next_frame` on wait for their own rows."""
        if setup is not None and setup is not self._setup:
            self._close_file()
            is_same_mode = setup.mode == self._setup.mode
            self._describe(setup, self._period_since if is_same_mode else int(block["frame"][0]))
        rows = layout.frame_rows(block)
        self._no_rows = rows[:0].copy()
        while len(rows):
            if self._file is None or self._file.rows == self._file.capacity:
                self._next_file(rows)
            assert self._file is not None
            room = self._file.capacity - self._file.rows
            now, rows = rows[:room], rows[room:]
            before = int(rows["frame"][0]) if len(rows) else next_frame
            self._append(now, self._gaps_before(now), before)
            self._last_frame = int(now["frame"][-1])
            self._missed_frames = int(now["missed_frames"][-1])

    def write_events(self) -> None:
        if self._unwritten and self._no_rows is not None:
            self._append(self._no_rows, np.empty(0, layout.GAP))

    def close(self, last_frame: int, missed_frames: int) -> None:
        """Take the counts of the tracker's last row, which may never have reached the disk."""
        frames = last_frame - self._last_frame
        missed = min(missed_frames - self._missed_frames, frames)
        gaps = [(self._last_frame + 1, frames, frames - missed)] if frames > 0 else []
        try:
            if self._no_rows is not None:
                self._append(self._no_rows, np.array(gaps, layout.GAP), ended=True)
        finally:
            self._close_file()

    def _describe(self, setup: Setup, period_since_frame: int) -> None:
        self._setup, self._period_since = setup, period_since_frame
        self._fixed_tables = layout.fixed_tables(self._in_force, setup, period_since_frame)
        self._file_rows = max(round(self._file_s / setup.calibration.frame_period), 1)

    def _gaps_before(self, rows: NDArray[np.void]) -> NDArray[np.void]:
        absent = np.diff(rows["frame"], prepend=self._last_frame) - 1
        missed = np.diff(rows["missed_frames"], prepend=self._missed_frames)
        # The loop counts nothing as missed while it waits for the camera's very first frame.
        missed = np.where((rows["silent"] == b"T") & (rows["missed_frames"] == 0), absent, missed)
        after = np.flatnonzero(absent > 0)
        gaps = np.empty(len(after), layout.GAP)
        gaps["first_frame"] = (rows["frame"] - absent)[after]
        gaps["frames"] = absent[after]
        gaps["unrecorded"] = np.maximum(absent - missed, 0)[after]
        return gaps

    def _append(
        self,
        rows: NDArray[np.void],
        gaps: NDArray[np.void],
        before_frame: int | None = None,
        ended: bool = False,
    ) -> None:
        """Add rows, the gaps before them, and the events that do not belong to a later file."""
        due: list[Event] = []
        later: list[Event] = []
        for event in self._unwritten:
            (due if before_frame is None or event.frame < before_frame else later).append(event)
        event_tables, tail = self._tail_with(due, gaps, ended)
        if self._file is None or len(tail) > self._file.max_tail_bytes:
            self._close_file()
            event_tables, tail = self._tail_with(due, gaps, ended)
            self._next_file(rows, len(tail))
        assert self._file is not None
        try:
            self._file.append(rows, tail)
        except OSError as error:
            if error.errno not in _NO_ROOM:  # This file may be past saving, so try another.
                self._close_file()
            raise
        self._events, self._event_tables = self._events + due, event_tables
        self._gaps = np.concatenate([self._gaps, gaps])
        self._unwritten = later

    def _tail_with(
        self, events: list[Event], gaps: NDArray[np.void], ended: bool
    ) -> tuple[bytes, bytes]:
        tables = self._event_tables
        if events:
            tables = layout.event_tables(self._events + events, self._baselines)
        gap_table = layout.gap_table(np.concatenate([self._gaps, gaps]), ended)
        return tables, tables + gap_table + self._fixed_tables

    def _next_file(self, rows: NDArray[np.void], tail_bytes: int = 0) -> None:
        self._close_file()
        part = self._parts + 1
        cards: list[Card] = [
            ("CONTENT", layout.CONTENT, ""),
            ("FORMAT", layout.VERSION, "version of the layout"),
            ("RUN", self._run, "the same in every file of one run"),
            ("RUNSTART", layout.utc_text(self._start_ns), ""),
            ("PART", part, "of the run, from 1"),
            ("LOCKSTEP", self._lockstep, "time is simulated"),
            *layout.target_cards(self._setup.target),
            *layout.origin_cards(int(rows["utc_ns"][0]) if len(rows) else time.time_ns()),
        ]
        with contextlib.suppress(FileExistsError):
            self._folder.mkdir(parents=True)  # Someone may have deleted it to make room.
        self._file = GrowingFile(
            self._folder / f"{layout.FILE_PREFIX}{self._run}_{part:04d}.fits",
            primary_header(cards),
            rows.dtype,
            layout.units_of(rows.dtype.names or ()),
            min(self._file_rows, _MAX_FILE_BYTES // rows.itemsize),
            self._tail_with([], self._gaps, False)[1],
            tail_bytes,
        )
        self._parts = part

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        self._forget_file()

    def _forget_file(self) -> None:
        self._events = []
        self._event_tables = layout.event_tables([], self._baselines)
        self._gaps = np.empty(0, layout.GAP)
