"""Carry the loop's commands to a driver that may be slow, raise or hang."""

import logging
import math
from collections import deque
from concurrent.futures import Future, wait
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.call_thread import CallThread
from ftcore.base.checks import finite_array, number_between, real_array
from ftcore.base.errors import BackendError, InputError, words_for
from ftcore.events import DelayLinesFailed, DelayLinesResumed, Event
from ftcore.realtime.delay_lines.driver import DelayLineDriver
from ftcore.telemetry.block import Telemetry

Array = NDArray[np.float64]

_CONNECT_S = 10.0
_LATE_PERIODS, _LATE_S = 5, 0.1
_CATCH_UP_S = 1.0  # The time constant with which a backlog is made up.
_PROBATION_S = 1.0  # of good answers, so that a bad link does not flood the log
LOCKS_KEEP_S = 0.5

log = logging.getLogger("ftcore")


class Courier:
    """Its times are the loop's, so that a run in lockstep repeats. Only a hang is in real time."""

    def __init__(self, driver: DelayLineDriver, name: str, telescopes: int) -> None:
        self.label = f"delay lines {name!r}"
        self.fault: str | None = None
        """Why the lines are not following, until they have answered well for a while."""
        self._driver = driver
        if driver.telescopes not in (None, telescopes):
            raise InputError(f"there are {driver.telescopes} lines for {telescopes} telescopes")
        self.range_um = _number(driver, "range_um", 1e-3, 1e9, "um")
        self.speed_um_per_s = _number(driver, "speed_um_per_s", 1e-3, 1e9, "um/s")
        self.period_s = _number(driver, "period_s", 1e-3, 1, "s")
        self.timeout_s = _number(driver, "timeout_s", 0.01, 10, "s")
        start_um = np.zeros(telescopes) if driver.start_um is None else driver.start_um
        self._start_um = finite_array(
            "start_um", start_um, {"lines": telescopes}, self.range_um, "um"
        )
        self._news: deque[tuple[type[Event], str]] | None = None
        self._locks = -math.inf, np.zeros(telescopes, bool)
        self._now_s = 0.0

    def open(self) -> Array:
        """Return where the lines are."""
        self._calls = CallThread("ftcore-delay-lines")
        self._call: Future[Any] | None = None
        try:
            position_um = self._positions(self._answer(self._driver.connect, _CONNECT_S))
            self._reports = ~np.isnan(position_um)
            self._check(position_um, self.range_um)
        except BaseException as error:
            self._let_go()
            if not isinstance(error, Exception):
                raise
            raise BackendError(f"{self.label} did not open: {words_for(error)}") from error
        self._sent_um = np.where(self._reports, position_um, self._start_um)
        self._backlog_um = np.zeros_like(position_um)
        self._is_sending, self._is_answered, self.fault = bool(self._reports.all()), True, None
        self._sent_s = self._failed_s = self._now_s
        return self._sent_um

    def close(self) -> None:
        self._let_go()
        if self._is_sending and not self._reports.all():
            log.warning(
                "%s cannot say where they are. To start again without moving them, "
                "set their start_um to %s",
                self.label,
                (self._sent_um.round(2) + 0.0).tolist(),
            )

    def exchange(self, command_um: Array, now_s: float) -> Array | None:
        """Send a step towards the command. Return where the lines are, if there is news of that."""
        self._now_s = now_s
        if not self._is_sending:
            # A wrong `start_um` makes the first command a jump, so send none until one is needed.
            if np.array_equal(command_um, self._sent_um):
                self._sent_s = now_s
                return None
            self._is_sending = True
        if self._call is not None and not self._call.done():
            self._failed_s = now_s
            return None
        if self._is_answered:
            self._step_towards(command_um)
        else:  # The last command may have been obeyed or not. Repeating it settles which.
            self._backlog_um, self._sent_s = np.nan_to_num(command_um - self._sent_um), now_s
        heard_s, locked = self._locks
        arguments = self._sent_um.copy(), locked & (now_s - heard_s <= LOCKS_KEEP_S)
        try:
            answer = self._answer(lambda: self._driver.send(*arguments), self.timeout_s)
            position_um = self._positions(answer)
            self._check(position_um, 2 * self.range_um)  # One at its end may read past it.
        except Exception as error:
            self._fail(words_for(error))
            return None
        self._is_answered = True
        if self.fault is not None and now_s - self._failed_s >= _PROBATION_S:
            self.fault = None
            self._tell(DelayLinesResumed, f"{self.label} are following again")
        return np.where(self._reports, position_um, self._sent_um)

    def keep_events(self) -> None:
        """For `take_events`. Where there is no tracker to take them, they go to the log."""
        self._news = deque()

    def take_events(self, block: Telemetry) -> list[Event]:
        """In return for the newest rows, which say who has fringes."""
        sees = block["valid"][-1] and not block["hold"][-1]
        self._locks = self._now_s, block["locked"][-1] & sees
        events = []
        while self._news:
            kind, message = self._news.popleft()
            events.append(kind(int(block["frame"][-1]), message))
        return events

    def forget_locks(self) -> None:
        self._locks = -math.inf, self._locks[1]

    def _step_towards(self, command_um: Array) -> None:
        """What was commanded during a gap is a backlog, which is eased in."""
        elapsed_s, self._sent_s = self._now_s - self._sent_s, self._now_s
        wanted_um = np.nan_to_num(command_um - self._sent_um)
        late_s = max(_LATE_PERIODS * self.period_s, _LATE_S)
        if elapsed_s > late_s:
            self._backlog_um, elapsed_s = wanted_um, late_s
        # The loop may have withdrawn some of it since.
        backlog_um = np.clip(self._backlog_um, np.minimum(wanted_um, 0), np.maximum(wanted_um, 0))
        self._backlog_um = backlog_um * math.exp(-elapsed_s / _CATCH_UP_S)
        reach_um = self.speed_um_per_s * elapsed_s
        step_um = (wanted_um - self._backlog_um).clip(-reach_um, reach_um)
        self._sent_um = (self._sent_um + step_um).clip(-self.range_um, self.range_um)

    def _answer(self, function: Any, timeout_s: float) -> Any:
        self._call = call = self._calls.submit(function)
        if not wait([call], timeout_s).done:
            raise BackendError(f"no answer in {timeout_s:g} s")
        if not isinstance(error := call.exception(), Exception | None):
            raise BackendError(words_for(error))
        return call.result()

    def _positions(self, answer: ArrayLike | None) -> Array:
        if answer is None:
            return np.full_like(self._start_um, np.nan)
        position_um = real_array("their answer", answer, "um", missing=np.nan)
        if position_um.shape != self._start_um.shape:
            raise BackendError(f"their answer is {answer!r:.60}, not a position for each line")
        return position_um

    def _check(self, position_um: Array, limit_um: float) -> None:
        for line in np.flatnonzero(self._reports & ~(np.abs(position_um) <= limit_um)):
            raise BackendError(
                f"line {line + 1} says that it is at {position_um[line]:g} µm, "
                f"and its range is ±{self.range_um:g} µm"
            )

    def _fail(self, cause: str) -> None:
        self._is_answered, self._failed_s = False, self._now_s
        if self.fault is None:
            self._tell(DelayLinesFailed, f"{self.label} failed, so there is no offload: {cause}")
        self.fault = cause

    def _tell(self, kind: type[Event], message: str) -> None:
        if self._news is None:
            log.log(logging.WARNING if kind.is_warning else logging.INFO, "%s", message)
        else:
            self._news.append((kind, message))

    def _let_go(self) -> None:
        """A driver that hangs is left behind, and is closed if it ever returns."""
        closed = self._calls.end_with(self._driver.close)
        self._calls.thread.join(2 * self.timeout_s)
        assert closed is not None
        if not closed.done():
            log.warning("%s did not close: no answer in %g s", self.label, 2 * self.timeout_s)
        elif error := closed.exception():
            log.warning("%s did not close: %s", self.label, words_for(error))


def _number(driver: DelayLineDriver, name: str, low: float, high: float, unit: str) -> float:
    if not hasattr(driver, name):
        raise InputError(f"they have no {name}")
    return number_between(name, getattr(driver, name), low, high, unit)
