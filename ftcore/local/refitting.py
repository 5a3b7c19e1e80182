"""Refit the disturbance model every few seconds, off the loop's thread and the event loop."""

import itertools

from ftcore.control.fitting.fitter import Fitter, Recovery
from ftcore.control.fitting.refusal import MIN_FIT_FRAMES, FitRefusedError, TooFewFramesError
from ftcore.events import FitRefused, Recovered
from ftcore.local.session import LocalSession
from ftcore.runtime.worker import Worker

_LOOK_S = 0.25


async def keep_refitting(
    fitter: Fitter, period_s: float, session: LocalSession, worker: Worker
) -> None:
    """Fit as soon as there are frames enough, then each `period_s`, and at once after a fall."""
    engine, frame_period_s = session.engine, session.calibration.frame_period
    look_frames = max(round(min(_LOOK_S, period_s) / frame_period_s), 1)
    fitted_rows, due_frame = MIN_FIT_FRAMES, 0.0
    serials = itertools.count(1)
    while True:
        frame = await session.timeline.wait_for_frame(session.frame + look_frames, False)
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
                fit.model.serial = next(serials)  # An outside fitter may start again from 1.
                engine.post_model(fit.model)
                if fit.recovery is not None:
                    session.publish(_recovered(session.frame, fit.recovery))
        due_frame = frame + period_s / frame_period_s - look_frames / 2


def _recovered(frame: int, recovery: Recovery) -> Recovered:
    latencies, gains, _ = recovery
    cause = "the actuators are as calibrated, so the disturbance itself most likely grew"
    if recovery.miscalibrated:
        cause = (
            f"the actuators have {', '.join(f'{frames:+.1f}' for frames in latencies)} frames of "
            f"latency and {', '.join(f'{gain:.2f}' for gain in gains)} times the gain, compared "
            "with their calibration, which should be made again"
        )
    return Recovered(frame, f"back on the adaptive law: {cause}", latencies, gains)
