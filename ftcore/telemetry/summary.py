"""The figures of a whole run, as `serve` and `simulate` print them at the end."""

from typing import Any

import numpy as np

from ftcore.base.baselines import baseline_names
from ftcore.base.state import TRACKING
from ftcore.calibration import Calibration
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.json_values import as_plain
from ftcore.telemetry.statistics import Statistics
from ftcore.telemetry.status import Status

_SETTLING_S = 2.0  # After the first lock, by when the first model has been fitted.


class Summary:
    """Residuals cover the tracking frames from 2 s after the first lock, or all in a short run."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._all, self._settling, self._settled = (
            Statistics(len(calibration.baselines)) for _ in range(3)
        )
        self.first_frame: int | None = None
        """The first that the camera sent. The clock runs before it, but the run does not."""
        self._start_s = 0.0
        self._lock_s: float | None = None
        self._rows_before_lock = 0

    def add(self, block: Telemetry) -> None:
        if self.first_frame is None and not block["silent"].all():
            row = np.argmin(block["silent"])
            self.first_frame = int(block["frame"][row])
            self._start_s = float(block["time_s"][row]) - block.frame_period
        tracking = block["state"] == TRACKING
        if self._lock_s is None and tracking.any():
            first = int(np.argmax(tracking))
            self._lock_s = float(block["time_s"][first])
            self._rows_before_lock = self._all.rows + first
        self._all.add(block)
        if self._lock_s is not None:
            settled = block["time_s"] >= self._lock_s + _SETTLING_S
            self._settled.add(block.select(tracking & settled))
            if not self._settled.rows:
                self._settling.add(block.select(tracking & ~settled))

    def frames(self, status: Status) -> int:
        return 0 if self.first_frame is None else status.frame + 1 - self.first_frame

    def seconds(self, status: Status) -> float:
        return 0.0 if self.first_frame is None else status.time_s - self._start_s

    def figures(self, status: Status) -> dict[str, Any]:
        tracked = self._settled if self._settled.rows else self._settling
        rows_since_lock = self._all.rows - self._rows_before_lock
        true_nm = tracked.true_residual_nm
        figures = {
            "state": status.state,
            "frames": self.frames(status),
            "missed_frames": status.missed_frames,
            "invalid_frames": status.invalid_frames,
            "lock_time_s": self._lock_s,
            "locked_share": self._all.tracking_rows / max(rows_since_lock, 1),
            "fringe_jumps": status.fringe_jumps,
            "model_fits": status.model_fits,
            "baselines": baseline_names(self._calibration.telescopes),
            "snr": (tracked if tracked.rows else self._all).snr.tolist(),
            "residual_nm": tracked.residual_nm.tolist(),
            "true_residual_nm": None if true_nm is None else true_nm.tolist(),
            "setpoint": status.setpoint,
            "mobility": status.mobility,
            "sources": status.sources,
        }
        if status.sensors:
            figures["sensors"] = status.sensors
        if status.scheduling.policy != "lockstep":
            figures["latency_us"] = self._all.latency_us
            figures["scheduling"] = status.scheduling
        return dict(as_plain(figures))
