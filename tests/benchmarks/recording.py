"""Recording on the wall clock, killed again and again."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.common import table
from tests.helpers.recordings import accounted_frames, column, complaints

KILLS = 40
JUMPS = 'sim.events=[{kind="jump",at_s=0.3,every_s=0.1,telescopes=[2]}]'


def serving(folder, *arguments):
    command = [sys.executable, "-m", "ftcore", "serve", "--port=0", "--record", folder, *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def unaccounted(paths):
    """Frames that have neither a row nor a gap, or that have both."""
    return int((np.bincount(accounted_frames(paths)) != 1).sum())


def kill_once(after_s):
    """Files turn over each second, and there are ten events a second."""
    with tempfile.TemporaryDirectory() as folder:
        with serving(folder, "--set=record.file_s=1", "--set", JUMPS) as process:
            while not any(Path(folder).iterdir()) and process.poll() is None:
                time.sleep(0.01)
            time.sleep(after_s)
            process.kill()
            killed_ns = time.time_ns()
        paths = sorted(Path(folder).iterdir())
        frames = column(paths, "FRAMES", "frame")
        jumps = frames[column(paths, "FRAMES", "wrong_fringe_frames") > 0]
        return (
            len(paths),
            len(complaints(paths)),
            unaccounted(paths),
            len(jumps),
            len(np.setdiff1d(jumps, column(paths, "EVENTS", "frame"))),
            (killed_ns - column(paths, "FRAMES", "utc_ns")[-1]) / 1e9,
        )


def main():
    results = np.array([kill_once(s) for s in np.random.default_rng(1).uniform(0.5, 2.5, KILLS)])
    header = ["Kills", "Files", "Faulted by fitsverify", "Frames unaccounted for", "Jumps in rows"]
    header += ["of which with no event", "Seconds lost, median and most"]
    lost_s = f"{np.median(results[:, -1]):.2f}, {results[:, -1].max():.2f}"
    table(header, [[KILLS, *results[:, :-1].sum(axis=0).astype(int), lost_s]])
