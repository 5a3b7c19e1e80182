"""The tracker's clock: who is waiting for which frame, and when simulated time may move on.

In lockstep, time passes only while some task is waiting on the tracker and no hook is at work.
That makes a run repeatable however fast or loaded the machine is.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio
import anyio.lowlevel

from ftcore.base.errors import FtcoreError
from ftcore.telemetry.block import Telemetry

Result = TypeVar("Result")
Condition = Callable[[Telemetry], int | None]

# Turns of the event loop that a woken task gets, to pass the news on and to wait again.
_SETTLING_TURNS = 12
# The piece of work that a task is part of. Tasks that a hook starts inherit it.
_WORK: ContextVar[object] = ContextVar("ftcore work", default=None)


@dataclass(eq=False)
class _Waiter:
    condition: Condition
    due_frame: int | None
    drives_time: bool
    task: Any = field(default_factory=asyncio.current_task)
    work: object = field(default_factory=_WORK.get)
    woken: anyio.Event = field(default_factory=anyio.Event)
    result: int | None = None


class Timeline:
    def __init__(self) -> None:
        self.ended: FtcoreError | None = None
        self._waiters: list[_Waiter] = []
        self._demands: dict[object, int] = {}
        self._working: dict[object, Any] = {}
        self._changed: anyio.Event | None = None
        self._stirred = False
        self._is_held: Callable[[], bool] = lambda: False

    async def wait(
        self, condition: Condition, due_frame: int | None = None, drives_time: bool = True
    ) -> int:
        """Return what `condition` first gives for a block. `due_frame` is when to look."""
        if self.ended is not None:
            await asyncio.sleep(0)
            raise self.ended
        waiter = _Waiter(condition, due_frame, drives_time)
        self._waiters.append(waiter)
        self._note_change()
        try:
            await waiter.woken.wait()
        finally:
            if waiter in self._waiters:
                self._waiters.remove(waiter)
        if waiter.result is None:
            self.raise_if_ended()
        return waiter.result or 0

    async def wait_for_frame(self, frame: int, drives_time: bool = True) -> int:
        def reached(block: Telemetry) -> int | None:
            last = int(block["frame"][-1])
            return last if last >= frame else None

        return await self.wait(reached, frame, drives_time)

    async def wait_for_result(self, future: asyncio.Future[Result]) -> Result:
        """Whoever works on it makes time pass. Cancelling this cancels it."""

        def never(block: Telemetry) -> None:
            return None

        future.add_done_callback(lambda _: self.wake(never))
        try:
            if not future.done():
                await self.wait(never, drives_time=False)
            return future.result()
        finally:
            future.cancel()

    def wake(self, condition: Condition) -> None:
        """End the waits for this condition, though no block has come."""
        for waiter in [one for one in self._waiters if one.condition is condition]:
            self._waiters.remove(waiter)
            waiter.result = 0
            waiter.woken.set()
            self._stirred = True

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Keep simulated time still, except while this task waits on the tracker."""
        work = object()
        _WORK.set(work)
        self._working[work] = asyncio.current_task()
        try:
            yield
        finally:
            self._working.pop(work, None)
            self._note_change()

    @contextlib.contextmanager
    def held_while(self, condition: Callable[[], bool]) -> Iterator[None]:
        """Keep simulated time still for a host on another thread, whoever else is waiting."""
        before, self._is_held = self._is_held, condition
        try:
            yield
        finally:
            self._is_held = before
            self._note_change()

    async def come_to_rest(self) -> None:
        """While time is held, wait until the hooks and the fit have done with this frame."""
        quiet_turns = 0
        while quiet_turns < _SETTLING_TURNS and self._is_held() and self.ended is None:
            quiet_turns = 0 if self._is_at_work() else quiet_turns + 1
            await asyncio.sleep(0 if quiet_turns else 0.001)

    def excuse(self, task: Any) -> None:
        """Stop waiting for a task that may never finish its work."""
        self._working = {work: one for work, one in self._working.items() if one is not task}
        self._note_change()

    def advance(self, block: Telemetry) -> None:
        self._demands = {who: n for who, n in self._demands.items() if n > block["frame"][-1]}
        for waiter in list(self._waiters):
            waiter.result = waiter.condition(block)
            if waiter.result is not None:
                self._waiters.remove(waiter)
                waiter.woken.set()
                self._stirred = True

    def end(self, reason: FtcoreError) -> None:
        """Raise `reason` in every task that waits, now or later."""
        self.ended = self.ended or reason
        for waiter in self._waiters:
            waiter.woken.set()
        self._waiters.clear()

    def raise_if_ended(self) -> None:
        if self.ended is not None:
            raise self.ended

    def is_waiting(self, task: Any) -> bool:
        return any(waiter.task is task for waiter in self._waiters)

    def demand(self, who: object, frame: int, now: int) -> None:
        """Wait for a frame on behalf of another process, in place of its last such wait."""
        self._demands.pop(who, None)
        if frame > now:
            self._demands[who] = frame
            self._note_change()

    def frames_until_due(self, frame: int, most: int) -> int:
        """How far time may move before somebody wants an answer: at least one frame."""
        due = self._next_due_frame()
        return most if due is None else min(max(due - frame, 1), most)

    async def wait_for_news(self, timeout_s: float, frame: int) -> None:
        """Sleep until the timeout, or until somebody wants an answer by this frame."""
        with anyio.move_on_after(timeout_s):
            while (due := self._next_due_frame()) is None or due > frame:
                await self._next_change()

    async def settle(self) -> None:
        """Return once simulated time may move on."""
        while True:
            await anyio.lowlevel.checkpoint()
            await self.let_woken_tasks_run()
            wanted = self._demands or any(waiter.drives_time for waiter in self._waiters)
            if wanted and not (self._is_at_work() or self._is_held()):
                return
            await self._next_change()

    async def let_woken_tasks_run(self) -> None:
        while self._stirred:
            self._stirred = False
            for _ in range(_SETTLING_TURNS):
                await asyncio.sleep(0)

    def _is_at_work(self) -> bool:
        return bool(self._working.keys() - {waiter.work for waiter in self._waiters})

    def _next_due_frame(self) -> int | None:
        due = [waiter.due_frame for waiter in self._waiters if waiter.due_frame is not None]
        return min([*due, *self._demands.values()], default=None)

    def _note_change(self) -> None:
        self._stirred = True
        if self._changed is not None:
            self._changed.set()

    async def _next_change(self) -> None:
        self._changed = anyio.Event()
        await self._changed.wait()
