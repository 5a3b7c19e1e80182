"""A tracker on the simulator in lockstep. Nothing here needs pytest."""

from typing import TYPE_CHECKING, Any

import ftcore

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


def simulated_tracker(*plugins: object, **settings: Any) -> "ftcore.FringeTracker":
    """Make a tracker to enter with `async with`. Keywords are settings, as in `sim={"seed": 3}`."""
    from ftcore.settings.layers import merge

    lockstep = {"backend": "sim", "actuators": None, "delay_lines": None, "sim": {"lockstep": True}}
    return ftcore.FringeTracker(ftcore.Settings.load(**merge(lockstep, settings)), plugins)


async def record(tracker: "ftcore.Tracker", seconds: float) -> "ftcore.Telemetry":
    """Let this much time pass on the tracker's clock, and return every frame of it."""
    from ftcore.base.units import in_unit

    end_s = tracker.status.time_s + in_unit("seconds", seconds, "s")
    blocks: list[ftcore.Telemetry] = []
    async with tracker.telemetry() as stream:
        while True:
            remaining_s, period_s = end_s - tracker.status.time_s, tracker.calibration.frame_period
            if blocks and remaining_s <= period_s / 2:
                break
            await tracker.sleep(min(max(remaining_s, 0), 1000 * period_s))
            blocks += stream.drain()
    return ftcore.Telemetry.join(blocks)


def science_path_um(
    tracker: "ftcore.Tracker", frames: "ftcore.Telemetry", wavelength_um: float
) -> "NDArray[np.float64]":
    """(frames, telescopes): the simulator's true paths at a plugin's own wavelength."""
    from ftcore.base.checks import number_between
    from ftcore.local.tracker import local_session

    backend = local_session(tracker).engine.backend
    if not hasattr(backend, "science_path_um"):
        raise ftcore.TrackerError("only the simulator knows the true path at another wavelength")
    wavelength_um = number_between("wavelength_um", wavelength_um, 0.1, 1000, "um")
    paths_um: NDArray[np.float64] = backend.science_path_um(frames, wavelength_um)
    return paths_um
