"""A host that forks, or that ends without leaving the tracker."""

import json

import pytest
from astropy.io import fits

import ftcore
from tests.helpers.support import ROOT, python

BENCH = """
import asyncio, json, multiprocessing, os, sys, threading
import ftcore
from tests.helpers.faulty_backend import Faulty

class Bench(Faulty):
    def close(self):
        moved = max(abs(volts).max() for volts in self.commands) > 0.1
        print(json.dumps({"moved": bool(moved), "volts": self.commands[-1].tolist()}), flush=True)

async def track(tracker):
    await tracker.start()
    await tracker.wait_for_lock()
    await tracker.set_setpoint([3, 0, 0, 0])

def enter(lockstep):
    loop = asyncio.new_event_loop()
    tracker = Bench(lockstep).tracker(record={"directory": sys.argv[1]})
    loop.run_until_complete(tracker.__aenter__())
    loop.run_until_complete(track(tracker))
    print(tracker.status.frame, flush=True)
    return loop
"""
PARKED = {"moved": True, "volts": [0, 0, 0, 0]}
ENDINGS = {
    "an error, with the event loop closed": ("enter(False).close(); raise ValueError", 1),
    "the end of a multiprocessing target": (
        "multiprocessing.Process(target=enter, args=[True]).start()",
        0,
    ),
}
FORKS = """
import numpy as np
from ftcore.base.loop_memory import for_a_loop
from tests.helpers.scenes.plant import Plant

def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

class Forker:
    @ftcore.hookimpl
    def ftcore_run(self):
        if not (child := os.fork()):
            sys.exit(4)
        self.code = exit_code(child)

def controllers_agree(plant):
    '''The child steps only once its parent has, from the same state.'''
    plant.disturbance_um[0] = 0.4
    plant.run(30)
    ours, theirs = multiprocessing.Pipe()
    if not (child := os.fork()):
        os._exit(np.array_equal(theirs.recv(), plant.run(30)) + 10)
    ours.send(plant.run(30))
    return exit_code(child) == 11

async def main():
    async with Bench().tracker(forker := Forker()) as tracker:
        await track(tracker)
        while not hasattr(forker, "code"):
            await asyncio.sleep(0.01)
        with for_a_loop():  # As when a plugin's constructor makes one.
            early = Plant()
        agree = [controllers_agree(plant) for plant in (Plant(), early)]
        if not (child := os.fork()):
            sys.exit(3)  # Through `async with`, `asyncio.run` and `atexit`.
        codes = [forker.code, exit_code(child)]
        await tracker.sleep(0.1)
        print(json.dumps([agree, codes, tracker.status.state]), flush=True)

asyncio.run(main())
"""
FAULTS = """
import asyncio, os, ftcore
from tests.benchmarks.host import loop_faults

async def main():
    settings = ftcore.Settings(sim={"scenario": "quiet"}, control={"law": "integrator"})
    async with ftcore.FringeTracker(settings) as tracker:
        await tracker.start()
        await tracker.wait_for_lock()
        counts = []
        for _ in range(3):
            before = loop_faults()
            os.waitpid(os.fork() or os._exit(0), 0)
            await tracker.sleep(0.1)
            counts.append(loop_faults() - before)
        print(min(counts))  # Code that runs for the first time is paged in, too.

asyncio.run(main())
"""


@pytest.mark.parametrize("ending", ENDINGS)
def test_any_orderly_end_parks_closes_once_and_completes_the_recording(ending, tmp_path):
    program, code = ENDINGS[ending]
    result = python("-c", BENCH + program, tmp_path / "night", cwd=ROOT)
    assert result.returncode == code, result.stderr
    frame, closed = map(json.loads, result.stdout.splitlines())
    assert closed == PARKED
    recording = ftcore.read_telemetry(tmp_path / "night")
    assert fits.getheader(recording.files[-1], "GAPS")["ENDED"]
    assert recording["frame"][-1] >= frame


def test_a_child_leaves_without_parking_and_has_controllers_of_its_own():
    result = python("-c", BENCH + FORKS, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    figures, closed = map(json.loads, result.stdout.splitlines())
    assert figures == [[True, True], [4, 3], "tracking"]
    assert closed == PARKED


def test_a_fork_takes_no_page_of_the_loops_state():
    result = python("-c", FAULTS, cwd=ROOT)
    assert int(result.stdout) <= 4, result.stderr  # Its stack, where that cannot be pinned.
