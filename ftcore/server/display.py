"""The telemetry boiled down to what the dashboard draws. It has only the measured baselines."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.local.session import LocalSession
from ftcore.server.columns import latest, plain_column
from ftcore.telemetry.block import times_ns
from ftcore.telemetry.welch import Welch, without_gaps

Array = NDArray[np.float64]

_BIN_NS = 40_000_000
_SPARE_FRAMES = 256  # for those that the loop writes meanwhile
_SEGMENT_FRAMES = 1024
_SPECTRUM_FRAMES = 4 * _SEGMENT_FRAMES
_SPECTRUM_PERIOD_S = 1.0
_MIN_KNOWN_SHARE = 0.7


class Display:
    def __init__(self) -> None:
        self._computed_s = -np.inf
        self._welch: Welch | None = None

    def series(self, session: LocalSession, from_frame: int) -> dict[str, Any] | None:
        """Whole bins from this frame on. `next_frame` is where to ask from next time."""
        block = latest(session, max(session.frame - from_frame + _SPARE_FRAMES, 0))
        bins = times_ns(block) // _BIN_NS
        is_open = bins == bins.max(initial=0)
        whole = (block["frame"] >= from_frame) & ~is_open
        if not whole.any():
            return None
        next_frame = int(block["frame"][is_open][0])
        block, (_, starts) = block.select(whole), np.unique(bins[whole], return_index=True)

        def extreme(function: Any, name: str) -> Array:
            return np.asarray(function.reduceat(block[name], starts).T, float)

        def mean(name: str) -> Array:
            known = np.isfinite(block[name])
            counts = np.add.reduceat(known, starts, dtype=float)
            totals = np.add.reduceat(np.where(known, block[name], 0), starts, dtype=float)
            return np.asarray(totals / np.where(counts > 0, counts, np.nan)).T

        first, second = np.transpose(session.calibration.baselines)
        jumped = block["fringe_jump"][:, first] != block["fringe_jump"][:, second]
        jumped &= block["in_use"][:, first] & block["in_use"][:, second]
        of_baselines = {
            "jumped": np.logical_or.reduceat(jumped, starts).T,
            "phase_low_um": extreme(np.fmin, "residual_um"),
            "phase_high_um": extreme(np.fmax, "residual_um"),
            "group_delay_um": mean("group_delay_um"),
            "snr": mean("snr"),
        }
        measured = session.calibration.measured
        columns = {name: values[measured] for name, values in of_baselines.items()} | {
            "latency_max_us": extreme(np.fmax, "latency_ns") / 1000,
            "latency_us": mean("latency_ns") / 1000,
            "step_us": mean("step_ns") / 1000,
        }
        columns |= {name: mean(name) for name in ("time_s", "flux", "actuator_um")}
        return {
            "next_frame": next_frame,
            "usable": (mean("usable")[measured, -1] > 0.5).tolist(),
            "columns": {name: plain_column(values, 3) for name, values in columns.items()},
        }

    def spectrum(self, session: LocalSession, baseline: int) -> dict[str, Any] | None:
        """Amplitudes in nm/√Hz, of one baseline or the mean of those that have fringes."""
        if time.monotonic() >= self._computed_s + _SPECTRUM_PERIOD_S:
            self._computed_s, self._welch = time.monotonic(), _recent_spectra(session)
        welch = self._welch
        if welch is None:
            return None
        shown = welch.segments > 0
        if baseline >= 0:
            shown &= np.cumsum(session.calibration.measured) - 1 == baseline
        if not shown.any():
            return None
        # The lowest frequency is spoilt by taking out each segment's trend.
        return {
            "frequency_hz": plain_column(welch.frequency_hz[1:], 3),
            "residual": plain_column(1000 * np.sqrt(welch.residual[shown, 1:].mean(axis=0)), 4),
            "open_loop": plain_column(1000 * np.sqrt(welch.open_loop[shown, 1:].mean(axis=0)), 4),
        }


def _recent_spectra(session: LocalSession) -> Welch | None:
    block = latest(session, _SPECTRUM_FRAMES)
    if block.frames:
        # Another mode has other frequencies, and another law or star another spectrum.
        recent = block["frame"] > block["frame"][-1] - _SPECTRUM_FRAMES
        block = block.select(recent & (block["setup"] == block["setup"][-1]))
    if block.frames < _SEGMENT_FRAMES:
        return None
    open_loop_um = block["open_loop_um"].copy()
    for path_um in open_loop_um.T:
        # A corrected jump leaves a step of whole fringes, which would flood the spectrum.
        known = np.isfinite(path_um)
        path_um[known] = np.unwrap(path_um[known], period=session.calibration.central_wavelength)
    welch = Welch(_SEGMENT_FRAMES, open_loop_um.shape[1], block.frame_period, _MIN_KNOWN_SHARE)
    welch.add(without_gaps(block["frame"], block["residual_um"], open_loop_um))
    return welch
