"""On the wall clock. Run it alone on the machine."""

import asyncio
import json
import math
import subprocess
import sys
import time

import numpy as np

import ftcore
from ftcore.cli.bench import Tally, time_empty_loop
from tests.benchmarks.common import sky, table
from tests.support import command, resident_mb

FIFO = {"priority": 50}
LOADED_S, REPEATS = 2, 5


def serve(seconds, law, *more):
    """Return the JSON figures, and the resident MB at a third of the run and at its end."""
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
        stalls = np.zeros(10)
        started = last = time.perf_counter()
        while last - started < len(stalls):
            await asyncio.sleep(0.001)
            second, now = int(last - started), time.perf_counter()
            stalls[second], last = max(stalls[second], 1000 * (now - last) - 1), now
    return f"{np.median(stalls):.1f} ms median, {stalls.max():.1f} ms longest"


def main():
    bench = json.loads(command("bench", "--duration=60", "--json", timeout=600).stdout)
    rows = [
        (
            name,
            *(f"{loop['latency_us'][key]:.0f}" for key in ("p50", "p99", "max")),
            f"{loop['missed_frames']} of {loop['frames']}",
        )
        for name, loop in (("adaptive", bench), ("empty loop", bench["empty_loop"]))
    ]
    table(["Loop", "p50 (µs)", "p99 (µs)", "max (µs)", "missed frames"], rows)

    rows = []
    for law, seconds, *more in (
        ("adaptive", 30),
        ("gravity", 30),
        ("integrator", 15, "--set=control.integrator_gain=1.1"),
    ):
        figures, megabytes = serve(seconds, law, *more)
        true_nm = np.sqrt(np.mean(np.square(figures["true_residual_nm"])))
        missed = f"{figures['missed_frames']} of {figures['frames']}"
        rows.append((law, f"{true_nm:.1f}", missed, ", ".join(f"{mb:.0f}" for mb in megabytes)))
    table(["`ftcore serve`", "true residual (nm)", "missed frames", "resident MB, by thirds"], rows)

    rows = [
        (
            "`set_setpoint` applied after",
            "{} frames median, {} at p99".format(*asyncio.run(setpoint_delays())),
        )
    ]
    for name, realtime in (("SCHED_FIFO", FIFO), ("normal priority", {})):
        settings = ftcore.Settings(realtime=realtime)
        pairs = [
            (asyncio.run(missed_under_load(settings)), missed_by_an_empty_loop(settings))
            for _ in range(REPEATS)
        ]
        ours, empty = (", ".join(map(str, counts)) for counts in zip(*pairs, strict=True))
        rows.append(
            (
                f"Missed in {LOADED_S} s beside flat-out Python, {name}",
                f"{ours}; empty loop {empty}",
            )
        )
    for law in ("adaptive", "gravity", "integrator"):
        rows.append(
            (f"Event loop's worst stall each second, `{law}`", asyncio.run(longest_stalls_ms(law)))
        )
    table(["Embedded", "Result"], rows)
