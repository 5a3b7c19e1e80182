"""The check of a backend's own vibration sensors."""

import threading
import time

import numpy as np

from ftcore.base.errors import words_for
from ftcore.realtime.abi import OK, TIMED_OUT, SensorSource
from ftcore.realtime.sensors.intake import SLOW_SHARE
from ftcore.realtime.sensors.python_source import READ
from ftcore.realtime.sensors.sources import describe, own_sources
from ftcore.testing.trial import UNWRITTEN, Trial

_FRAMES = 60
_MARGIN = 64
_PATIENCE_S = 5.0


def check_sensors(trial: Trial) -> str | None:
    for source in own_sources(trial.backend).values():
        describe(source, trial.known.telescopes)
        problems: list[str | None] = []
        # On a thread, since a hang is one of the faults to name.
        thread = threading.Thread(target=_try, args=(source, trial, problems), daemon=True)
        thread.start()
        thread.join(2 * _PATIENCE_S + _FRAMES * trial.period_s)
        if problem := next(iter(problems), "read_sensors, open or close did not return"):
            return problem
    return None


def _try(source: SensorSource, trial: Trial, problems: list[str | None]) -> None:
    try:
        function, context = source.open()
        try:
            problem = _read(source, trial, function, context) if function else "its port is null"
        finally:
            source.close()
    except Exception as error:
        problem = words_for(error)
    problems.append(problem)


def _read(source: SensorSource, trial: Trial, function: int, context: int) -> str | None:
    buffer = np.full(len(source.telescopes) + 2 * _MARGIN, UNWRITTEN)
    readings, read = buffer[_MARGIN:-_MARGIN], READ(function)
    address, timeout_ns = readings.ctypes.data, round(trial.period_s * 1e9)
    has_read, lasted_s, end_s = False, list[float](), time.monotonic() + _PATIENCE_S
    while len(lasted_s) < _FRAMES or (not has_read and time.monotonic() < end_s):
        trial.bench.await_frame()
        readings.fill(np.nan)
        start_s = time.perf_counter()
        status = read(context, address, 0 if source.never_waits else timeout_ns)
        lasted_s.append(time.perf_counter() - start_s)
        trial.bench.driver.write()
        if status not in (OK, TIMED_OUT):
            return f"read_sensors failed: {source.describe_error(status)}"
        if (np.r_[buffer[:_MARGIN], buffer[-_MARGIN:]] != UNWRITTEN).any():
            return "read_sensors wrote outside readings"
        has_read |= status == OK and bool(np.isfinite(readings).any())
    if not has_read:
        return f"no finite reading came in {_PATIENCE_S:g} s"
    if source.never_waits and np.median(lasted_s) > SLOW_SHARE * trial.period_s:
        return f"never_waits is set, but a read takes {1e6 * np.median(lasted_s):.0f} µs"
    return None
