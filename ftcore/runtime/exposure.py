"""How well the fringes were held during one science exposure."""

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import number_between
from ftcore.calibration import Calibration
from ftcore.telemetry.block import Telemetry, times_ns
from ftcore.telemetry.locks import locked_baselines, locked_together
from ftcore.telemetry.statistics import Mean
from ftcore.telemetry.status import utc_of

if TYPE_CHECKING:
    from astropy.io.fits import Header

_MAX_COAST_S, _MAX_COAST_FRAMES = 0.05, 32


class Exposure:
    """The figures grow while the exposure is open, and are final once it has closed."""

    def __init__(self, calibration: Calibration) -> None:
        self.start_frame = 0
        """The first frame with mobility frozen."""
        self.end_frame: int | None = None
        """The last frame, once it has closed."""
        self.frames = 0
        """How many frames it lasted, the missed ones included."""
        self.start_utc: datetime | None = None
        """When its first frame began."""
        self.end_utc: datetime | None = None
        """When its latest frame was ready."""
        self.telescopes = tuple(range(1, calibration.telescopes + 1))
        """The telescopes that its figures are for, counted from 1."""
        self.target: str | None = None
        self.mode: str | None = None
        self.fringe_jumps = 0
        self.fringe_count: tuple[int, ...] = ()
        """`Status.fringe_count` at its first frame. If two exposures differ, so do their paths."""
        self._source = ""
        self._fringe_um = calibration.central_wavelength
        self._first, self._second = np.transpose(calibration.baselines)
        self._measured = calibration.measured
        self._missed_frames = self._start_ns = self._end_ns = self._tracking_ns = 0
        self._locked_ns = np.zeros(len(self._first))
        self._squared = Mean(len(self._first))
        self._noise_rad2 = Mean(len(self._first))
        self._wrong_ns: dict[tuple[int, ...], float] = {}

    @property
    def seconds(self) -> float:
        return (self._end_ns - self._start_ns) / 1e9

    @property
    def locked_share(self) -> float:
        """The share of its time for which its telescopes were all locked together."""
        return self._tracking_ns / self._span_ns

    @property
    def baseline_locked_share(self) -> NDArray[np.float64]:
        """The share of its time for which each baseline was locked."""
        return self._locked_ns / self._span_ns

    @property
    def residual_nm(self) -> NDArray[np.float64]:
        """The measured rms residual of each baseline. NaN for one that had no fringes."""
        return 1000 * np.sqrt(self._squared.value)

    def contrast(self, wavelength_um: float) -> NDArray[np.float64]:
        """Predict the share of each baseline's contrast that survived at this wavelength.

        It allows for the residual less the sensor's noise, for the time spent on a wrong fringe,
        and for time without a lock, which counts as no fringes. It knows nothing of dispersion.
        It is NaN for a pair that the combiner does not measure.
        """
        radians_per_um = 2 * np.pi / number_between("wavelength_um", wavelength_um, 0.1, 1000, "um")
        noise_rad2 = self._noise_rad2.value
        noise_um2 = noise_rad2 * (1 + noise_rad2) * (self._fringe_um / (2 * np.pi)) ** 2
        jitter_um2 = np.maximum(self._squared.value - noise_um2, 0)
        phasors = self._locked_ns.astype(complex)
        for fringes, wrong_ns in self._wrong_ns.copy().items():  # Another thread may add one.
            error_um = self._fringe_um * np.subtract(
                np.take(fringes, self._first), np.take(fringes, self._second)
            )
            phasors += wrong_ns * (np.exp(1j * radians_per_um * error_um) - 1)
        coherence = np.minimum(np.abs(phasors), self._locked_ns) / self._span_ns
        contrast = np.nan_to_num(coherence * np.exp(-jitter_um2 * radians_per_um**2 / 2))
        return np.where(self._measured, contrast, np.nan)

    def header(self) -> "Header":
        """Cards for the instrument's own FITS file. Every keyword starts with `FT_`."""
        from ftcore.runtime.cards import exposure_header

        return exposure_header(self)

    def __repr__(self) -> str:
        return (
            f"<Exposure: {self.frames} frames, {self.locked_share:.1%} locked, "
            f"{self.fringe_jumps} jumps>"
        )

    @property
    def _span_ns(self) -> int:
        return max(self._end_ns - self._start_ns, 1)

    def _add(self, block: Telemetry, first_serial: int) -> None:
        inside = block["orders_serial"] >= first_serial
        if self.end_frame is not None:
            inside &= block["frame"] <= self.end_frame
        if not inside.any():
            return
        block = block if inside.all() else block.select(inside)
        if not self.frames:
            self._begin(block)
        spans_ns = self._count_time(block)
        self._tracking_ns += int(spans_ns[locked_together(block, self.telescopes)].sum())
        self._locked_ns += spans_ns @ locked_baselines(block)
        self._squared.add(block["residual_um"] ** 2)
        self._noise_rad2.add(np.where(block["usable"], np.maximum(block["snr"], 1.0) ** -2, np.nan))
        for row in np.flatnonzero(block["wrong_fringe_frames"]):
            fringes = tuple(block["fringe_jump"][row].tolist())
            self.fringe_jumps += len({fringes[number - 1] for number in self.telescopes}) > 1
            frames = min(block["wrong_fringe_frames"][row], block["frame"][row] - self.start_frame)
            wrong_ns = int(frames) * block.frame_period * 1e9
            self._wrong_ns[fringes] = self._wrong_ns.get(fringes, 0) + wrong_ns

    def _begin(self, block: Telemetry) -> None:
        period_ns = round(block.frame_period * 1e9)
        self.start_frame = int(block["frame"][0])
        self._start_ns = self._end_ns = int(times_ns(block)[0]) - period_ns
        self._missed_frames = int(block["missed_frames"][0])
        if "utc_ns" in block:  # A loop of the first release has neither.
            self.start_utc = utc_of(block["utc_ns"][0] - period_ns)
            self.fringe_count = tuple((block["fringe_count"] - block["fringe_jump"])[0].tolist())

    def _count_time(self, block: Telemetry) -> NDArray[np.int64]:
        """Return how long each row vouches for. It stands for the frames missed just before it."""
        spans_ns = np.diff(times_ns(block), prepend=self._end_ns)
        self._end_ns += int(spans_ns.sum())
        steps = np.diff(block["frame"], prepend=self.start_frame + self.frames - 1)
        self.frames += int(steps.sum())
        if self.start_utc is not None:
            self.end_utc = utc_of(block["utc_ns"][-1])
        if block.lost:
            self._missed_frames = int(block["missed_frames"][0])
        missed = np.diff(block["missed_frames"], prepend=self._missed_frames)
        self._missed_frames = int(block["missed_frames"][-1])
        # A lock on both sides of a long pause says nothing of the time between.
        most = max(round(_MAX_COAST_S / block.frame_period), _MAX_COAST_FRAMES)
        period_ns = round(block.frame_period * 1e9)
        uncounted = spans_ns / period_ns - steps  # while the camera was changing its mode
        return np.where(missed + uncounted > most + 0.5, period_ns, spans_ns)
