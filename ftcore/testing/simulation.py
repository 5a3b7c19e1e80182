"""A tracker on the simulator in lockstep. Nothing here needs pytest."""

from typing import Any

import ftcore


def simulated_tracker(*plugins: object, **settings: Any) -> "ftcore.FringeTracker":
    """Make a tracker to enter with `async with`. Keywords are settings, as in `sim={"seed": 3}`."""
    from ftcore.settings.layers import merge

    lockstep = {"backend": "sim", "actuators": None, "sim": {"lockstep": True}}
    return ftcore.FringeTracker(ftcore.Settings.load(**merge(lockstep, settings)), plugins)


async def record(tracker: "ftcore.Tracker", seconds: float) -> "ftcore.Telemetry":
    """Let this much time pass on the tracker's clock, and return every frame of it."""
    from ftcore.base.units import in_unit

    frames = max(round(in_unit("seconds", seconds, "s") / tracker.calibration.frame_period), 1)
    end = tracker.status.frame + frames
    blocks: list[ftcore.Telemetry] = []
    async with tracker.telemetry() as stream:
        while not blocks or tracker.status.frame < end:
            remaining_s = (end - tracker.status.frame) * tracker.calibration.frame_period
            await tracker.sleep(min(max(remaining_s, 0), 1000 * tracker.calibration.frame_period))
            blocks += stream.drain()
    return ftcore.Telemetry.join(blocks)
