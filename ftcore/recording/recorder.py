"""Take a tracker's rows and events to disk on a thread, and tell of it when that fails."""

import itertools
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

from ftcore.base.errors import InputError
from ftcore.control.setup import Setup
from ftcore.events import Event, RecordingFailed, RecordingResumed
from ftcore.recording.settings import RecordSettings
from ftcore.recording.writer import Writer, queue_events
from ftcore.telemetry.block import Telemetry

_FLUSH_S = 0.25
_CLOSE_S = 10.0
_LOCKSTEP_FLUSH_S = 0.3  # Simulated. Two batches and a stride are all that a kill can lose.
_MAX_QUEUED_BYTES = 64 * 2**20
_MAX_QUEUED_S = 30.0
_TOO_SLOW = "the disk is not keeping up"


class Recorder:
    """Live, `add_rows` and `add_event` never wait. In lockstep they do, rather than drop rows."""

    def __init__(
        self,
        settings: RecordSettings,
        in_force: dict[str, Any],
        setup: Setup,
        lockstep: bool,
        after: tuple[int, int] = (-1, 0),
    ) -> None:
        self._folder = writable_folder(settings.directory)
        self._writer = Writer(self._folder, settings.file_s, in_force, setup, lockstep, after)
        self._lockstep = lockstep
        self._period_s = setup.calibration.frame_period
        self._max_rows: int | None = None
        self._thread: threading.Thread | None = None
        self._changed = threading.Condition()  # Guards all below, and is never held for the disk.
        self._blocks: list[tuple[Telemetry, Setup | None]] = []
        self._queued_rows = 0
        self._events: list[Event] = []
        self._news: list[Event] = []
        self._newest: Telemetry | None = None
        self._failed = self._overflowed = self._closing = False

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def is_writing(self) -> bool:
        return not self._failed

    def add_rows(self, block: Telemetry, setup: Setup | None = None) -> None:
        if not block.frames:
            return
        if self._max_rows is None:
            self._thread = threading.Thread(target=self._run, name="ftcore-recorder", daemon=True)
            self._thread.start()
        with self._changed:
            if self._max_rows is None or block.frame_period != self._period_s:
                self._max_rows = _queue_limit(block)
            self._newest, self._period_s = block, block.frame_period
            if self._queued_rows >= self._max_rows:
                self._overflowed = True
                self._fail(block, _TOO_SLOW)
                return
            self._blocks.append((block, setup))
            self._queued_rows += block.frames
            if self._is_due():
                self._changed.notify_all()
                self._changed.wait_for(lambda: not self._blocks)

    def add_event(self, event: Event) -> None:
        if not isinstance(event, RecordingFailed | RecordingResumed):  # Queued when they arose.
            with self._changed:
                queue_events(self._events, [event])

    def take_events(self) -> list[Event]:
        with self._changed:
            news, self._news = self._news, []
        return news

    def close(self) -> None:
        """Write what is left, unless the disk hangs. `take_events` then has any last failure."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        if self._thread is None or self._newest is None:
            return
        thread, self._thread = self._thread, None
        thread.join(_CLOSE_S)
        if thread.is_alive():
            self._tell_of_no_end(f"the disk did not answer in {_CLOSE_S:g} s")

    def _write_end(self) -> None:
        with self._changed:
            newest, events, self._events = self._newest, self._events, []
        assert newest is not None
        try:
            self._writer.note(events)
            self._writer.close(int(newest["frame"][-1]), int(newest["missed_frames"][-1]))
        except Exception as error:
            self._tell_of_no_end(_cause(error))

    def _tell_of_no_end(self, cause: str) -> None:
        message = f"the recording in {self._folder} lacks its end: {cause}"
        with self._changed:
            assert self._newest is not None
            self._news.append(RecordingFailed(int(self._newest["frame"][-1]), message))

    def _is_due(self) -> bool:
        rows = min(_LOCKSTEP_FLUSH_S / self._period_s, self._max_rows or 1)
        return self._lockstep and self._queued_rows >= rows

    def _run(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._closing or self._is_due(), _FLUSH_S)
                blocks, events, closing = self._blocks, self._events, self._closing
                self._blocks, self._events, self._queued_rows = [], [], 0
                self._overflowed = False
                self._changed.notify_all()
            self._flush(blocks, events)
        self._write_end()

    def _flush(self, queued: list[tuple[Telemetry, Setup | None]], events: list[Event]) -> None:
        blocks = [block for block, _ in queued]
        try:
            self._writer.note(events)
            stretches = [
                (Telemetry.join([block for block, _ in alike]), setup)
                for setup, alike in itertools.groupby(queued, lambda one: one[1])
            ]
            starts = [int(rows["frame"][0]) for rows, _ in stretches[1:]]
            for (rows, setup), next_frame in zip(stretches, [*starts, None], strict=False):
                self._writer.write(rows, setup, next_frame)
            if not blocks:
                self._writer.write_events()
        except Exception as error:  # Whatever it is, tracking goes on.
            if blocks:
                with self._changed:
                    self._fail(blocks[0], _cause(error))
            return
        with self._changed:
            if blocks and self._failed and not self._overflowed and self._is_current(blocks):
                self._failed = False
                message = f"recording to {self._folder} again"
                self._tell(RecordingResumed(int(blocks[0]["frame"][0]), message))

    def _is_current(self, blocks: list[Telemetry]) -> bool:
        """A full queue was made before the rows that were dropped, so it resumes nothing."""
        return self._lockstep or sum(block.frames for block in blocks) < (self._max_rows or 1)

    def _fail(self, block: Telemetry, cause: str) -> None:
        if not self._failed:
            self._failed = True
            message = f"cannot record to {self._folder}: {cause}. Tracking goes on."
            self._tell(RecordingFailed(int(block["frame"][0]), message))

    def _tell(self, event: Event) -> None:
        self._news.append(event)
        self._events.append(event)


def writable_folder(directory: Path | None) -> Path:
    if directory is None:
        raise InputError("there is no folder to record in; start the tracker with record.directory")
    try:
        folder = Path(os.path.abspath(directory.expanduser()))
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"cannot record to {directory}: it is a file, not a folder") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot record to {directory}: {_cause(error)}") from None
    return folder


def _queue_limit(block: Telemetry) -> int:
    row_bytes = sum(column[:1].nbytes for column in block.values())
    return max(min(round(_MAX_QUEUED_S / block.frame_period), _MAX_QUEUED_BYTES // row_bytes), 1)


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or repr(error))
