"""Watch the telemetry go by: raise events from it, and keep the status's averages."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ftcore import events
from ftcore.calibration import Calibration
from ftcore.scheduling import Scheduling
from ftcore.state import STATES, State
from ftcore.status import SourceStatus, Status
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.statistics import Statistics

_AVERAGING_S = 0.5
_REMINDER_S = 10.0  # A lasting fault is told again this often.
_LASTING_SHARE = (
    0.05  # Fewer frames than this with clipped pixels are no reason to change the gain.
)
_MAX_TELLING_SHARE = 0.8
_HEADROOM = 2.0  # for the star's colour, and for its flux to vary
_FELL_BACK = (
    "the loop was amplifying, most likely from actuator latency or gain that the calibration "
    "does not have; it is on a gentle integrator while it measures them"
)


class Monitor:
    def __init__(self, calibration: Calibration) -> None:
        self._baselines = len(calibration.baselines)
        self._period_s = calibration.frame_period
        self._good_pixels = int((~calibration.bad_pixels).sum())
        self._state = State.IDLE
        self._silent = self._fallen_back = False
        self._fringe_jumps = 0
        self._invalid_told = 0
        self._next_reminder: dict[type[events.Event], float] = {}
        self._unaveraged: list[Telemetry] = []
        self._next_average = 0.0
        self._averages = _averages(Statistics(self._baselines))

    def watch(self, block: Telemetry) -> list[events.Event]:
        """Take the next block, and return its events in order."""
        found = [*self._camera(block), *self._states(block), *self._jumps(block)]
        self._unaveraged.append(block)
        if block["frame"][-1] >= self._next_average:
            self._next_average = block["frame"][-1] + _AVERAGING_S / self._period_s
            statistics = Statistics(self._baselines)
            statistics.add(recent := Telemetry.join(self._unaveraged))
            self._averages = _averages(statistics)
            self._unaveraged = []
            found += self._saturation(recent)
        return sorted([*found, *self._faults(block)], key=lambda event: event.frame)

    def status(
        self, row: Any, sources: Mapping[str, SourceStatus], scheduling: Scheduling
    ) -> Status:
        """Make a snapshot from the newest row of telemetry."""
        return Status(
            fringe_jumps=self._fringe_jumps,
            sources=sources,
            scheduling=scheduling,
            **row_facts(row, self._period_s),
            **self._averages,
        )

    def _states(self, block: Telemetry) -> Iterator[events.Event]:
        for row in _changes(block["state"], STATES.index(self._state)):
            old, self._state = self._state, STATES[block["state"][row]]
            message = str(self._state)
            missing = np.flatnonzero(~block["locked"][row]) + 1
            if self._state == State.HOLDING and block["hold"][row]:
                message += " on request"
            elif self._state in (State.HOLDING, State.SEARCHING) and len(missing):
                message += f", with no lock on telescope {', '.join(map(str, missing))}"
            yield events.StateChanged(int(block["frame"][row]), message, old, self._state)

    def _camera(self, block: Telemetry) -> Iterator[events.Event]:
        for row in _changes(block["silent"], self._silent):
            self._silent = not self._silent
            frame = int(block["frame"][row])
            if self._silent:
                yield events.CameraSilent(frame, "the camera is sending no frames")
            else:
                yield events.CameraResumed(frame, "the camera is sending frames")

    def _jumps(self, block: Telemetry) -> Iterator[events.Event]:
        for row in np.flatnonzero(block["wrong_fringe_frames"]):
            self._fringe_jumps += 1
            fringes = tuple(block["fringe_jump"][row].tolist())
            named = [f"{n:+d} on telescope {j}" for j, n in enumerate(fringes, start=1) if n]
            message = f"corrected a fringe jump of {', '.join(named)}"
            yield events.FringeJump(int(block["frame"][row]), message, fringes)

    def _faults(self, block: Telemetry) -> Iterator[events.Event]:
        for row in _changes(block["fallen_back"], self._fallen_back):
            self._fallen_back = not self._fallen_back
            if self._fallen_back:
                yield events.FellBack(int(block["frame"][row]), _FELL_BACK)
        frame = int(block["frame"][-1])
        if block["saturated"].any() and self._is_due(events.StrokeExhausted, frame):
            yield events.StrokeExhausted(frame, "the actuators are at the end of their stroke")
        count = int(block["invalid_frames"][-1]) - self._invalid_told
        if count and self._is_due(events.InvalidFrames, frame):
            self._invalid_told += count
            message = f"pixels were saturated, blank or not finite in {count} of the frames"
            yield events.InvalidFrames(frame, message, count)

    def _saturation(self, recent: Telemetry) -> Iterator[events.Event]:
        frame, clipped = int(recent["frame"][-1]), recent["clipped_pixels"]
        lasting = np.count_nonzero(clipped) > max(_LASTING_SHARE * recent.frames, 1)
        if not (lasting and self._is_due(events.PixelsSaturated, frame)):
            return
        share = float(clipped[clipped > 0].mean()) / self._good_pixels
        message = f"the star saturates {max(share, 0.01):.0%} of the pixels"
        message += ": turn the camera's gain down"
        excess = None
        if share < _MAX_TELLING_SHARE:
            # A fringe 1 + cos φ spends this share of its phases over cos²(π share/2) of its peak.
            excess = float(f"{_HEADROOM / math.cos(math.pi * share / 2) ** 2:.2g}")
            message += f" by a factor of about {excess:g}"
        yield events.PixelsSaturated(frame, message, share, excess)

    def _is_due(self, kind: type[events.Event], frame: int) -> bool:
        if frame < self._next_reminder.get(kind, 0):
            return False
        self._next_reminder[kind] = frame + _REMINDER_S / self._period_s
        return True


def row_facts(row: Any, period_s: float) -> dict[str, Any]:
    """The fields of a status that one row of telemetry gives."""
    return {
        "state": STATES[row["state"]],
        "frame": int(row["frame"]),
        "time_s": int(row["frame"]) * period_s,
        "missed_frames": int(row["missed_frames"]),
        "invalid_frames": int(row["invalid_frames"]),
        "model_fits": int(row["model_serial"]),
        "setpoint": tuple(row["setpoint_um"].tolist()),
        "mobility": bool(row["mobility"]),
        "hold": bool(row["hold"]),
        "locked": tuple(row["locked"].tolist()),
        "actuator_um": tuple(row["actuator_um"].tolist()),
        "dispersion_um": tuple(row["dispersion_um"].tolist()),
    }


def _changes(column: Any, before: int) -> list[int]:
    """The rows that differ from the one before."""
    if not (column != before).any():
        return []
    return list(np.flatnonzero(np.diff(column.astype(int), prepend=before)))


def _averages(statistics: Statistics) -> dict[str, Any]:
    true_nm = statistics.true_residual_nm
    return {
        "snr": tuple(statistics.snr.tolist()),
        "residual_nm": tuple(statistics.residual_nm.tolist()),
        "true_residual_nm": None if true_nm is None else tuple(true_nm.tolist()),
        "latency_us": statistics.latency_us,
    }
