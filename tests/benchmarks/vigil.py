"""Half an hour on the wall clock, with an instrument, sensors, steering, recording and clients."""

import asyncio
import re
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.common import table
from tests.benchmarks.night import CLIENTS, follow, never_reading
from tests.benchmarks.recording import unaccounted
from tests.helpers.processes import Process
from tests.helpers.recordings import column, complaints
from tests.helpers.support import resident_mb

MINUTES, MINUTES_A_TARGET = 30, 2
MODES = ("normal", "fast", "slow", "normal", "normal")  # So minutes 10, 20 and 30 are alike.
SERVE = ("serve", "--port=0", "--plugin=gra4mat", "--set=sim.accelerometers=[{share = 0.8}]")


def next_target(loop, number):
    loop.api("target", {"name": f"star {number + 1}", "force": True})
    loop.api("mode", {"name": MODES[number % len(MODES)], "force": True})


async def watch(loop):
    """Return the memory's figures at each minute, and the rows that each client got."""
    frames, memory = np.zeros(CLIENTS, int), []
    following = asyncio.create_task(follow(loop.url, frames))
    for minute in range(MINUTES):
        if minute % MINUTES_A_TARGET == 0:
            await asyncio.to_thread(next_target, loop, minute // MINUTES_A_TARGET)
        with never_reading(loop.url):
            await asyncio.sleep(60)
        assert not following.done(), following.result()
        heap = re.findall(r"heap (\S+) (\S+) (\d+)", loop.log)[-1]
        memory.append((resident_mb(loop.process.pid), *map(float, heap)))
        print(minute + 1, *memory[-1], flush=True)
    following.cancel()
    await asyncio.gather(following, return_exceptions=True)
    return np.array(memory), frames


def listed(numbers):
    return ", ".join(f"{number:.0f}" for number in numbers)


def main():
    with tempfile.TemporaryDirectory() as folder:
        with Process(
            *SERVE, f"--record={folder}", module="tests.helpers.scripts.heap_watch"
        ) as loop:
            loop.says("tracking")
            memory, frames = asyncio.run(watch(loop))
            summary = loop.figures(interrupt=True)
        paths = sorted(Path(folder).iterdir())
        unrecorded = column(paths, "GAPS", "unrecorded").sum()
        figures = {
            "Frames": summary["frames"],
            "Missed by the loop": summary["missed_frames"],
            "Tracking": f"{summary['locked_share']:.2%}",
            "Sensors in use": f"{column(paths, 'FRAMES', 'sensors_in_use').mean():.1%}",
            "Rows to the slowest client": frames.min(),
            "Files, MB": listed([len(paths), sum(path.stat().st_size for path in paths) / 1e6]),
            "Rows": len(column(paths, "FRAMES", "frame")),
            "Frames in gaps": column(paths, "GAPS", "frames").sum(),
            "of which unrecorded": unrecorded,
            "With neither a row nor a gap": unaccounted(paths),
            "Files faulted by fitsverify": len(complaints(paths)),
        }
    table([f"{MINUTES} minutes", "Result"], figures.items())
    header = ["Minute", "Resident MB", "Allocated MB", "Freed and kept, MB", "Python's blocks"]
    minutes = (2, *range(10, MINUTES + 1, 10))
    table(header, [(one, *(f"{value:,.0f}" for value in memory[one - 1])) for one in minutes])
