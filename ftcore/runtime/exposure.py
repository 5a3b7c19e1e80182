"""How well the fringes were held during one science exposure."""

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import number_between
from ftcore.base.state import TRACKING
from ftcore.calibration import Calibration
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.statistics import Mean

_MAX_COAST_S, _MAX_COAST_FRAMES = 0.05, 32


class Exposure:
    """The figures grow while the exposure is open, and are final once it has closed."""

    def __init__(self, calibration: Calibration) -> None:
        self.start_frame = 0
        """The first frame with mobility frozen."""
        self.end_frame: int | None = None
        """The last frame, once it has closed."""
        self.frames = 0
        """Missed ones included."""
        self.fringe_jumps = 0
        self._fringe_um = calibration.central_wavelength
        self._first, self._second = np.transpose(calibration.baselines)
        self._coast_frames = max(round(_MAX_COAST_S / calibration.frame_period), _MAX_COAST_FRAMES)
        self._missed_frames = 0
        self._tracking_frames = 0
        self._locked_frames = np.zeros(len(self._first))
        self._squared = Mean(len(self._first))
        self._noise_rad2 = Mean(len(self._first))
        self._wrong_frames: dict[tuple[int, ...], int] = {}

    @property
    def locked_share(self) -> float:
        """The share of its frames in which the state was tracking."""
        return self._tracking_frames / max(self.frames, 1)

    @property
    def residual_nm(self) -> NDArray[np.float64]:
        """The measured rms residual of each baseline. NaN for one that had no fringes."""
        return 1000 * np.sqrt(self._squared.value)

    def contrast(self, wavelength_um: float) -> NDArray[np.float64]:
        """Predict the share of each baseline's contrast that survived at this wavelength.

        It allows for the residual less the sensor's noise, for the time spent on a wrong fringe,
        and for time without a lock, which counts as no fringes. It knows nothing of dispersion.
        """
        radians_per_um = 2 * np.pi / number_between("wavelength_um", wavelength_um, 0.1, 1000, "um")
        noise_rad2 = self._noise_rad2.value
        noise_um2 = noise_rad2 * (1 + noise_rad2) * (self._fringe_um / (2 * np.pi)) ** 2
        jitter_um2 = np.maximum(self._squared.value - noise_um2, 0)
        phasors = self._locked_frames.astype(complex)
        for fringes, frames in self._wrong_frames.items():
            error_um = self._fringe_um * np.subtract(
                np.take(fringes, self._first), np.take(fringes, self._second)
            )
            phasors += frames * (np.exp(1j * radians_per_um * error_um) - 1)
        coherence = np.minimum(np.abs(phasors), self._locked_frames) / max(self.frames, 1)
        return np.asarray(np.nan_to_num(coherence * np.exp(-jitter_um2 * radians_per_um**2 / 2)))

    def __repr__(self) -> str:
        return (
            f"<Exposure: {self.frames} frames, {self.locked_share:.1%} locked, "
            f"{self.fringe_jumps} jumps>"
        )

    def _add(self, block: Telemetry, first_serial: int) -> None:
        inside = block["orders_serial"] >= first_serial
        if self.end_frame is not None:
            inside &= block["frame"] <= self.end_frame
        if not inside.any():
            return
        block = block if inside.all() else block.select(inside)
        numbers = block["frame"]
        if not self.frames:
            self.start_frame = int(numbers[0])
        if not self.frames or block.lost:
            self._missed_frames = int(block["missed_frames"][0])
        # Each row also stands for the frames that were missed just before it.
        spans = np.diff(numbers, prepend=self.start_frame + self.frames - 1)
        self.frames += int(spans.sum())
        # A lock on both sides of a long pause says nothing of the time between.
        missed = np.diff(block["missed_frames"], prepend=self._missed_frames)
        self._missed_frames = int(block["missed_frames"][-1])
        spans = np.where(missed > self._coast_frames, 1, spans)
        self._tracking_frames += int(spans[block["state"] == TRACKING].sum())
        locked = block["locked"] & ~(block["hold"] | block["saturated"])[:, None]
        self._locked_frames += spans @ (locked[:, self._first] & locked[:, self._second])
        self._squared.add(block["residual_um"] ** 2)
        self._noise_rad2.add(np.where(block["usable"], np.maximum(block["snr"], 1.0) ** -2, np.nan))
        for row in np.flatnonzero(block["wrong_fringe_frames"]):
            self.fringe_jumps += 1
            fringes = tuple(block["fringe_jump"][row].tolist())
            frames = min(block["wrong_fringe_frames"][row], numbers[row] - self.start_frame)
            self._wrong_frames[fringes] = self._wrong_frames.get(fringes, 0) + int(frames)
