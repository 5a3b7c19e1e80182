"""What is particular to a tracker on a thread of its own."""

import asyncio
import concurrent.futures
import contextlib
import ctypes
import gc
import logging
import os
import queue
import random
import signal
import sys
import threading
import time

import numpy as np
import pytest

import ftcore
from ftcore import blocking
from tests.helpers.faulty_backend import Faulty
from tests.helpers.processes import until
from tests.helpers.serving import PATIENT_RING, served
from tests.helpers.support import ROOT, python
from tests.helpers.unblocked import simulated

QUICK = {"sim": {"scenario": "quiet"}, "control": {"law": "integrator"}}


def on(backend, *plugins):
    settings = ftcore.Settings(backend="faulty", control=QUICK["control"])
    return blocking.FringeTracker(settings, [backend, *plugins])


def locked(tracker):
    tracker.start()
    tracker.wait_for_lock(10)
    return tracker


def ctrl_c_after(seconds, function, *arguments):
    def press():
        begun.get()
        time.sleep(seconds)
        os.kill(os.getpid(), signal.SIGINT)

    begun, finger = queue.SimpleQueue(), threading.Thread(target=press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    finger.start()
    gc.disable()  # Python drops an interrupt that lands in a finaliser.
    try:
        with pytest.raises(KeyboardInterrupt):
            begun.put(None) or function(*arguments)
    finally:
        gc.enable()
        finger.join()
        signal.signal(signal.SIGINT, before)


def test_it_is_opened_and_closed_by_hand_and_leaves_the_process_as_it_was():
    def snapshot():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return handlers, sys.getswitchinterval(), dict(os.environ), list(logging.root.handlers)

    import threadpoolctl  # noqa: F401 (its import sets KMP_DUPLICATE_LIB_OK)

    before, held = snapshot(), (threading.active_count(), len(os.listdir("/dev/fd")))
    tracker = on(backend := Faulty())
    tracker.close()
    with pytest.raises(ftcore.TrackerError, match="not open"):
        tracker.start()
    for cycle in (1, 2):
        assert locked(tracker.open()).backend is backend
        with pytest.raises(ftcore.TrackerError, match="open already"):
            tracker.open()
        blocks = tracker.telemetry()
        frame = tracker.set_setpoint([0.5, 0, 0, 0])
        assert snapshot() == before
        tracker.close()
        tracker.close()
        assert (backend.closed, backend.commands[-1].any()) == (cycle, False)
    assert tracker.status.stale
    assert [block.frame[-1] for block in blocks] == [frame]
    with pytest.raises(ftcore.TrackerError, match="closed"):
        tracker.start()
    assert (threading.active_count(), len(os.listdir("/dev/fd"))) <= held


def test_a_tracker_that_cannot_open_says_why():
    with pytest.raises(ftcore.InputError, match="is not a URL"):
        blocking.connect("nowhere").open()


def test_ctrl_c_while_opening_touches_no_hardware():
    class Slow(Faulty):
        @ftcore.hookimpl
        def ftcore_backends(self):
            return [ftcore.Factory("faulty", lambda: time.sleep(0.5) or self)]

    tracker = on(backend := Slow())
    ctrl_c_after(0.05, tracker.open)
    assert not backend.opened


def test_ctrl_c_ends_a_call_or_an_exposure_and_the_tracker_lives_on():
    def expose():
        with tracker.exposure():
            time.sleep(60)

    with simulated(**QUICK) as tracker:
        locked(tracker)
        ctrl_c_after(0.02, tracker.sleep, 1e6)
        ctrl_c_after(0.1, expose)
        tracker.sleep(0)
        status = tracker.status
        assert (status.state, status.mobility) == ("tracking", True)
        time.sleep(0.02)
        assert tracker.status.frame == status.frame  # The sleep is no longer making time pass.


def test_ctrl_c_at_any_moment_leaves_nothing_frozen_or_stuck():
    def expose_for_ever():
        while True:
            with tracker.exposure(), tracker.hold():
                assert not tracker.status.mobility

    chance = random.Random(0)
    with simulated(**QUICK) as tracker:
        locked(tracker)
        for _ in range(40):
            ctrl_c_after(chance.uniform(0, 0.01), expose_for_ever)
        tracker.sleep(0.01)
        assert (tracker.status.mobility, tracker.status.hold) == (True, False)


@pytest.mark.parametrize("where", ["call", "stream", "exposure", "closing", "another error"])
def test_a_failure_while_the_code_blocks_is_raised_once_at_the_first_chance(where):
    def fail():
        backend.read_status = -7
        until(lambda: backend.closed, "it to park with no call made")
        assert tracker.status.stale

    tracker = on(backend := Faulty(lockstep=False)).open()
    expected = ZeroDivisionError if where == "another error" else ftcore.BackendError
    with pytest.raises(expected, match="cable 7 is loose"):  # noqa: PT012
        if where == "exposure":
            with tracker.exposure():
                fail()
        blocks = tracker.telemetry()
        fail()
        with contextlib.ExitStack() as stack:
            {
                "call": tracker.start,
                "stream": lambda: list(blocks),
                "closing": tracker.close,
                "another error": lambda: stack.push(tracker) and 1 / 0,
            }[where]()
    tracker.close()
    assert backend.closed == 1


async def test_a_client_keeps_its_lease_while_it_blocks_and_is_told_of_a_lost_link():
    def expose():
        with locked(client.open()).exposure():
            time.sleep(0.6)
            end = time.monotonic() + 0.6
            while time.monotonic() < end:
                pass
            client.sleep(0.01)
            assert not client.status.sources["me"].mobility

    async with served(server={"lease_s": 0.5}, **QUICK) as (_, url):
        client = blocking.connect(url, name="me")
        await asyncio.to_thread(expose)
        assert not client.status.stale
    until(lambda: client.status.stale, "the loss to show")
    with pytest.raises(ftcore.LinkError):
        client.close()


async def test_a_clients_exposure_covers_the_time_for_which_a_driver_held_the_gil():
    def expose():
        with blocking.connect(url) as client, client.exposure() as exposure:
            ctypes.PyDLL(None).usleep(400_000)
        return exposure.seconds

    async with served(sim={"lockstep": False}, control=QUICK["control"]) as (_, url):
        assert await asyncio.to_thread(expose) > 0.35


def test_threads_share_a_tracker_and_closing_ends_their_waits():
    def expose(_):
        with tracker.exposure() as exposure:
            tracker.sleep(0.011)
        return exposure.frames

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        with simulated(**QUICK) as tracker:
            locked(tracker)
            assert min(pool.map(expose, range(12))) >= 11
            assert tracker.status.mobility
            sleeper, reader = pool.submit(tracker.sleep, 1e6), pool.submit(list, tracker.events())
            tracker.sleep(0.1)
        assert isinstance(sleeper.exception(), ftcore.TrackerError)
        assert reader.exception() is None


@pytest.mark.parametrize("call", ["stop", "close"])
def test_a_blocking_call_from_an_async_hook_is_an_error(call):
    class Meddler:
        @ftcore.hookimpl
        async def ftcore_event(self, event):
            self.state = tracker.status.state
            getattr(tracker, call)()

    with simulated(meddler := Meddler(), **QUICK) as tracker:
        assert "would wait for itself" in locked(tracker).status.sources["Meddler"].error
    assert meddler.state


def test_lockstep_is_repeatable_however_long_the_code_takes_between_calls():
    class Restless:
        @ftcore.hookimpl
        async def ftcore_run(self, tracker):
            while True:
                async with tracker.exposure():
                    await tracker.sleep(0.02)

        @ftcore.hookimpl
        def ftcore_setpoint(self, status):
            time.sleep(0.002)
            return [status.time_s, 0, 0, 0]

    def night(pause_s):
        with simulated(Restless(), control=QUICK["control"]) as tracker:
            time.sleep(pause_s)
            blocks, seen = tracker.telemetry(), [tracker.start()]
            for _ in range(12):
                time.sleep(pause_s)
                tracker.sleep(0.0099)
                seen.append((tracker.status.frame, dict(tracker.status.sources)))
            return seen, ftcore.Telemetry.join(blocks.drain()).volts

    np.testing.assert_equal(night(0), night(0.01))


def test_a_client_makes_time_pass_for_a_host_in_lockstep_that_is_not_calling():
    client = blocking.connect("rmn:", settings=ftcore.Settings(rmn=PATIENT_RING))
    with simulated("rmn", rmn=PATIENT_RING, **QUICK) as host, client:
        client.set_target("Vega")
        assert host.status.target == "Vega"


LEFT_OPEN = """
import os, sys, time, ftcore
from tests.helpers.faulty_backend import Faulty

class Bench(Faulty):
    def close(self):
        print("closed at", abs(self.commands[-1]).max(), flush=True)

def opened(backend):
    settings = ftcore.Settings(backend="faulty", control={"law": "integrator"})
    return ftcore.blocking.FringeTracker(settings, [backend]).open()

tracker = opened(Bench())
tracker.start()
tracker.wait_for_lock()
tracker.set_setpoint([3, 0, 0, 0])
with tracker.exposure():
    if not (child := os.fork()):
        try:
            tracker.stop()
        except ftcore.TrackerError as error:
            print(error, flush=True)
        tracker.close()
        sys.exit(3)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    tracker.sleep(0.01)
    print(code, tracker.status.state, tracker.status.mobility, flush=True)

failing = opened(broken := Faulty(lockstep=False))
broken.read_status = -7
while not broken.closed:
    time.sleep(0.01)
"""


def test_a_forked_child_ends_nothing_and_the_end_of_python_parks_and_tells_of_a_failure():
    result = python("-c", LEFT_OPEN, cwd=ROOT)
    refusal, *rest = result.stdout.splitlines()
    assert "forked child" in refusal
    assert rest == ["3 tracking False", "closed at 0.0"]
    assert (result.returncode, result.stderr) == (0, "the camera failed: cable 7 is loose\n")
