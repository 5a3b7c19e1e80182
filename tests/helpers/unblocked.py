"""A blocking tracker behind the async interface, so that the same tests run on it."""

import asyncio
import contextlib
import functools
import inspect

import ftcore
from ftcore.testing import simulated_tracker


def simulated(*plugins, **settings):
    return ftcore.blocking.FringeTracker(simulated_tracker(**settings).settings, plugins)


@contextlib.asynccontextmanager
async def unblocked(tracker):
    with tracker:
        yield Unblocked(tracker, Turns(tracker))


class Turns:
    """Makes each call on a thread, and keeps threads to the order that tasks would have had.

    A call starts once those before it are waiting, and simulated time passes once all are.
    """

    def __init__(self, tracker):
        self._calls, self._portal = [], tracker._portal
        self._timeline = timeline = tracker._tracker._session.timeline
        is_held = timeline._is_held
        timeline._is_held = lambda: is_held() or self._waiting() < len(self._calls)

    async def call(self, function, *arguments, **options):
        self._calls.append(mine := object())
        try:
            await asyncio.sleep(0)
            while self._waiting() < self._calls.index(mine):  # noqa: ASYNC110
                await asyncio.sleep(0.001)
            return await asyncio.to_thread(function, *arguments, **options)
        finally:  # Not at once, since the task's next call takes this one's place.
            asyncio.get_running_loop().call_soon(self._forget, mine)

    def _forget(self, call):
        self._calls.remove(call)
        self._portal._soon(self._timeline._note_change)

    def _waiting(self):
        tasks = self._portal._tasks
        return sum(waiter.task in tasks for waiter in self._timeline._waiters.copy())


class Unblocked:
    """Stands for a tracker, or for one of its streams or contexts."""

    def __init__(self, target, turns):
        self._target, self._turns = target, turns

    @property
    def _session(self):
        return self._target._tracker._session

    def __getattr__(self, name):
        member = getattr(self._target, name)
        if inspect.iscoroutinefunction(getattr(ftcore.Tracker, name, None)):
            return functools.partial(self._turns.call, member)
        if inspect.isfunction(getattr(ftcore.Tracker, name, None)):
            return lambda *values, **named: Unblocked(member(*values, **named), self._turns)
        return member

    async def __aenter__(self):
        value = await self._turns.call(self._target.__enter__)
        return self if value is self._target else value

    async def __aexit__(self, *exception):
        return await self._turns.call(self._target.__exit__, *exception)

    def __aiter__(self):
        return self

    async def __anext__(self):
        if (item := await self._turns.call(next, self._target, None)) is None:
            raise StopAsyncIteration
        return item
