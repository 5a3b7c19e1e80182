"""Half an hour on the wall clock, with an instrument, recording and clients."""

import asyncio
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.common import table
from tests.benchmarks.night import CLIENTS, follow, never_reading
from tests.benchmarks.recording import unaccounted
from tests.helpers.processes import Process
from tests.helpers.recordings import column, complaints
from tests.helpers.support import resident_mb

MINUTES = 30


async def watch(loop):
    """Return the resident memory at each minute, and the rows that each client got."""
    frames, megabytes = np.zeros(CLIENTS, int), []
    following = asyncio.create_task(follow(loop.url, frames))
    for _ in range(MINUTES):
        with never_reading(loop.url):
            await asyncio.sleep(60)
        assert not following.done(), following.result()
        megabytes.append(resident_mb(loop.process.pid))
    following.cancel()
    await asyncio.gather(following, return_exceptions=True)
    return megabytes, frames


def listed(numbers):
    return ", ".join(f"{number:.0f}" for number in numbers)


def main():
    with tempfile.TemporaryDirectory() as folder:
        with Process("serve", "--port=0", "--plugin=gra4mat", f"--record={folder}") as loop:
            loop.says("tracking")
            megabytes, frames = asyncio.run(watch(loop))
            summary = loop.figures(interrupt=True)
        paths = sorted(Path(folder).iterdir())
        unrecorded = column(paths, "GAPS", "unrecorded").sum()
        minutes = (2, 10, 20, MINUTES)
        figures = {
            "Frames": summary["frames"],
            "Missed by the loop": summary["missed_frames"],
            "Tracking": f"{summary['locked_share']:.2%}",
            f"Resident MB at minutes {listed(minutes)}": listed(megabytes[m - 1] for m in minutes),
            "Rows to the slowest client": frames.min(),
            "Files, MB": listed([len(paths), sum(path.stat().st_size for path in paths) / 1e6]),
            "Rows": len(column(paths, "FRAMES", "frame")),
            "Frames in gaps": column(paths, "GAPS", "frames").sum(),
            "of which unrecorded": unrecorded,
            "With neither a row nor a gap": unaccounted(paths),
            "Files faulted by fitsverify": len(complaints(paths)),
        }
    table([f"{MINUTES} minutes", "Result"], figures.items())
