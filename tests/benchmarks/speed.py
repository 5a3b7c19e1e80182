"""The step and the fit, beside dense filters timed in the same run on one thread."""

import asyncio
import json
import resource
import time

import numpy as np
from filterpy.kalman import KalmanFilter
from threadpoolctl import threadpool_limits

from ftcore.control.fitting.fitter import Fitter
from ftcore.testing import record, simulated_tracker
from tests.benchmarks.common import sky, table
from tests.control.test_paper import dense_twin
from tests.helpers.scenes.plant import Plant, shaking
from tests.helpers.support import command

ROUNDS = 7


def median_us(function, calls):
    rounds = []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        for _ in range(calls):
            function()
        rounds.append(1e6 * (time.perf_counter() - started) / calls)
    return float(np.median(rounds))


def filterpy_us(telescopes):
    """One predict and update with 23 lags of each telescope: the same model, kept dense."""
    states, baselines = 23 * telescopes, telescopes * (telescopes - 1) // 2
    dense = KalmanFilter(states, baselines)
    rng = np.random.default_rng(0)
    dense.F, dense.H = (
        rng.normal(0, 0.5 / np.sqrt(states), (states, states)),
        rng.normal(size=(baselines, states)),
    )
    measurement = np.zeros(baselines)
    return median_us(lambda: (dense.predict(), dense.update(measurement)), 100)


async def in_the_loop(law, **sim):
    """The whole step's median µs, and the seconds that a fit of 10,000 frames takes."""
    async with simulated_tracker(sim=sim, control={"law": law, "fit_period_s": 1e3}) as tracker:
        await tracker.start()
        await tracker.sleep(9)
        frames = await record(tracker, 3)
        fitter = Fitter(tracker.calibration, tracker.settings.control)
        rows = tracker._session.engine.history()
        started = time.perf_counter()
        fitter.fit(rows)
        return np.median(frames.step_ns + frames.prepare_ns) / 1000, time.perf_counter() - started


def controller_us(law):
    """Replay a closed loop's frames to a second controller, which then does just the same."""
    plant, frames = Plant(law=law), []
    for plant.disturbance_um in shaking(ROUNDS * 1000):
        frames.append(plant.frame())
        plant.apply(plant.controller.step(frames[-1]))
    twin, replay = Plant(law=law).controller, iter(frames)
    step_us = median_us(lambda: twin.step(next(replay)), 1000)
    assert twin.state == "tracking"
    return step_us


def real_time_factor(law):
    """From the command line, start-up and fits included."""
    started = time.perf_counter()
    result = command("simulate", "--duration=600", f"--set=control.law={law}", "--json")
    return json.loads(result.stdout)["frames"] * 1.1e-3 / (time.perf_counter() - started)


def main():
    rows = []
    with threadpool_limits(1):
        for telescopes in (2, 4, 6, 8, 10, 12):
            sim = (
                sky("measured") if telescopes == 4 else {"scenario": "at", "telescopes": telescopes}
            )
            (gravity_us, gravity_s), (adaptive_us, adaptive_s) = (
                asyncio.run(in_the_loop(law, **sim)) for law in ("gravity", "adaptive")
            )
            dense_us = filterpy_us(telescopes)
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            rows.append(
                (
                    telescopes,
                    f"{dense_us:.0f}",
                    f"{gravity_us:.1f}",
                    f"{dense_us / gravity_us:.0f}",
                    f"{adaptive_us:.1f}",
                    f"{adaptive_us / gravity_us:.1f}",
                    f"{gravity_s:.2f}",
                    f"{adaptive_s:.2f}",
                    f"{peak_mb:.0f}",
                )
            )
            if telescopes == 4:
                plant = Plant()
                paper, frame = dense_twin(plant), plant.frame()
                paper.multiplies_zeros = True
                paper_us = median_us(lambda paper=paper, frame=frame: paper.step(frame), 10)
                paper_row = (
                    "The paper's 600 states in NumPy",
                    f"{paper_us / 1000:.1f} ms, {paper_us / gravity_us:,.0f} times `gravity`",
                )
    header = [
        "N",
        "filterpy (µs)",
        "gravity (µs)",
        "filterpy/gravity",
        "adaptive (µs)",
        "adaptive/gravity",
        "gravity fit (s)",
        "adaptive fit (s)",
        "peak (MB)",
    ]
    table(header, rows)
    rows = [paper_row]
    for law in ("gravity", "adaptive"):
        rows.append((f"`Controller.step`, `{law}`", f"{controller_us(law):.1f} µs"))
        rows.append(
            (
                f"`ftcore simulate --duration 600`, `{law}`",
                f"{real_time_factor(law):.0f} times real time",
            )
        )
    table(["Four telescopes", "Result"], rows)
