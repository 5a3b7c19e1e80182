"""What a backend in Python costs. On the wall clock: run it alone on the machine."""

import asyncio
import sys

import numpy as np

import ftcore
from ftcore.realtime import Frame, PythonBackend
from ftcore.realtime.devices.driver import Driver
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.benchmarks.common import table
from tests.benchmarks.live import FIFO, busy
from tests.helpers.toy_bench import Offer

SECONDS = 5


class InPython(PythonBackend):
    """The same simulator, reached as through an SDK that releases the GIL in its calls."""

    def __init__(self, simulator):
        self.calibration = simulator.calibration
        self.sdk = Driver(simulator, 4, self.calibration.dark_adu.shape)

    def connect(self):
        self.sdk.__enter__()

    def read(self, timeout_s):
        sdk = self.sdk
        return Frame(sdk.pixels, *sdk.stamp, sdk.feedback[:4]) if sdk.read(timeout_s) else None

    def write(self, volts, delay_line_um):
        self.sdk.volts[:] = volts
        self.sdk.write()


async def run(backend, loaded):
    async with Offer(timed=backend).tracker(realtime=FIFO) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(10)
        blocks = tracker.telemetry(100_000)
        for _ in range(10 * SECONDS):
            busy(0.1 * loaded)
            await asyncio.sleep(0.1 * (not loaded))
        frames = ftcore.Telemetry.join(blocks.drain())
    missed = 1 - len(frames.frame) / (np.ptp(frames.frame) + 1)
    return *(
        f"{us:.0f}" for us in np.percentile(frames.latency_ns, [50, 99]) / 1000
    ), f"{missed:.1%}"


def main():
    rows, usual_s = [], sys.getswitchinterval()
    for kind, host, interval_s in [
        ("compiled", "idle", usual_s),
        ("Python", "idle", usual_s),
        ("compiled", "running Python", usual_s),
        ("Python", "running Python", usual_s),
        ("Python", "running Python, switch interval 50 µs", 50e-6),
    ]:
        sys.setswitchinterval(interval_s)
        backend = Simulator(SimSettings(scenario="quiet"))
        backend = InPython(backend) if kind == "Python" else backend
        rows.append((kind, host, *asyncio.run(run(backend, host != "idle"))))
    table(["Backend", "Host", "Latency p50 (µs)", "p99 (µs)", "Frames missed"], rows)
