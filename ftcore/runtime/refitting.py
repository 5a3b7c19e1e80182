"""Refit the disturbance model every few seconds, off the loop's thread and the event loop."""

from ftcore.control.fit import MIN_FIT_FRAMES, FitRefusedError, Fitter, TooFewFramesError
from ftcore.events import FitRefused
from ftcore.runtime.session import Session
from ftcore.runtime.worker import Worker

_RETRY_S = 0.25


async def keep_refitting(fitter: Fitter, period_s: float, session: Session, worker: Worker) -> None:
    """The first fit comes as soon as there are frames enough, and the rest each `period_s`."""
    engine = session.engine
    fitted_rows = MIN_FIT_FRAMES
    wait_s = _RETRY_S
    while True:
        frames = max(round(wait_s / session.calibration.frame_period), 1)
        await session.timeline.wait_for_frame(session.frame + frames, drives_time=False)
        wait_s = min(_RETRY_S, period_s)
        if engine.history_count() <= fitted_rows:
            continue
        fitted_rows = engine.history_count()
        with session.timeline.working():
            try:
                engine.post_model(await worker.call(lambda: fitter.fit(engine.history())))
            except TooFewFramesError:
                continue
            except FitRefusedError as error:
                session.publish(FitRefused(session.frame, f"{error}; the old model stays"))
        wait_s = period_s
