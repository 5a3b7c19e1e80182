"""On the wall clock. Run it alone on the machine."""

import asyncio
import contextlib
import json
import math
import os
import subprocess
import sys
import time

import numpy as np

import ftcore
from ftcore.local.timing import Tally, time_empty_loop
from tests.benchmarks.common import sky, table
from tests.helpers.support import command, resident_mb

FIFO = {"priority": 50}
LOADED_S, REPEATS = 2, 5


def serve(seconds, law, *more):
    """Return the JSON figures, and the resident MB after each third of the run."""
    sets = [f"--set=sim.{name}={value}" for name, value in sky("measured").items()]
    arguments = [
        "serve",
        f"--duration={seconds}",
        "--json",
        f"--set=control.law={law}",
        *sets,
        *more,
    ]
    megabytes = []
    with subprocess.Popen(
        [sys.executable, "-m", "ftcore", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        for _ in range(3):
            time.sleep(seconds / 3)
            megabytes.append(resident_mb(process.pid))
        return json.load(process.stdout), megabytes


def busy(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        sum(range(1000))


async def missed_under_load(settings):
    async with ftcore.FringeTracker(settings) as tracker:
        await tracker.start()
        before = tracker.status.missed_frames
        for _ in range(math.ceil(LOADED_S / 0.1)):
            busy(0.1)
            await asyncio.sleep(0)
        return tracker.status.missed_frames - before


def missed_by_an_empty_loop(settings):
    tally = Tally()
    time_empty_loop(settings, LOADED_S, tally, busy)
    return tally.missed_frames


async def setpoint_delays():
    """Frames from the newest one at the call to the one that applied it."""
    delays, rng = [], np.random.default_rng(0)
    async with ftcore.FringeTracker(ftcore.Settings(realtime=FIFO)) as tracker:
        await tracker.start()
        for count in range(2000):
            await asyncio.sleep(rng.uniform(0, 0.003))
            before = tracker.status.frame
            delays.append(await tracker.set_setpoint([0.2 * (count % 2), 0, 0, 0]) - before)
    return np.percentile(delays, [50, 99], method="higher")


async def longest_stalls_ms(law):
    """The event loop's longest stall in each of 10 seconds. Each has a fit, if the law does."""
    settings = ftcore.Settings(realtime=FIFO, control={"law": law, "fit_period_s": 1})
    async with ftcore.FringeTracker(settings) as tracker:
        await tracker.start()
        await tracker.sleep(11)
        stalls_ms = np.zeros(10)
        started = last = time.perf_counter()
        while last - started < len(stalls_ms):
            await asyncio.sleep(0.001)
            second, now = int(last - started), time.perf_counter()
            stalls_ms[second], last = max(stalls_ms[second], 1000 * (now - last) - 1), now
    return f"{np.median(stalls_ms):.1f}, {stalls_ms.max():.1f} ms"


@contextlib.contextmanager
def processors_awake():
    """A job of the lowest priority on each, which is what booting with idle=poll would do."""
    spin = ["sh", "-c", "while :; do :; done"]
    jobs = [
        subprocess.Popen(["chrt", "--idle", "0", "taskset", "--cpu-list", str(cpu), *spin])
        for cpu in os.sched_getaffinity(0)
    ]
    try:
        yield
    finally:
        for job in jobs:
            job.kill()
            job.wait()


def bench():
    figures = json.loads(command("bench", "--duration=30", "--json", timeout=600).stdout)
    return {
        f"`bench`, {name}: p50, p99, max; missed": (
            "{p50:.0f}, {p99:.0f}, {max:.0f} µs; ".format(**loop["latency_us"]) + missed(loop)
        )
        for name, loop in (("`adaptive`", figures), ("empty loop", figures["empty_loop"]))
    }


def served(law, seconds, *more):
    figures, megabytes = serve(seconds, law, *more)
    true_nm = np.sqrt(np.mean(np.square(figures["true_residual_nm"])))
    return {
        f"`serve`, `{law}`: true residual; missed; memory": (
            f"{true_nm:.1f} nm; {missed(figures)}; {min(megabytes):.0f} to {max(megabytes):.0f} MB"
        )
    }


def missed(figures):
    return f"{100 * figures['missed_frames'] / figures['frames']:.2f} %"


def setpoints():
    median, p99 = asyncio.run(setpoint_delays())
    return {"`set_setpoint` applied after: median, p99": f"{median}, {p99} frames"}


def beside_python(name, realtime):
    settings = ftcore.Settings(realtime=realtime)
    pairs = [
        (asyncio.run(missed_under_load(settings)), missed_by_an_empty_loop(settings))
        for _ in range(REPEATS)
    ]
    ours, empty = (f"{min(counts)} to {max(counts)}" for counts in zip(*pairs, strict=True))
    return {f"Missed in {LOADED_S} s beside flat-out Python, {name}": f"{ours}; empty loop {empty}"}


def stalls(law):
    label = f"Event loop's worst stall each second, `{law}`: median, longest"
    return {label: asyncio.run(longest_stalls_ms(law))}


def main():
    measures = [
        (bench,),
        (served, "adaptive", 30),
        (served, "gravity", 30),
        (served, "integrator", 15, "--set=control.integrator_gain=1.1"),
        (setpoints,),
        (beside_python, "SCHED_FIFO", FIFO),
        (beside_python, "normal priority", {}),
        *((stalls, law) for law in ("adaptive", "gravity", "integrator")),
    ]
    rows = []
    for measure, *arguments in measures:  # By turns, since the machine's noise comes in spells.
        plain = measure(*arguments)
        with processors_awake():
            awake = measure(*arguments)
        rows += [(label, plain[label], awake[label]) for label in plain]
    table(["Measure", "As it is", "Processors kept awake"], rows)
