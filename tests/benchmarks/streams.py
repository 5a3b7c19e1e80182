"""The loop on two 32 × 32 images that come on streams. Run it alone on the machine."""

import asyncio
import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import ftcore
from ftcore.local.hardware import make_backend
from ftcore.testing import record
from ftcore_isio.streams.layouts import LAYOUTS, Header
from ftcore_isio.streams.stream import OwnStream
from tests.benchmarks.common import table
from tests.benchmarks.live import FIFO
from tests.helpers.scenes.played_back import played_back
from tests.helpers.streams import hammer
from tests.helpers.streams.xaosim_night import STREAMS
from tests.helpers.support import tracking

RATES_HZ = (2000, 5000, 8000, 10000)
REPEATS, SETTLING_S, RUN_S = 5, 1, 6  # Each run has a fit.
PLAYED_FRAMES, STRIDE_FRAMES = 4000, 250


def steps():
    """By turns, a stride of each, so that the machine's moods touch both alike."""
    rows = []
    for law in ("adaptive", "gravity"):
        engines = [played_back(law, {"scenario": s}, PLAYED_FRAMES) for s in ("ut", "heimdallr")]
        for _ in range(PLAYED_FRAMES // STRIDE_FRAMES):
            for engine in engines:
                engine.advance(STRIDE_FRAMES)
        late = [engine.telemetry.latest(PLAYED_FRAMES // 2) for engine in engines]
        fibres, images = (np.median(one["step_ns"] + one["prepare_ns"]) / 1000 for one in late)
        rows.append((f"`{law}`", f"{fibres:.1f}", f"{images:.1f}", f"{images / fibres:.2f}"))
    table(["Law", "144 pixels (µs)", "2,048 pixels (µs)", "Ratio"], rows)


class Bench(contextlib.ExitStack):
    """The camera has the first processor, and whatever answers it the last."""

    def __init__(self, rate_hz):
        super().__init__()
        self.rate_hz, self.cpus = rate_hz, sorted(os.sched_getaffinity(0))
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        self.program = hammer.build("camera", self.enter_context(tempfile.TemporaryDirectory()))
        headers = {"frames": ((32, 32), 6), "mirrors": ((12, 12), 10)}
        self.streams = [
            self.enter_context(
                OwnStream(self.folder / f"{name}.im.shm", Header(LAYOUTS["0.0.01"], *headers[kind]))
            )
            for kind, names in STREAMS.items()
            for name in names
        ]
        self.semaphores = [self.streams[1].semaphore_name(9), self.streams[-1].semaphore_name(1)]
        sim = make_backend(ftcore.Settings(sim={"scenario": "heimdallr"})).calibration
        sim.v2pm.transpose(0, 2, 1).astype("f4").tofile(self.folder / "v2pm")
        taps = np.full((4, 1), 6.0)
        ftcore.Calibration(
            sim.wavelengths, sim.v2pm, taps, 1 / rate_hz, 1.0, 1.0, 2.4, dark_adu=1000.0
        ).save(self.folder / "bench.fits")

    def start(self, cpu, priority, *arguments):
        command = ["chrt", "--fifo", priority, "taskset", "--cpu-list", cpu, self.program]
        return subprocess.Popen(list(map(str, [*command, *arguments])), stdout=subprocess.PIPE)

    def round_trips_us(self):
        """Negative for a frame that was missed."""
        timing = round(1e9 / self.rate_hz), (SETTLING_S + RUN_S) * self.rate_hz
        files = self.folder / "v2pm", *(stream.path for stream in self.streams)
        output, _ = self.start(self.cpus[0], 60, *timing, *self.semaphores, *files).communicate()
        return np.frombuffer(output, np.int64)[SETTLING_S * self.rate_hz :] / 1000


def empty_loop(rate_hz):
    with Bench(rate_hz) as bench, bench.start(bench.cpus[-1], 50, *bench.semaphores) as echo:
        try:
            return bench.round_trips_us()
        finally:
            echo.kill()


async def our_loop(rate_hz):
    with Bench(rate_hz) as bench:
        settings = ftcore.Settings(
            backend="isio",
            calibration=bench.folder / "bench.fits",
            isio={"directory": bench.folder, **STREAMS},
            realtime=FIFO | {"cpu": bench.cpus[-1]},
        )
        async with ftcore.FringeTracker(settings) as tracker:
            trips_us = asyncio.create_task(asyncio.to_thread(bench.round_trips_us))
            await tracker.start()
            await tracker.sleep(SETTLING_S + RUN_S - 1.5)
            frames = await record(tracker, 0.2)
            return await trips_us, np.median(frames.step_ns) / 1000, tracking(frames).mean()


def median_us(runs):
    trips_us = np.concatenate(runs)
    return np.median(trips_us[trips_us >= 0])


def missed(runs):
    shares = 100 * np.mean(np.less(runs, 0), axis=1)
    return f"{np.median(shares):.2f} ({shares.min():.2f} to {shares.max():.2f})"


def live(rate_hz):
    pairs = [(empty_loop(rate_hz), *asyncio.run(our_loop(rate_hz))) for _ in range(REPEATS)]
    empty, ours, step_us, tracked = zip(*pairs, strict=True)
    times_us = median_us(empty), np.median(step_us), median_us(ours)
    over_us = times_us[2] - times_us[1] - times_us[0]
    cells = (f"{one:.1f}" for one in (*times_us, over_us))
    return f"{rate_hz:,}", *cells, missed(empty), missed(ours), f"{np.mean(tracked):.0%}"


def main():
    steps()
    header = ["Hz", "Ping-pong (µs)", "Step (µs)", "Frame to command (µs)", "Over their sum (µs)"]
    table([*header, "Empty loop missed (%)", "Missed (%)", "Tracking"], map(live, RATES_HZ))
