import asyncio
import contextlib
import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ftcore
from ftcore.control.fitting.fitter import Fitter
from ftcore.realtime import TIMED_OUT
from ftcore.testing import record, simulated_tracker
from tests.helpers.faulty_backend import Faulty
from tests.helpers.support import leaked_by_cycles, python

either_clock = pytest.mark.parametrize("lockstep", [True, False], ids=["lockstep", "live"])


async def off_centre(tracker):
    await tracker.start()
    await tracker.set_setpoint([2, 0, 0, 0])
    await tracker.wait_for_lock(30)


def assert_parked(backend):
    assert np.any(backend.commands)
    assert not backend.commands[-1].any()
    assert (backend.opened, backend.closed) == (1, 1)


@either_clock
async def test_entering_leaves_the_loop_open_and_leaving_parks(lockstep):
    backend, tasks = Faulty(lockstep), asyncio.all_tasks()
    async with backend.tracker() as tracker:
        await tracker.sleep(0.05)
        assert tracker.status.state == "idle"
        assert not np.any(backend.commands)
        await off_centre(tracker)
    assert_parked(backend)
    assert asyncio.all_tasks() == tasks
    with pytest.raises(ftcore.TrackerError, match="shut down"):
        await tracker.start()


@either_clock
async def test_the_hosts_own_error_passes_through_unwrapped(lockstep):
    backend = Faulty(lockstep)

    async def host():
        async with backend.tracker() as tracker:
            await off_centre(tracker)
            raise KeyError("ours")

    with pytest.raises(KeyError, match="ours"):
        await host()
    assert_parked(backend)


@either_clock
async def test_repeated_asyncio_cancellation_still_parks(lockstep):
    backend, inside = Faulty(lockstep), asyncio.Event()

    async def host():
        async with backend.tracker() as tracker, tracker.exposure():
            await off_centre(tracker)
            inside.set()
            await tracker.sleep(1e6)

    task = asyncio.create_task(host())
    await inside.wait()
    while not task.done():
        task.cancel()
        await asyncio.sleep(0)
    assert task.cancelled()
    assert_parked(backend)


async def test_cancelling_an_anyio_task_group_parks():
    backend = Faulty(lockstep=False)

    async def host(task_status):
        async with backend.tracker() as tracker:
            await off_centre(tracker)
            task_status.started()
            await anyio.sleep_forever()

    async with anyio.create_task_group() as group:
        await group.start(host)
        group.cancel_scope.cancel()
    assert_parked(backend)


async def test_starts_and_stops_leak_no_thread_task_or_descriptor(tmp_path):
    assert await leaked_by_cycles(20, tmp_path) == (0, 0, 0)


async def test_cancellation_while_starting_touches_no_hardware():
    backend = Faulty()
    task = asyncio.create_task(backend.tracker().__aenter__())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert backend.opened == 0


@either_clock
@pytest.mark.parametrize(("part", "status"), [("camera", "read"), ("actuators", "write")])
async def test_a_backends_failure_is_raised_from_the_waiting_call(lockstep, part, status):
    backend = Faulty(lockstep)
    async with backend.tracker() as tracker:
        await off_centre(tracker)
        setattr(backend, f"{status}_status", -3)
        with pytest.raises(ftcore.BackendError, match=f"the {part} failed: cable 3 is loose"):
            await tracker.sleep(1e6)
    assert backend.closed == 1


async def test_a_backends_failure_interrupts_a_host_that_is_busy_elsewhere():
    backend = Faulty(lockstep=False)

    async def host():
        async with backend.tracker() as tracker:
            await off_centre(tracker)
            backend.read_status = -3
            await asyncio.Event().wait()

    with pytest.raises(ftcore.BackendError, match="cable 3"):
        await host()
    assert asyncio.current_task().cancelling() == 0
    assert_parked(backend)


async def test_a_backend_that_will_not_open_is_named():
    backend = Faulty()
    backend.open = lambda: open("/no/such/device")  # noqa: SIM115
    with pytest.raises(ftcore.BackendError, match=r"'faulty' did not open.*No such file"):
        await backend.tracker().__aenter__()


async def test_two_trackers_share_a_process_and_one_can_be_entered_again():
    async def run(tracker, setpoint_um):
        async with tracker:
            await tracker.start()
            await tracker.set_setpoint([setpoint_um, 0, 0, 0])
            await tracker.sleep(2)
            return (await record(tracker, 0.5)).true_path_um

    one, other = (simulated_tracker(sim={"scenario": "quiet"}) for _ in range(2))
    together = await asyncio.gather(run(one, 0.5), run(other, -0.5))
    assert [np.mean(p[:, 0] - p[:, 1]) for p in together] == pytest.approx([0.5, -0.5], abs=0.01)
    assert np.array_equal(await run(one, 0.5), together[0])


@pytest.fixture
def two_blas_threads():
    """The suite runs with one, which would hide a limit that is never set or never lifted."""

    def set_limits(limits):
        # threadpoolctl ignores all other threads while the one that set a limit lives.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(threadpool_limits, limits).result()

    before = threadpool_info()
    set_limits(2)
    yield
    set_limits(before)


async def test_a_fit_holds_blas_to_one_thread(two_blas_threads, monkeypatch):
    fit, threads = Fitter._fit, set()

    def watched(*arguments):
        threads.update(pool["num_threads"] for pool in threadpool_info())
        return fit(*arguments)

    monkeypatch.setattr(Fitter, "_fit", watched)
    async with simulated_tracker() as tracker:
        await tracker.start()
        await tracker.sleep(2)
    assert threads == {1}


def test_nothing_is_compiled_once_the_hardware_starts_to_open():
    program = """
from numba.core import event
from ftcore.realtime.engine import Engine
from tests.helpers.support import simulate
compilations, really_open = event.RecordingListener(), Engine.open
def watched_open(*arguments):
    event.register("numba:compiler_lock", compilations)  # Loading from the cache takes it too.
    really_open(*arguments)
Engine.open = watched_open
simulate(2)
assert not compilations.buffer
"""
    result = python("-c", program)
    assert result.returncode == 0, result.stderr


async def test_the_hosts_process_is_left_as_it_was(two_blas_threads):
    def snapshot():
        return (
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            [
                (list(log.handlers), log.level)
                for log in (logging.root, logging.getLogger("ftcore"))
            ],
            dict(os.environ),
            [pool["num_threads"] for pool in threadpool_info()],
            os.sched_getscheduler(0),
        )

    before = snapshot()
    async with simulated_tracker() as tracker:
        await tracker.start()
        await tracker.sleep(2)
        assert tracker.status.model_fits == 1
        assert snapshot() == before


def test_embedding_imports_no_terminal_or_plotting_stack_and_compiles_off_the_event_loop():
    program = """
import asyncio, sys, ftcore
tracker = ftcore.FringeTracker()
assert "numba" not in sys.modules
async def main():
    async with tracker:
        await tracker.sleep(0.01)
asyncio.run(main())
print(sorted({"typer", "rich", "matplotlib", "fastapi", "scipy.signal"} & set(sys.modules)))
"""
    assert python("-c", program).stdout.strip() == "[]"


async def test_a_camera_that_fails_at_once_is_a_backend_error_not_a_cancellation():
    for _ in range(10):
        backend = Faulty(lockstep=False)
        backend.read_status = -1
        with pytest.raises(ftcore.BackendError, match="cable 1"):
            async with backend.tracker() as tracker:
                await tracker.sleep(1e6)


async def test_a_timeout_expires_on_a_camera_that_never_starts():
    backend = Faulty(lockstep=False)
    backend.read_status = TIMED_OUT
    async with backend.tracker() as tracker:
        await tracker.start()
        with pytest.raises(TimeoutError):
            await tracker.wait_for_lock(0.3)
        assert tracker.status.missed_frames == 0


@either_clock
async def test_a_reader_of_telemetry_can_catch_a_backends_failure(lockstep):
    backend = Faulty(lockstep)

    async def read(tracker):
        async for _ in tracker.telemetry():
            backend.write_status = -2

    async with backend.tracker() as tracker:
        with pytest.raises(ftcore.BackendError, match="cable 2"):
            await read(tracker)


async def test_a_failure_to_park_is_told_beside_the_first_failure():
    backend = Faulty(lockstep=False)

    async def host():
        async with backend.tracker():
            backend.write_status = -2
            await asyncio.Event().wait()

    with pytest.raises(ftcore.BackendError, match=r"actuators failed.*could not be parked"):
        await host()


async def test_a_plugin_that_retries_for_ever_cannot_hide_a_backends_failure():
    class Stubborn:
        @ftcore.hookimpl
        async def ftcore_run(self, tracker):
            while True:
                with contextlib.suppress(Exception):
                    await tracker.sleep(0.1)

    backend = Faulty()
    async with backend.tracker(Stubborn()) as tracker:
        backend.read_status = -1
        with pytest.raises(ftcore.BackendError):
            await tracker.sleep(1)


@either_clock
async def test_cancelling_every_task_as_a_signal_handler_might_still_parks(lockstep):
    class Plain:
        @ftcore.hookimpl
        def ftcore_setpoint(self):
            return None

    backend, inside, ours = Faulty(lockstep), asyncio.Event(), asyncio.all_tasks()

    async def host():
        async with backend.tracker(Plain()) as tracker:
            await off_centre(tracker)
            inside.set()
            await tracker.sleep(1e6)

    task = asyncio.create_task(host())
    await inside.wait()
    for other in asyncio.all_tasks() - ours:
        other.cancel()
    await asyncio.wait([task])
    assert_parked(backend)


@pytest.mark.parametrize("settings", [{"sim": {}}, "night.toml", [object()]])
def test_settings_of_the_wrong_kind_are_refused_with_the_remedy(settings):
    with pytest.raises(ftcore.InputError, match=r"must be an ftcore\.Settings.*Settings\.load"):
        ftcore.FringeTracker(settings)


async def test_a_call_from_another_threads_event_loop_is_refused(lock_on):
    tracker, loop = await lock_on(), asyncio.get_running_loop()
    with pytest.raises(ftcore.TrackerError, match="run_coroutine_threadsafe"):
        await asyncio.to_thread(asyncio.run, tracker.set_setpoint([1, 0, 0, 0]))
    assert tracker.status.sources == {}
    await asyncio.to_thread(
        lambda: asyncio.run_coroutine_threadsafe(tracker.set_setpoint([1, 0, 0, 0]), loop).result()
    )
    assert tracker.status.setpoint == (1, 0, 0, 0)


async def test_what_will_have_no_effect_is_remarked_on(monkeypatch, caplog):
    monkeypatch.setenv("FTCORE_SIM_SEED", "2")
    idle = {"control": {"integrator_gain": 0.3}, "gra4mat": {"chop_hz": 1}}
    async with simulated_tracker(**idle) as tracker:
        waiting = asyncio.create_task(tracker.wait_for_lock())
        await tracker.sleep(0.01)
        await tracker.start()
        await waiting
    assert caplog.messages == [
        "control.integrator_gain has no effect on the adaptive law",
        "gra4mat has settings, but is not enabled here; --plugin gra4mat would do that",
        "FTCORE_SIM_SEED is passed over. Did you mean FTCORE_SIM__SEED?",
        "waiting for a lock with the loop open; `start()` closes it",
    ]
