"""Fringe power against delay. It is made from raw pixels, so it needs no closed loop."""

import asyncio
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.control.finding.links import NOISE_POWER
from ftcore.control.finding.lobes import describe_lobes
from ftcore.local.background import electrons
from ftcore.local.session import LocalSession
from ftcore.server.columns import plain_column

Array = NDArray[np.float64]

_ROW_S = 0.05
# For one request, which holds up the event loop meanwhile.
_MAX_PRODUCTS = 4_000_000
_MAX_VALUES = 12_000
_MAX_SCANNED_DELAYS = 95


class DelayScan:
    """The loop's scan in NumPy, without its weights, its memory or the instruments' setpoints.

    It uses einsum, since a matrix product would wake BLAS's threads beside the loop.
    """

    def __init__(self, calibration: Calibration) -> None:
        lobes, wavenumbers = describe_lobes(calibration), 1 / calibration.wavelengths
        self.delays_um = lobes.step_um * np.arange(-lobes.steps, lobes.steps + 1)
        self._to_coherent = calibration.p2vm[:, calibration.telescopes :]
        self._to_coherent = self._to_coherent[:, np.tile(calibration.measured, 2)]
        real, imaginary = np.split(self._to_coherent, 2, axis=1)
        self._to_variance = (real**2 + imaginary**2) / 2
        self._trials = np.exp(-2j * np.pi * np.outer(wavenumbers, self.delays_um))

    def snr(self, pixels_e: Array, background_e: Array | float, calibration: Calibration) -> Array:
        """(measured baselines, delays): the S/N in one frame, from the mean power of these."""
        parts = np.einsum("cro,fco->rfc", self._to_coherent, pixels_e - background_e)
        real, imaginary = np.split(parts, 2)
        scans = np.einsum("bfc,cd->bfd", real + 1j * imaginary, self._trials)
        power = (scans.real**2 + scans.imag**2).mean(axis=1)
        photons_e = np.maximum(pixels_e.mean(axis=0), 0)
        pixel_variance = calibration.excess_noise * photons_e + calibration.read_noise**2
        variance = np.einsum("cbo,co->b", self._to_variance, pixel_variance)
        power /= np.where(variance > 0, variance, np.inf)[:, None]
        return np.asarray(np.sqrt(np.maximum(power - NOISE_POWER, 0)))


class Waterfall:
    def __init__(self) -> None:
        self._scan: tuple[Calibration, DelayScan] | None = None
        self._making = asyncio.Lock()

    async def rows(self, session: LocalSession, from_frame: int) -> dict[str, Any] | None:
        """Rows for those frames from this one on that the loop still has, or for a sample of them.

        Each row's time is that of its last frame. `next_frame` is where to ask from next time.
        """
        most_frames = _affordable_frames(session.calibration)
        if not most_frames:
            return {"absent": "This instrument's frames are too large to scan here."}
        scan = await self._scan_for(session.engine.backend.calibration)
        if (newest := session.newest) is None:
            return None
        calibration, background_e = session.calibration, session.setup.background_e
        last_frame, period_s = int(newest["frame"][-1]), calibration.frame_period
        ring = session.engine.recent_frames
        frames = ring.latest(len(ring.rows))
        # Only between these two are the dark, the gain and the period surely the session's.
        wanted = frames["frame"] >= max(from_frame, session.setup_frame)
        frames = frames[wanted & (frames["frame"] <= last_frame) & frames["valid"]]
        if not len(frames):
            return None
        most_rows = _MAX_VALUES // int(calibration.measured.sum() * len(scan.delays_um))
        count = max(min(round(len(frames) * period_s / _ROW_S), most_rows, most_frames // 8), 1)
        rows = []
        for run in np.array_split(frames, min(count, len(frames))):
            sample = run[:: -int(np.ceil(len(run) / (most_frames // count)))]
            snr = scan.snr(electrons(sample, calibration), background_e, calibration)
            time_s = newest["time_s"][-1] - (last_frame - run["frame"][-1]) * period_s
            rows.append({"time_s": float(time_s), "snr": plain_column(snr, 2)})
        return {"next_frame": last_frame + 1, "reach_um": scan.delays_um[-1], "rows": rows}

    async def _scan_for(self, calibration: Calibration) -> DelayScan:
        """All modes share one, since they share the P2VM. Inverting a large one takes a while."""
        async with self._making:
            if self._scan is None or self._scan[0] is not calibration:
                self._scan = calibration, await asyncio.to_thread(DelayScan, calibration)
            return self._scan[1]


def _affordable_frames(calibration: Calibration) -> int:
    channels, outputs = calibration.dark_adu.shape
    products = calibration.measured.sum() * channels * (2 * outputs + 4 * _MAX_SCANNED_DELAYS)
    return int(_MAX_PRODUCTS // products)
