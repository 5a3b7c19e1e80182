"""pytest fixtures. pytest finds them by itself wherever ftcore is installed."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import pytest

import ftcore
from ftcore.testing.simulation import simulated_tracker

try:
    from pytest_asyncio import fixture
except ImportError:  # This module must not break a suite that has no use for it.
    fixture = pytest.fixture  # type: ignore[assignment]

_LOCK_TIMEOUT_S = 60.0


@fixture
async def lock_on() -> AsyncIterator[Callable[..., Awaitable["ftcore.FringeTracker"]]]:
    """`await lock_on(plugin, sim={...})` gives a simulated tracker that is tracking.

    The test fails if a plugin has been set aside by its end, unless `plugins_may_fail=True`.
    """
    strict: list[ftcore.FringeTracker] = []
    async with contextlib.AsyncExitStack() as stack:

        async def start(
            *plugins: object, plugins_may_fail: bool = False, **settings: Any
        ) -> "ftcore.FringeTracker":
            tracker = await stack.enter_async_context(simulated_tracker(*plugins, **settings))
            if not plugins_may_fail:
                strict.append(tracker)
            await tracker.start()
            await tracker.wait_for_lock(_LOCK_TIMEOUT_S)
            return tracker

        yield start
    for tracker in strict:
        for name, source in tracker.status.sources.items():
            if source.error:
                pytest.fail(f"plugin {name} was set aside: {source.error}", pytrace=False)
