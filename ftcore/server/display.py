"""The telemetry boiled down to what the dashboard draws."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.runtime.local_session import LocalSession
from ftcore.server.columns import latest, plain_column
from ftcore.telemetry.block import Telemetry

Array = NDArray[np.float64]

_BIN_S = 0.04
_SEGMENT_FRAMES = 1024
_SPECTRUM_FRAMES = 4 * _SEGMENT_FRAMES
_SPECTRUM_PERIOD_S = 1.0
_MIN_KNOWN_SHARE = 0.7


class Display:
    def __init__(self) -> None:
        self._computed_s = -np.inf
        self._spectra: tuple[Array, Array] | None = None

    def series(self, session: LocalSession, from_frame: int) -> dict[str, Any] | None:
        """Whole bins from this frame on. `next_frame` is where to ask from next time."""
        period_s = session.calibration.frame_period
        width = max(round(_BIN_S / period_s), 1)
        block = latest(session, max(session.frame - from_frame + 4 * width, 0))
        bins = block["frame"] // width
        whole = (block["frame"] >= from_frame) & (bins < bins.max(initial=0))
        if not whole.any():
            return None
        block, (numbers, starts) = block.select(whole), np.unique(bins[whole], return_index=True)

        def extreme(function: Any, name: str) -> Array:
            return np.asarray(function.reduceat(block[name], starts).T, float)

        def mean(name: str) -> Array:
            known = np.isfinite(block[name])
            counts = np.add.reduceat(known, starts, dtype=float)
            totals = np.add.reduceat(np.where(known, block[name], 0), starts, dtype=float)
            return np.asarray(totals / np.where(counts > 0, counts, np.nan)).T

        columns = {
            "time_s": (numbers + 0.5) * width * period_s,
            "phase_low_um": extreme(np.fmin, "residual_um"),
            "phase_high_um": extreme(np.fmax, "residual_um"),
            "latency_max_us": extreme(np.fmax, "latency_ns") / 1000,
            "latency_us": mean("latency_ns") / 1000,
            "step_us": mean("step_ns") / 1000,
        }
        columns |= {name: mean(name) for name in ("group_delay_um", "snr", "flux", "actuator_um")}
        return {
            "next_frame": int(numbers[-1] + 1) * width,
            "usable": (mean("usable")[:, -1] > 0.5).tolist(),
            "columns": {name: plain_column(values, 3) for name, values in columns.items()},
        }

    def spectrum(self, session: LocalSession, baseline: int) -> dict[str, Any] | None:
        """Amplitudes in nm/√Hz, of one baseline or the mean of those that have fringes."""
        period_s = session.calibration.frame_period
        if time.monotonic() >= self._computed_s + _SPECTRUM_PERIOD_S:
            self._computed_s = time.monotonic()
            self._spectra = _spectra(
                latest(session, _SPECTRUM_FRAMES), session.calibration.central_wavelength
            )
        if self._spectra is None:
            return None
        residual, open_loop = (
            one[baseline:][:1] if baseline >= 0 else one for one in self._spectra
        )
        if not (known := np.isfinite(residual[:, 0])).any():
            return None
        return {
            "frequency_hz": plain_column(np.fft.rfftfreq(_SEGMENT_FRAMES, period_s)[2:], 3),
            "residual": plain_column(1000 * np.sqrt(residual[known, 2:].mean(axis=0)), 4),
            "open_loop": plain_column(1000 * np.sqrt(open_loop[known, 2:].mean(axis=0)), 4),
        }


def _spectra(block: Telemetry, fringe_um: float) -> tuple[Array, Array] | None:
    if block.frames < _SEGMENT_FRAMES:
        return None
    return _power(block, block["residual_um"]), _power(block, block["open_loop_um"], fringe_um)


def _power(block: Telemetry, paths_um: Array, fringe_um: float | None = None) -> Array:
    """(baselines, frequencies) µm²/Hz by Welch's method, over the segments that have fringes."""
    segments = min(block.frames, int(np.ptp(block["frame"])) + 1) // _SEGMENT_FRAMES
    frames = block["frame"][-1] - np.arange(segments * _SEGMENT_FRAMES)[::-1]
    window = np.hanning(_SEGMENT_FRAMES)
    ramp = np.linspace(0, 1, _SEGMENT_FRAMES)
    power = np.full((paths_um.shape[1], _SEGMENT_FRAMES // 2 + 1), np.nan)
    for baseline, values in enumerate(paths_um.T):
        known = np.isfinite(values)
        present = np.isin(frames, block["frame"][known])
        good = present.reshape(segments, -1).mean(axis=1) >= _MIN_KNOWN_SHARE
        if good.any():
            # A corrected jump leaves a step of whole fringes, which would flood the spectrum.
            smooth = np.unwrap(values[known], period=fringe_um) if fringe_um else values[known]
            paths = np.interp(frames, block["frame"][known], smooth)
            paths = paths.reshape(segments, -1)[good]
            paths -= (paths[:, -1:] - paths[:, :1]) * ramp  # The atmosphere's drift would leak.
            paths -= paths.mean(axis=1, keepdims=True)
            power[baseline] = (np.abs(np.fft.rfft(paths * window)) ** 2).mean(axis=0)
    return np.asarray(power * 2 * block.frame_period / (window**2).sum())
