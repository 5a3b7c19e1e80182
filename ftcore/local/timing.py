"""Time the real loop against an empty one, which only reads frames and writes commands."""

import asyncio
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ftcore.base.scheduling import Scheduling, throttling
from ftcore.local.hardware import make_backend
from ftcore.local.tracker import FringeTracker
from ftcore.realtime.engine import Engine
from ftcore.runtime.session import log
from ftcore.settings import Settings
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.statistics import Statistics

# The two take turns, so that a noisy spell on the machine falls on both.
_TURN_S = 5.0
_LOOK_S = 0.1
_MAX_MISSED_SHARE = 0.001
_MAX_BUSY_SHARE = 0.5


class Tally:
    """The timing of one kind of loop, over all its turns."""

    def __init__(self) -> None:
        self.frames = self.missed_frames = 0
        self._statistics: Statistics | None = None
        self._step_us: list[tuple[float, float]] = []

    def add(self, block: Telemetry, missed_before: int) -> int:
        """Return the count of missed frames at the block's end."""
        if not block.frames:
            return missed_before
        self._statistics = self._statistics or Statistics(block["snr"].shape[1])
        self._statistics.add(block)
        missed = int(block["missed_frames"][-1]) - missed_before
        self.frames += block.frames + missed
        self.missed_frames += missed
        step_ns = block["step_ns"]
        self._step_us.append(
            (np.median(step_ns) / 1000, np.median(step_ns + block["prepare_ns"]) / 1000)
        )
        return missed_before + missed

    def figures(self) -> dict[str, Any]:
        assert self._statistics is not None
        to_command_us, whole_us = np.median(self._step_us, axis=0).tolist()
        return {
            "frames": self.frames,
            "missed_frames": self.missed_frames,
            "latency_us": dataclasses.asdict(self._statistics.latency_us),
            "step_us": {"to_command": to_command_us, "whole": whole_us},
        }


async def time_tracker(
    settings: Settings, seconds: float, tally: Tally
) -> tuple[Scheduling, float]:
    """Return the scheduling obtained and the frame period."""
    async with FringeTracker(settings) as tracker:
        blocks, missed = tracker.telemetry(), tracker.status.missed_frames
        await tracker.start()
        for _ in range(math.ceil(seconds / _LOOK_S)):
            await tracker.sleep(_LOOK_S)
            missed = tally.add(Telemetry.join(blocks.drain()), missed)
        return tracker.status.scheduling, tracker.calibration.frame_period


def time_empty_loop(
    settings: Settings, seconds: float, tally: Tally, wait: Any = time.sleep
) -> None:
    """`wait` passes the time, and may load the machine while it does."""
    backend = make_backend(settings)
    engine = Engine(backend, settings.control, empty=True)
    engine.warm_up()
    engine.open(settings.realtime)
    try:
        read = missed = 0
        for _ in range(math.ceil(seconds / _LOOK_S)):
            wait(max(_LOOK_S, 2 * backend.calibration.frame_period))
            start, read = read, engine.telemetry.count()
            rows = engine.telemetry.read(start, read)
            missed = tally.add(Telemetry(rows, backend.calibration.frame_period, {}), missed)
    finally:
        engine.close()


def time_both_loops(
    settings: Settings, duration_s: float, after_turn: Callable[[], None]
) -> dict[str, Any]:
    turns = math.ceil(duration_s / _TURN_S)
    log.info("timing the loop and an empty loop for %g s each", duration_s)
    real, empty = Tally(), Tally()
    for _ in range(turns):
        scheduling, period_s = asyncio.run(time_tracker(settings, duration_s / turns, real))
        after_turn()
        time_empty_loop(settings, duration_s / turns, empty)
    figures = real.figures() | {
        "law": settings.control.law,
        "frame_period_us": 1e6 * period_s,
        "empty_loop": {name: one for name, one in empty.figures().items() if name != "step_us"},
        "scheduling": dataclasses.asdict(scheduling),
        "throttling": throttling(),
    }
    figures["can_run"], figures["verdict"] = _verdict(figures)
    return figures


def _verdict(figures: dict[str, Any]) -> tuple[bool, str]:
    def missed_share(loop: dict[str, Any]) -> float:
        return float(loop["missed_frames"] / loop["frames"])

    if figures["step_us"]["whole"] > _MAX_BUSY_SHARE * figures["frame_period_us"]:
        return False, "The step takes over half a frame. Lower control.model_order or the rate."
    if missed_share(figures) <= _MAX_MISSED_SHARE:
        return True, "This machine can run the loop."
    problem = f"The loop missed {missed_share(figures):.1%} of frames, over the 0.1% allowed."
    busy_share = figures["step_us"]["whole"] / figures["frame_period_us"]
    limit = figures["scheduling"]["priority"] and figures["throttling"]
    if limit and busy_share > _MAX_BUSY_SHARE * limit["runtime_us"] / limit["period_us"]:
        return False, f"{problem} The kernel may be throttling it: see kernel.sched_rt_runtime_us."
    if missed_share(figures["empty_loop"]) <= _MAX_MISSED_SHARE:
        return False, f"{problem} An empty loop did not, so give it a CPU with realtime.cpu."
    remedy = "Allow SCHED_FIFO." if not figures["scheduling"]["priority"] else "Isolate a CPU."
    return False, f"{problem} So did an empty loop: the machine wakes it late. {remedy}"
