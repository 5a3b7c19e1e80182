"""One run of a sweep, on whichever process or machine it is sent to."""

import asyncio
import math
from itertools import compress
from typing import Any

import numpy as np

from ftcore.base.errors import TrackerError, words_for
from ftcore.local.tracker import FringeTracker
from ftcore.settings import Settings
from ftcore.settings.layers import merge
from ftcore.sweep.grid import Run
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.summary import Summary

Outcome = dict[str, Any]

FIGURES = (
    "snr",
    "residual_nm",
    "true_residual_nm",
    "locked_share",
    "lock_time_s",
    "fringe_jumps",
    "wavelength_um",
)

_LOOK_S = 1.0
_UNREAD_FRAMES = 100_000


def measure(run: Run) -> Outcome:
    """Return the figures, with None for what is not known, or else the error."""
    try:
        return asyncio.run(_measure(run))
    except Exception as error:
        return {"error": words_for(error)}


async def _measure(run: Run) -> Outcome:
    settings = Settings.load(**merge(run.settings, {"sim": {"seed": run.seed}}))
    async with FringeTracker(settings) as tracker:
        calibration = tracker.calibration
        summary, blocks = Summary(calibration), tracker.telemetry(_UNREAD_FRAMES)
        await tracker.start()
        while True:
            if unread := blocks.drain():
                summary.add(Telemetry.join(unread))
            left_s = run.duration_s - summary.seconds(tracker.status)
            if left_s < tracker.calibration.frame_period / 2:
                break
            await tracker.sleep(min(left_s, _LOOK_S))
        figures = summary.figures(tracker.status)
    for name, source in figures["sources"].items():
        if source["error"]:
            raise TrackerError(f"plugin {name} was set aside: {source['error']}")
    true_nm = list(compress(figures["true_residual_nm"] or [], calibration.measured))
    return {name: figures.get(name) for name in FIGURES} | {
        "snr": _mean(figures["snr"], 1),
        "residual_nm": _mean(figures["residual_nm"], 2),
        "true_residual_nm": _mean(true_nm, 2),
        "wavelength_um": calibration.central_wavelength,
    }


def _mean(values: list[float | None], power: int) -> float | None:
    known = [value**power for value in values if value is not None]
    return math.pow(np.mean(known), 1 / power) if known else None
