"""Refit the disturbance model every few seconds, off the loop's thread and the event loop."""

import itertools
from typing import TYPE_CHECKING

from ftcore.control.fitting.refusal import MIN_FIT_FRAMES, FitRefusedError, TooFewFramesError
from ftcore.events import FitRefused, Recovered
from ftcore.local.session import LocalSession
from ftcore.runtime.worker import Worker

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Recovery

_LOOK_S = 0.25


async def keep_refitting(session: LocalSession, worker: Worker) -> None:
    """Fit as soon as there are frames enough, then periodically, and at once after a fall."""
    engine, setup = session.engine, None
    serials = itertools.count(1)
    while True:
        period_s, frame_period_s = session.control.fit_period_s, session.calibration.frame_period
        look_frames = max(round(min(_LOOK_S, period_s) / frame_period_s), 1)
        frame = await session.timeline.wait_for_frame(session.frame + look_frames, False)
        if setup is not engine.setup:
            setup, fitted_rows, due_frame = engine.setup, MIN_FIT_FRAMES, 0.0
        if (fitter := session.fitter) is None or setup is not session.setup:
            continue
        if engine.history_count() <= fitted_rows or (frame < due_frame and not session.fallen_back):
            continue
        fitted_rows = engine.history_count()
        with session.timeline.working():
            try:
                rows = await worker.call(engine.history)
                outside = session.outside_fitter
                fit = await (outside(rows) if outside else worker.call(fitter.fit, rows))
            except TooFewFramesError:
                continue
            except FitRefusedError as error:
                session.publish(FitRefused(session.frame, f"{error}; the old model stays"))
            else:
                if session.fitter is not fitter:  # The law or the mode changed meanwhile.
                    continue
                fit.model.serial = next(serials)  # An outside fitter may start again from 1.
                engine.post_model(fit.model)
                if fit.recovery is not None:
                    session.publish(_recovered(session.frame, fit.recovery))
        due_frame = frame + period_s / frame_period_s - look_frames / 2


def _recovered(frame: int, recovery: "Recovery") -> Recovered:
    latencies, gains, _ = recovery
    cause = "the actuators are as calibrated, so the disturbance itself most likely grew"
    if recovery.miscalibrated:
        cause = (
            f"the actuators have {', '.join(f'{frames:+.1f}' for frames in latencies)} frames of "
            f"latency and {', '.join(f'{gain:.2f}' for gain in gains)} times the gain, compared "
            "with their calibration, which should be made again"
        )
    return Recovered(frame, f"back on the adaptive law: {cause}", latencies, gains)
