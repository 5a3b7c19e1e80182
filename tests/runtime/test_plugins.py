import asyncio
import itertools
import sys
import threading
import time

import numpy as np
import pytest

import ftcore
from ftcore.events import PluginBlocked, PluginFailed
from ftcore.testing import record
from tests.helpers.support import jump, tracking

QUICK = {"sim": {"scenario": "quiet"}, "hooks": {"timeout_s": 0.5}}


def plugin(name, **hooks):
    """An object whose hooks are the given plain or async functions."""
    marked = {hook: staticmethod(ftcore.hookimpl(function)) for hook, function in hooks.items()}
    return type(name, (), marked)()


def healthy():
    return plugin("Healthy", ftcore_setpoint=lambda status: [0.3, 0, 0, 0])


async def test_hooks_and_calls_are_summed_and_attributed(lock_on):
    async def setpoint(status):
        return [0, 1, 0, 0]

    async def run(tracker):
        await tracker.set_setpoint([0, 0.5, 0, 0])

    other = plugin(
        "Other",
        ftcore_setpoint=setpoint,
        ftcore_run=run,
        ftcore_dispersion=lambda: ftcore.Dispersion(curvature=[1, 0, 0, 0], offset=[0, 0, 2, 0]),
        ftcore_mobility=lambda status: False,
    )
    willing = plugin("Willing", ftcore_mobility=lambda status: True)
    tracker = await lock_on(healthy(), healthy(), other, willing, **QUICK)
    await tracker.set_setpoint([0, 0, 0, -1])
    status = tracker.status
    assert (status.setpoint, status.mobility) == ((0.6, 1.5, 2, -1), False)
    assert status.sources["Healthy-2"].setpoint == (0.3, 0, 0, 0)
    assert status.sources["Other"].setpoint == (0, 1.5, 0, 0)
    assert [name for name, source in status.sources.items() if not source.mobility] == ["Other"]


async def test_hooks_are_polled_at_the_set_rate(lock_on):
    seen = []
    await (
        await lock_on(plugin("P", ftcore_setpoint=lambda status: seen.append(status.frame)))
    ).sleep(0.5)
    assert set(np.diff(seen)) == {9}


async def test_an_event_hook_may_drive_the_tracker(lock_on):
    class Reacts:
        @ftcore.hookimpl
        async def ftcore_run(self, tracker):
            self.tracker = tracker

        @ftcore.hookimpl
        async def ftcore_event(self, event):
            if event.kind == "fringe_jump":
                await asyncio.gather(self.tracker.set_setpoint(np.multiply(event.fringes, 0.1)))

    tracker = await lock_on(Reacts(), sim={"events": [jump(0.5, [3])]})
    await tracker.sleep(1)
    assert tracker.status.setpoint == (0, 0, 0.1, 0)


async def hangs():
    await asyncio.Event().wait()


async def blocks():
    time.sleep(0.7)  # noqa: ASYNC251


async def cancels_itself():
    raise asyncio.CancelledError


class Abort(BaseException):
    pass


async def aborts():
    raise Abort


MISDEEDS = {
    "aborts": ("ftcore_mobility", aborts, "Abort"),
    "raises": ("ftcore_setpoint", lambda: 1 / 0, "ZeroDivisionError"),
    "exits": ("ftcore_setpoint", lambda: sys.exit(3), "SystemExit"),
    "run raises": ("ftcore_run", lambda: {}["key"], "KeyError"),
    "cancels": ("ftcore_run", cancels_itself, "CancelledError"),
    "event raises": ("ftcore_event", lambda: 1 / 0, "ZeroDivisionError"),
    "hangs": ("ftcore_mobility", hangs, "hung"),
    "blocks its thread": ("ftcore_setpoint", lambda: time.sleep(1.5), "hung"),
    "blocks the event loop": ("ftcore_setpoint", blocks, "hung"),
    "nan": ("ftcore_setpoint", lambda: [np.nan] * 4, "NaN"),
    "shape": ("ftcore_setpoint", lambda: [0.0] * 3, "shape"),
    "range": ("ftcore_setpoint", lambda: [1e3, 0, 0, 0], "limit"),
    "text": ("ftcore_setpoint", lambda: "up", "real numbers"),
    "not a flag": ("ftcore_mobility", lambda: 0, "True or False"),
    "not a dispersion": ("ftcore_dispersion", lambda: [0.0] * 4, "ftcore.Dispersion"),
    "curvature": ("ftcore_dispersion", lambda: ftcore.Dispersion([np.inf] * 4), "infinity"),
}


@pytest.mark.parametrize("misdeed", MISDEEDS)
async def test_a_bad_plugin_is_named_and_set_aside_and_costs_nobody_else(lock_on, misdeed):
    hook, function, cause = MISDEEDS[misdeed]
    events = []
    listener = plugin("Listener", ftcore_event=lambda event: events.append(event))
    bad = plugin("Bad", **{hook: function})
    tracker = await lock_on(bad, healthy(), listener, plugins_may_fail=True, **QUICK)
    frames = await record(tracker, 0.3)
    (failure,) = [event for event in events if isinstance(event, PluginFailed)]
    assert (failure.plugin, failure.hook) == ("Bad", hook)
    assert cause in failure.message
    assert cause in tracker.status.sources["Bad"].error
    assert tracking(frames).all()
    assert tracker.status.setpoint == (0.3, 0, 0, 0)


async def test_on_the_wall_clock_a_stuck_hook_delays_no_other():
    release, polls = threading.Event(), []
    stuck = plugin("Stuck", ftcore_setpoint=lambda: release.wait() and None)
    busy = plugin("Busy", ftcore_setpoint=lambda: polls.append(None))
    settings = ftcore.Settings(hooks={"timeout_s": 600})
    async with ftcore.FringeTracker(settings, [stuck, busy]) as tracker:
        while len(polls) < 20:
            await tracker.sleep(0.01)
        assert tracker.status.sources["Stuck"].error is None
        release.set()


async def test_a_hook_that_blocks_briefly_is_named_in_a_warning_and_stays(lock_on, caplog):
    async def run(tracker):
        await tracker.sleep(0.2)
        time.sleep(0.15)  # noqa: ASYNC251

    tracker = await lock_on(plugin("Slow", ftcore_run=run))
    events = tracker.events()
    await tracker.sleep(0.3)
    (warning,) = [event for event in events.drain() if isinstance(event, PluginBlocked)]
    assert warning.plugin == "Slow"
    assert "plugin Slow: ftcore_run blocked the event loop" in caplog.text


async def test_a_failed_plugins_freeze_goes_at_once_but_its_setpoint_waits(lock_on):
    async def run(tracker):
        await tracker.set_setpoint([1, 0, 0, 0])
        await tracker.set_mobility(False)
        async with tracker.hold():
            pass
        await tracker.sleep(0.5)
        raise RuntimeError("lost the detector")

    tracker = await lock_on(plugin("Bad", ftcore_run=run), plugins_may_fail=True)
    async with tracker.exposure():
        frames = await record(tracker, 1)
        assert tracker.status.sources["Bad"].error
        assert tracker.status.sources["Bad"].mobility
        assert (frames.setpoint_um[:, 0] == 1).all()
    await tracker.sleep(0.01)
    assert (tracker.status.setpoint, tracker.status.mobility) == ((0, 0, 0, 0), True)


async def test_a_plugin_can_tidy_up_through_the_tracker_at_shutdown():
    tidied = []

    async def run(tracker):
        try:
            await tracker.sleep(1e6)
        finally:
            tidied.append(await tracker.set_setpoint(None))

    async with ftcore.FringeTracker(plugins=[plugin("Tidy", ftcore_run=run)]) as tracker:
        await tracker.sleep(0.02)
    assert len(tidied) == 1


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (plugin("P", ftcore_setpiont=lambda: None), "Did you mean 'ftcore_setpoint'"),
        (plugin("P", setpoint=lambda: None), "there is no hook setpoint"),
        (plugin("P", ftcore_setpoint=lambda state: None), "state"),
        (type("P", (), {"ftcore_run": lambda self: None})(), "lacks the @ftcore.hookimpl"),
        (type(healthy()), "pass an instance"),
        (object(), "has no hooks"),
    ],
)
def test_a_mistaken_plugin_fails_at_registration(wrong, message):
    with pytest.raises(ftcore.InputError, match=message):
        ftcore.FringeTracker(plugins=[wrong])


async def test_a_plugin_that_keeps_the_setpoint_slewing_holds_up_nobody(lock_on):
    swings = itertools.cycle([6, -6])
    restless = plugin("Restless", ftcore_setpoint=lambda: [0, 0, 0, next(swings)])
    tracker = await lock_on(restless, **QUICK)
    before = tracker.status.frame
    assert await tracker.set_setpoint([0.1, 0, 0, 0]) - before < 50


async def test_a_withdrawal_cannot_carry_the_sum_past_the_limit(lock_on):
    failing = plugin(
        "Fails", ftcore_setpoint=lambda status: [-9 if status.time_s < 1 else np.nan, 0, 0, 0]
    )
    tracker = await lock_on(failing, plugins_may_fail=True, **QUICK)
    await tracker.set_setpoint([9, 0, 0, 0])
    await tracker.set_dispersion(ftcore.Dispersion(offset=[9, 0, 0, 0]))
    await tracker.sleep(1.2)
    assert tracker.status.setpoint == (10, 0, 0, 0)
