"""Keep `status.best_mode` up to date, off the loop's thread and the event loop."""

from typing import TYPE_CHECKING

import numpy as np

from ftcore.local.session import LocalSession
from ftcore.runtime.session import log
from ftcore.runtime.worker import Worker
from ftcore.telemetry.block import Telemetry

if TYPE_CHECKING:
    from ftcore.control.advising.adviser import Adviser
    from ftcore.control.setup import Setup
    from ftcore.realtime.engine import Engine

_FIRST_LOOK_S, _LATER_LOOKS_S = 0.5, 5.0  # after any change of setup
_MIN_FRAMES, _SAMPLE_FRAMES = 50, 760
_MAX_BYTES = 2**22  # of the rows for one look, unless the sample alone is more


async def keep_advising(session: LocalSession, worker: Worker) -> None:
    if not session.calibration.modes:
        return
    from ftcore.control.advising.adviser import Adviser

    adviser: Adviser | None = None
    advised = None
    while True:
        setup = session.setup
        gap_s = _LATER_LOOKS_S if setup is advised else _FIRST_LOOK_S
        frames = max(round(gap_s / setup.calibration.frame_period), _MIN_FRAMES)
        await _frames_on_star(session, setup, frames - _SAMPLE_FRAMES)
        start = session.engine.telemetry.count()
        await _frames_on_star(session, setup, min(frames, _SAMPLE_FRAMES))
        if session.setup is not setup:
            continue
        with session.timeline.working():
            try:
                adviser = adviser or await worker.call(Adviser, setup.calibration)
                best = await worker.call(_look, adviser, session.engine, setup, start)
            except Exception:  # Advice is not worth the lock.
                log.exception("there will be no more advice on the camera's mode")
                session.best_mode = None
                return
        if session.setup is setup:
            session.best_mode, advised = best, setup


async def _frames_on_star(session: LocalSession, setup: "Setup", frames: int) -> None:
    """Wait for so many that are not held, or for another setup."""

    def has_come(block: Telemetry) -> int | None:
        nonlocal frames
        frames -= block.frames - int(np.count_nonzero(block["hold"]))
        return 0 if frames <= 0 or session.setup is not setup else None

    # With no frame to be woken at, lockstep's strides are as they would be with no advice.
    if frames > 0 and session.setup is setup:
        await session.timeline.wait(has_come, drives_time=False)


def _look(adviser: "Adviser", engine: "Engine", setup: "Setup", start: int) -> str | None:
    raw, ring = engine.recent_frames.latest(len(engine.recent_frames.rows)), engine.telemetry
    stop = ring.count()
    most = max(_MAX_BYTES // ring.rows[0].nbytes, _SAMPLE_FRAMES)
    rows = ring.read(max(start, stop - most), stop)
    rows = rows[slice(*np.searchsorted(rows["setup"], [setup.serial, setup.serial + 1]))]
    with np.errstate(all="ignore"):
        return adviser.advise(setup, rows, raw)
