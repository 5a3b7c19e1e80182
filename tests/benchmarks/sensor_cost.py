"""The step and the fit with 48 channels, beside those with none. They take turns. Run it alone."""

import asyncio
import resource
import time

import numpy as np

from ftcore.testing import record, simulated_tracker
from tests.benchmarks.common import table
from tests.benchmarks.sensors import NO_SENSORS, record_sky

ROUNDS = 5
NAMES = ["The whole step (µs)", "Its part before the command (µs)", "A fit, in CPU time (s)"]


async def one_round(sim):
    async with simulated_tracker(sim=sim) as tracker:
        await tracker.start()
        await tracker.sleep(12)
        frames = await record(tracker, 3)
        assert tracker.status.sensors is None or frames.sensors_in_use.all()
        rows, started_s = tracker._session.engine.history(), time.process_time()
        tracker._session.fitter.fit(rows)
        fit_s = time.process_time() - started_s
    return *np.median([frames.step_ns + frames.prepare_ns, frames.step_ns], axis=1) / 1000, fit_s


def main():
    skies = record_sky(**NO_SENSORS), record_sky()
    rounds = [[asyncio.run(one_round(sim)) for sim in skies] for _ in range(ROUNDS)]
    rows = [
        (name, *(f"{np.median(one):.3g}" for one in (without, sensed, sensed / without)))
        for name, (without, sensed) in zip(NAMES, np.transpose(rounds), strict=True)
    ]
    table(["Four telescopes", "No sensors", "48 channels", "Ratio"], rows)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory of the whole process: {peak_mb:.0f} MB")
