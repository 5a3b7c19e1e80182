"""Go through one target's rows once, and keep only what the page shows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import across, pairs
from ftcore.base.state import IDLE, TRACKING
from ftcore.recording import open_loop
from ftcore.recording.contents import Stretch
from ftcore.recording.recording import Recording
from ftcore.report.clock import Clock
from ftcore.report.course import Course
from ftcore.report.sensor_ranking import CrossSpectra
from ftcore.report.spectra import Spectra
from ftcore.report.tally import Tally
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.welch import Welch

Array = NDArray[np.float64]
Columns = dict[str, NDArray[Any]]

_CLOSE_UP_FRAMES = 30
_WANTED = (
    *open_loop.COLUMNS,
    *("state", "residual_um", "target_um", "snr", "group_delay_um", "true_residual_um"),
    *("fringe_jump", "wrong_fringe_frames", "utc_ns", "in_use", "flux", "sensor_readings"),
)


class Survey:
    """Residuals and delays are of the frames in which their baseline was tracked.

    `progress` is told how many more rows are done. `night` takes in the rows too.
    """

    def __init__(
        self, recording: Recording, progress: Callable[[int], None], night: Course | None = None
    ) -> None:
        self.contents = contents = recording._contents
        self.course = Course(recording, night.clock if night else Clock(contents))
        self.baselines = self.course.baselines
        self.tallies: list[Tally] = []
        self.jump_frames: list[NDArray[np.int64]] = [np.empty(0, np.int64)]
        self.jump_baselines = [np.empty((0, len(self.baselines)), bool)]
        self.close_up: Telemetry | None = None
        """The frames around the first jump."""
        self._night = night
        self._spectra: dict[str | None, tuple[Spectra, Stretch]] = {}
        self._steps = open_loop.FringeSteps(contents.fringe_um)
        self._previous_frame = -1
        self._has_locked = False
        self._was_tracked = np.zeros((1, len(self.baselines)), bool)
        for stretch in recording.stretches:
            self.tallies.append(tally := Tally(stretch._contents))
            for block in stretch.blocks(name for name in _WANTED if name in recording):
                self._add(block, tally)
                progress(block.frames)
        spectra, self.longest = max(
            self._spectra.values(), key=lambda one: one[0].tracked_frames * one[1].frame_period
        )
        """A stretch of the mode that was tracked longest, which is that of `welch`."""
        self.tracked_frames = spectra.tracked_frames
        self.welch: Welch | None = spectra.best()
        self.sensors = spectra.sensors

    def _add(self, block: Telemetry, tally: Tally) -> None:
        frames, stretch = block["frame"], tally.stretch
        open_loop.check_order(
            self.contents, np.append(frames, self.course.last_frame + 1), self._previous_frame
        )
        self._previous_frame = int(frames[-1])
        self.course.clock.add(block)
        tracked = open_loop.is_tracked(block)
        masked = {
            name: np.where(tracked, block[name], np.nan)
            for name in ("residual_um", "group_delay_um", "true_residual_um", "snr")
            if name in block
        }
        summed = self._locks(block, tracked) | {
            name: values**2 if name.endswith("_um") else values
            for name, values in masked.items()
            if name != "group_delay_um"
        }
        drawn = {
            name: block[name] for name in ("actuator_um", "delay_line_um", "snr") if name in block
        }
        drawn |= {name: summed[name] for name in ("locked", "in_use")}
        drawn["squares_um2"] = summed["residual_um"]
        if "flux" in block:
            drawn["flux"] = block["flux"] / stretch.exposure_s
            summed["flux"] = np.where(block["locked"], drawn["flux"], np.nan)
        tally.add(frames, summed)
        if self._night is not None:
            self._night.add(block, drawn)
        drawn |= {
            name: masked[name] for name in ("residual_um", "group_delay_um") if name in masked
        }
        self.course.add(block, drawn)
        open_loop_um, steps = self._steps.remove(block)
        if stretch.mode not in self._spectra:
            self._spectra[stretch.mode] = self._new_spectra(block.frame_period), stretch
        readings = block.get("sensor_readings")
        self._spectra[stretch.mode][0].add(frames, masked["residual_um"], open_loop_um, readings)
        tally.fringe_jumps += self._note_jumps(block, steps, tracked)

    def _new_spectra(self, period_s: float) -> Spectra:
        channels, telescopes = self.contents.sensor_channels, len(self.contents.telescope_names)
        sensors = CrossSpectra(channels, telescopes, period_s) if channels else None
        return Spectra(len(self.baselines), period_s, sensors)

    def _locks(self, block: Telemetry, tracked: NDArray[np.bool_]) -> Columns:
        """A telescope, or its baseline, is judged only while it is in use."""
        locked, state = block["locked"], block["state"][:, None]
        in_use = block["in_use"] if "in_use" in block else np.ones_like(locked)
        first, second = pairs(locked.shape[1])
        judged = in_use[:, first] & in_use[:, second] & self.contents.measured
        tracking = state == TRACKING
        has_locked = self._has_locked | np.logical_or.accumulate(tracking)
        self._has_locked = bool(has_locked[-1, 0])
        return {
            "in_use": in_use,
            "tracking": tracking,
            "kept": np.where(has_locked & (state != IDLE), tracking, np.nan),
            "tracked": np.where(judged, tracked, np.nan),
            "locked": np.where(in_use, locked, np.nan),
            "any_locked": np.where(in_use, locked.any(axis=1, keepdims=True), np.nan),
        }

    def _note_jumps(self, block: Telemetry, steps: Array, tracked: NDArray[np.bool_]) -> int:
        if "fringe_jump" in block:
            jumped = across(block["fringe_jump"]) != 0
        else:  # An OPDC table does not say, but its prediction steps.
            jumped = (steps != 0) & tracked & np.vstack([self._was_tracked, tracked[:-1]])
            self._was_tracked = tracked[-1:]
        rows = np.flatnonzero(jumped.any(axis=1))
        self.jump_frames.append(block["frame"][rows])
        self.jump_baselines.append(jumped[rows])
        if self.close_up is None and len(rows):
            lasted = block["wrong_fringe_frames"][rows[0]] if "fringe_jump" in block else 50
            near = np.abs(block["frame"] - block["frame"][rows[0]]) <= max(
                2.5 * lasted, _CLOSE_UP_FRAMES
            )
            self.close_up = block.select(near)
        return len(rows)
