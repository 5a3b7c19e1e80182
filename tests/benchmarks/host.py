"""What a bad log and a plugin's children cost. On the wall clock."""

import asyncio
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import ftcore
from ftcore.base.state import TRACKING
from tests.benchmarks.common import table
from tests.helpers.programs.bad_logs import closed_pipe, full_disk, full_pipe, night

NIGHT_S, AFTER_FORK_S = 20, 4


def through(bad_log):
    with tempfile.TemporaryDirectory() as folder, bad_log() as log:
        run = night(log, Path(folder), NIGHT_S)
        locked = run.recording["state"] == TRACKING
        return (
            bad_log.__name__.replace("_", " "),
            f"{locked[np.argmax(locked) :].mean():.2%}",
            f"{1000 * run.slowest_answer_s:.0f} ms",
            f"{run.exit_s:.1f} s, code {run.code}",
            f"{max(map(abs, run.last_volts)):g} V",
        )


def loop_faults():
    (loop,) = (thread for thread in threading.enumerate() if thread.name == "ftcore-loop")
    facts = Path(f"/proc/self/task/{loop.native_id}/stat").read_text()
    return int(facts.rpartition(")")[2].split()[7])


async def forks():
    rows = []
    async with ftcore.FringeTracker(ftcore.Settings(sim={"scenario": "quiet"})) as tracker:
        await tracker.start()
        await tracker.sleep(7)  # By then all of the loop's code has run once.
        for count in range(1, 4):
            before, started_s = loop_faults(), time.perf_counter()
            (child := multiprocessing.Process(target=time.sleep, args=[AFTER_FORK_S])).start()
            took_ms = 1000 * (time.perf_counter() - started_s)
            await tracker.sleep(AFTER_FORK_S)
            rows.append((count, f"{took_ms:.0f} ms", loop_faults() - before))
            child.join()
    return rows


def main():
    header = ["Log", "Locked", "Slowest answer", "Exit after SIGTERM", "Last command"]
    table(header, [through(bad_log) for bad_log in (closed_pipe, full_pipe, full_disk)])
    table(["Fork", "It took", f"The loop's page faults in {AFTER_FORK_S} s"], asyncio.run(forks()))
