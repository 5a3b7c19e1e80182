"""Watch the telemetry go by: raise events from it, and keep the status's averages."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore import events
from ftcore.base.baselines import baseline_names
from ftcore.base.state import STATES, State
from ftcore.calibration import Calibration
from ftcore.calibration.limits import is_short
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.camera_watch import CameraWatch
from ftcore.telemetry.noticing import Reminders, changes
from ftcore.telemetry.partial_locks import PartialLocks
from ftcore.telemetry.sensor_watch import SensorWatch
from ftcore.telemetry.statistics import Statistics
from ftcore.telemetry.status import Status, utc_of

_AVERAGING_S = 0.5
_FELL_BACK = (
    "the loop was amplifying, as it does if the actuators differ from their calibration, or the "
    "sky is too rough for this frame rate; it is on a gentle integrator while it tests which"
)
_OUT_OF_REACH = ", with no lock on telescope {}. Fringes beyond it need a move of the delay lines"
_DOUBTED = (
    "; it saw faint fringes on {}, but they could be a side lobe. Widen control.search_range_um, "
    "or if the star is resolved, give control.max_visibility"
)


class Monitor:
    def __init__(self, calibration: Calibration, sensors: SensorWatch | None = None) -> None:
        self._sensors = sensors
        self._baselines = len(calibration.baselines)
        self._fringe_um = calibration.central_wavelength
        self._is_short = is_short(calibration.stroke)
        self._lines_um = np.zeros(calibration.telescopes)
        self._camera = CameraWatch(calibration)
        self._partial = PartialLocks(calibration)
        self._state = State.IDLE
        self._fallen_back = False
        self._fringe_jumps = self._search_laps = 0
        self._fringe_count = np.zeros(calibration.telescopes, np.int64)
        self.start_afresh(calibration)

    def start_afresh(self, calibration: Calibration) -> None:
        """Averages of another star or another mode say nothing of this one."""
        self._period_s = calibration.frame_period
        self._camera.set_period(self._period_s)
        self._reminders = Reminders(self._period_s)
        self._unaveraged: list[Telemetry] = []
        self._next_average = 0.0
        self._averages = _averages(Statistics(self._baselines))

    def watch(self, block: Telemetry) -> list[events.Event]:
        """Take the next block, and return its events in order."""
        found = [*self._camera.watch(block), *self._states(block)]
        found += [*self._changes_of_fringe(block), *self._jumps(block), *self._vain_laps(block)]
        self._unaveraged.append(block)
        if block["frame"][-1] >= self._next_average:
            self._next_average = block["frame"][-1] + _AVERAGING_S / self._period_s
            statistics = Statistics(self._baselines)
            statistics.add(recent := Telemetry.join(self._unaveraged))
            self._averages = _averages(statistics)
            self._unaveraged = []
            found += [*self._camera.saturation(recent), *self._partial.watch(recent)]
            found += self._sensors.watch(recent) if self._sensors else ()
        return sorted([*found, *self._faults(block)], key=lambda event: event.frame)

    def status(self, row: Any, **facts: Any) -> Status:
        """Make a snapshot from the newest row of telemetry, and the fields that no row gives."""
        return Status(
            fringe_jumps=self._fringe_jumps,
            sensors=self._sensors.status(row) if self._sensors else None,
            **facts,
            **row_facts(row, self._period_s),
            **self._averages,
        )

    def _states(self, block: Telemetry) -> Iterator[events.Event]:
        for row in changes(block["state"], STATES.index(self._state)):
            old, self._state = self._state, STATES[block["state"][row]]
            message = str(self._state)
            missing = _without_lock(block, row)
            if self._state == State.HOLDING and block["hold"][row]:
                message += " on request"
            elif self._state in (State.HOLDING, State.SEARCHING) and len(missing):
                message += f", with no lock on telescope {', '.join(map(str, missing))}"
            yield events.StateChanged(int(block["frame"][row]), message, old, self._state)

    def _jumps(self, block: Telemetry) -> Iterator[events.Event]:
        for row in np.flatnonzero(block["wrong_fringe_frames"]):
            self._fringe_jumps += 1
            fringes = tuple(block["fringe_jump"][row].tolist())
            named = [f"{n:+d} on telescope {j}" for j, n in enumerate(fringes, start=1) if n]
            message = f"corrected a fringe jump of {', '.join(named)}"
            yield events.FringeJump(int(block["frame"][row]), message, fringes)

    def _changes_of_fringe(self, block: Telemetry) -> Iterator[events.Event]:
        """Whatever the count gained that no jump explains, in rows that were lost too."""
        counts, before = block["fringe_count"], self._fringe_count
        if (counts == before).all() and not block["wrong_fringe_frames"].any():
            return
        self._fringe_count = counts[-1].copy()
        steps = np.diff(counts, axis=0, prepend=before[None]) - block["fringe_jump"]
        for row in np.flatnonzero(steps.any(axis=1)):
            fringes = tuple(steps[row].tolist())
            named = [
                f"telescope {j}'s path is {abs(n) * self._fringe_um:.2f} µm "
                f"{'shorter' if n > 0 else 'longer'} ({n:+d})"
                for j, n in enumerate(fringes, start=1)
                if n
            ]
            cause = "moved to the white-light fringe"
            if row == 0 and block.lost:
                cause = "changed fringe while telemetry was lost"
            message = f"{cause}: {', '.join(named)}"
            yield events.FringeChanged(int(block["frame"][row]), message, fringes)

    def _vain_laps(self, block: Telemetry) -> Iterator[events.Event]:
        for row in changes(block["search_laps"], self._search_laps):
            self._search_laps, frame = int(block["search_laps"][row]), int(block["frame"][row])
            if not self._reminders.is_due(events.SearchFailed, frame):
                continue
            missing = ", ".join(map(str, _without_lock(block, row)))
            message = "the search has covered its range, and goes on"
            message += f", with no lock on telescope {missing}" if missing else ""
            names = np.array(baseline_names(len(self._fringe_count)))
            if doubted := ", ".join(names[block["doubted"][row]]):
                message += _DOUBTED.format(doubted)
            yield events.SearchFailed(frame, message)

    def _faults(self, block: Telemetry) -> Iterator[events.Event]:
        for row in changes(block["fallen_back"], self._fallen_back):
            self._fallen_back = not self._fallen_back
            if self._fallen_back:
                yield events.FellBack(int(block["frame"][row]), _FELL_BACK)
        frame = int(block["frame"][-1])
        if self._is_out_of_stroke(block) and self._reminders.is_due(events.StrokeExhausted, frame):
            message = "the actuators are at the end of their stroke"
            first = int(block["saturated"].argmax())
            if missing := ", ".join(map(str, _without_lock(block, first))):
                message += _OUT_OF_REACH.format(missing)
            yield events.StrokeExhausted(frame, message)

    def _is_out_of_stroke(self, block: Telemetry) -> bool:
        """A short stroke often ends for a moment, while the delay lines are making room."""
        saturated, lines_um = block["saturated"], self._lines_um
        self._lines_um = block["delay_line_um"][-1].copy()
        if not saturated.any():
            return False
        if self._is_short and (lines_um != self._lines_um).any():
            is_holding = block["state"] == STATES.index(State.HOLDING)
            return bool((saturated & is_holding & block["locked"].any(axis=1)).any())
        return True


def row_facts(row: Any, period_s: float) -> dict[str, Any]:
    """The fields of a status that one row of telemetry gives."""
    facts = {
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
        "delay_line_um": tuple(row["delay_line_um"].tolist()),
        "telescopes": tuple(range(1, len(row["locked"]) + 1)),
    }
    if "fringe_count" in row.dtype.names:  # A loop of the first release has none of these.
        facts["fringe_count"] = tuple(row["fringe_count"].tolist())
        facts["time_s"] = int(row["time_ns"]) / 1e9
        facts["utc"] = utc_of(row["utc_ns"]) if row["utc_ns"] else None
        facts["telescopes"] = tuple(itertools.compress(facts["telescopes"], row["in_use"].tolist()))
    return facts


def _without_lock(block: Telemetry, row: int) -> NDArray[np.intp]:
    return np.flatnonzero(block["in_use"][row] & ~block["locked"][row]) + 1


def _averages(statistics: Statistics) -> dict[str, Any]:
    true_nm = statistics.true_residual_nm
    return {
        "snr": tuple(statistics.snr.tolist()),
        "residual_nm": tuple(statistics.residual_nm.tolist()),
        "true_residual_nm": None if true_nm is None else tuple(true_nm.tolist()),
        "latency_us": statistics.latency_us,
    }
