"""The camera's newest frame, as the dashboard draws it."""

import math
from typing import Any

import numpy as np

from ftcore.local.session import LocalSession
from ftcore.server.columns import plain_column

_MAX_CELLS = 4096


def pixel_view(session: LocalSession) -> dict[str, Any] | None:
    """A row for each channel. In a large frame, a cell has the brightest of some outputs.

    A pixel is marked if it saturated in any frame that the loop still has, since fringes move.
    """
    calibration, ring = session.calibration, session.engine.recent_frames
    frames = ring.latest(len(ring.rows))
    recent_adu = frames["pixels_adu"][frames["frame"] >= session.setup_frame]
    if not len(recent_adu):
        return None
    bad = calibration.bad_pixels
    known_adu = np.where(np.isfinite(recent_adu) & ~bad, recent_adu, np.nan)
    peak_adu = np.fmax.reduce(known_adu, axis=0)
    saturated = peak_adu >= (calibration.saturation_adu or math.inf)
    channels, outputs = bad.shape
    width = math.ceil(outputs / (_MAX_CELLS // channels))
    starts = np.arange(0, outputs, width)
    brightest_adu = float(np.fmax.reduce(peak_adu, axis=None))
    return {
        "adu": plain_column(np.fmax.reduceat(known_adu[-1], starts, axis=1), 2),
        "saturated": np.logical_or.reduceat(saturated, starts, axis=1).tolist(),
        "bad": np.logical_and.reduceat(bad, starts, axis=1).tolist(),
        "outputs": outputs,
        "outputs_in_a_cell": width,
        "saturated_pixels": int(saturated.sum()),
        "dark_adu": float(np.median(calibration.dark_adu)),
        "brightest_adu": None if math.isnan(brightest_adu) else brightest_adu,
        "saturation_adu": calibration.saturation_adu,
    }
