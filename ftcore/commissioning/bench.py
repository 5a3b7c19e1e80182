"""Work the actuators, shutters, lamp and camera, and take frames. Leave all as it was found."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import BackendError, FtcoreError, words_for
from ftcore.base.scheduling import RealtimeSettings, Scheduling, borrowed_scheduling
from ftcore.calibration.knowledge import Knowledge
from ftcore.calibration.limits import MAX_TAPS
from ftcore.realtime.abi import Backend, Switch
from ftcore.realtime.camera.pace import rest_between_polls_ns
from ftcore.realtime.devices.driver import Driver

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_WAIT_S = 0.02
_SILENCE_S = 5.0
_LINES_SETTLING_S = 1.0
_ROUNDING = 1e-6  # A limit may come back in single precision.
_UNLIMITED_REACH_UM = 20.0  # Enough for any scan, where a calibration gives no stroke.


class MeasurementError(FtcoreError):
    """The bench works, but what it shows cannot be made into a calibration."""


class StoppedError(FtcoreError):
    """The user asked to stop."""


class Take(NamedTuple):
    pixels: Array  # (frames, channels, outputs) ADU
    volts: Array  # (frames, telescopes) in force for each frame
    follows: Mask  # (frames,) No frame was missed just before this one.


def _backend_limits(known: Knowledge, slew_um: float) -> tuple[Array, Array]:
    """Each actuator's range and largest step in volts, which no file or measurement widens."""
    ones = np.ones(known.telescopes)
    if known.spec:
        return known.spec.max_volts * ones, known.spec.max_step_volts * ones
    gain, volts = known.trusted_um_per_volt, known.trusted_volts
    assert gain is not None
    return np.where(np.isfinite(volts), volts, _UNLIMITED_REACH_UM / gain), slew_um / gain


class Bench:
    """Every command passes through `_send`, which holds it within `max_volts` and `step_volts`."""

    def __init__(
        self,
        backend: Backend,
        known: Knowledge,
        slew_um: float,
        should_stop: Callable[[], bool],
        *,
        keep_delay_lines: bool = False,
        realtime: RealtimeSettings | None = None,
    ) -> None:
        assert known.shape is not None
        self.telescopes = known.telescopes
        self.frames = self.missed_frames = 0
        self.silent_delay_lines = False
        """They report no position, so they are sent to zero, as the tracker will send them."""
        self._taking_s = 0.0
        self.scheduling = Scheduling()
        """What it was given while it took frames."""
        self._realtime = RealtimeSettings() if realtime is None or backend.lockstep else realtime
        self._safe_volts, self._safe_step_volts = _backend_limits(known, slew_um)
        self.max_volts = self._safe_volts.copy()
        # Halved, because a late command and the next can land in one frame.
        self.step_volts = self._safe_step_volts / 2
        self._backend, self._should_stop = backend, should_stop
        self._period_s = known.facts["frame_period"]
        self._slew_um, self._keep_delay_lines = slew_um, keep_delay_lines
        self._stroke_um = known.facts.get("stroke", np.inf if known.spec else _UNLIMITED_REACH_UM)
        self.driver = Driver(backend, known.telescopes, known.shape)
        self._has_start = False
        self._found: dict[str, tuple[Switch, bool]] = {}
        self._found_mode = backend.mode
        self._mode = backend.mode  # None after a change that failed
        if (um_per_volt := known.any_um_per_volt) is not None:
            self.note_gains(um_per_volt)
            if known.spec:  # The old gains may be why this is being run.
                self.max_volts[:] = known.spec.max_volts

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with self.driver:
            try:
                yield
            except BaseException as error:
                if problems := self._tidy():
                    raise BackendError("; ".join([words_for(error), *problems])) from error
                raise
            if problems := self._tidy():
                raise BackendError("; ".join(problems))

    @property
    def seen_period_s(self) -> float | None:
        """By the clock, over all the takes. None if the frames are made on demand."""
        frames = self.frames + self.missed_frames
        return None if self._backend.lockstep or not frames else self._taking_s / frames

    def note_gains(self, um_per_volt: Array) -> None:
        """From now on, keep to the stroke and the slew limit in µm as well."""
        gain = np.abs(um_per_volt)
        self.max_volts = np.minimum(self.max_volts, self._stroke_um / gain)
        self.step_volts = np.minimum(self._safe_step_volts, self._slew_um / gain) / 2

    def enter_mode(self, known: Knowledge) -> None:
        """Put the camera in the mode that this knowledge is of."""
        period_s = known.facts["frame_period"]
        if known.mode is not None and known.mode != self._mode:
            # If it fails, the actuators are parked at the slower of the two rates.
            self._mode, self._period_s = None, max(self._period_s, period_s)
            try:
                self._backend.set_mode(known.mode)
            except Exception as error:
                raise BackendError(
                    f"the camera did not enter mode {known.mode!r}: {words_for(error)}"
                ) from error
            self._mode = known.mode
        self._period_s = period_s

    def await_delay_lines(self) -> None:
        """Silent ones may have been left elsewhere, and lag on their way to zero."""
        self.await_frame()
        if self.silent_delay_lines:
            for _ in range(math.ceil(_LINES_SETTLING_S / self._period_s / MAX_TAPS)):
                self.move_to(np.zeros(self.telescopes))

    def light(self, beams: Collection[int]) -> None:
        """Let the lamp through these beams alone. With none, it is dark."""
        for beam, shutter in enumerate(self._backend.shutters):
            self._switch(f"shutter {beam + 1}", shutter, beam in beams)
        if self._backend.lamp is not None:
            self._switch("the lamp", self._backend.lamp, bool(beams))
        self.move_to(np.zeros(self.telescopes))

    def move_to(self, volts: Array) -> None:
        """Go there, and let the frames from before pass."""
        self.await_frame()
        self.play(np.tile(volts, (self._steps_to(volts) + MAX_TAPS, 1)))

    def hold(self, frames: int) -> Take:
        return self.play(np.tile(self.driver.volts, (frames, 1)))

    def play(self, commands: Array) -> Take:
        """Send each of (frames, telescopes) volts in answer to a frame, and take the next."""
        driver, frames = self.driver, len(commands)
        pixels, reported = np.empty((frames, *driver.pixels.shape)), np.empty(commands.shape)
        sent, numbers = np.empty(commands.shape), np.empty(frames + 1, np.int64)
        with borrowed_scheduling(self._realtime) as self.scheduling:
            self.await_frame()
            numbers[0], started_s = driver.number, time.monotonic()
            for row, command in enumerate(commands):
                self._send(command)
                self.await_frame()
                pixels[row], numbers[row + 1] = driver.pixels, driver.number
                sent[row], reported[row] = driver.volts, driver.feedback[: self.telescopes]
            self._taking_s += time.monotonic() - started_s
        gaps = np.diff(numbers) - 1
        self.frames += frames
        self.missed_frames += int(gaps.clip(min=0).sum())
        return Take(pixels, np.where(np.isfinite(reported), reported, sent), gaps == 0)

    def _steps_to(self, volts: Array) -> int:
        steps = np.nan_to_num(np.abs(volts - self.driver.volts) / self.step_volts)
        return math.ceil(float(steps.max()))

    def _send(self, wanted: Array) -> None:
        volts = self.driver.volts
        wanted = np.minimum(np.maximum(wanted, -self.max_volts), self.max_volts)
        stepped = np.minimum(np.maximum(wanted, volts - self.step_volts), volts + self.step_volts)
        np.copyto(volts, stepped, where=np.isfinite(stepped))
        self.driver.write()

    def await_frame(self) -> None:
        deadline = time.monotonic() + _SILENCE_S
        while not self._should_stop():
            if self.driver.read(_WAIT_S):
                if not self._has_start:
                    self._take_over()
                return
            if time.monotonic() > deadline:
                raise BackendError(f"the camera sent no frame for {_SILENCE_S:g} s")
            time.sleep(rest_between_polls_ns(self._period_s) / 1e9)  # The backend may never wait.
        raise StoppedError("stopped before the end, so nothing was saved")

    def _take_over(self) -> None:
        """Start from wherever an earlier program left the actuators, or refuse to write at all."""
        volts, position_um = self.driver.feedback[: 2 * self.telescopes].reshape(2, -1)
        volts = np.where(np.isnan(volts), 0, volts)
        for beam, (found, most) in enumerate(zip(volts, self._safe_volts, strict=True), start=1):
            if abs(found) > most * (1 + _ROUNDING):
                raise BackendError(
                    f"actuator {beam} reports {found:g} V in force, outside its range of "
                    f"±{most:g} V, so no command was sent"
                )
        range_um = self._backend.delay_line_range_um
        unknown = np.flatnonzero(~(np.abs(position_um) <= range_um))
        self.silent_delay_lines = bool(range_um and np.isnan(position_um).all())
        if self._keep_delay_lines and range_um and len(unknown) and not self.silent_delay_lines:
            raise BackendError(
                f"delay line {unknown[0] + 1} reports no position within its range, and any "
                "command could move it, so none was sent"
            )
        self.driver.volts[:] = volts.clip(-self._safe_volts, self._safe_volts)
        self._has_start = True

    def _switch(self, name: str, switch: Switch, on: bool) -> None:
        try:
            if name not in self._found:
                self._found[name] = switch, bool(switch.get())
            switch.set(on)
        except Exception as error:
            raise BackendError(f"{name} failed: {words_for(error)}") from error

    def _tidy(self) -> list[str]:
        """Try everything, whatever fails, and without waiting for the camera."""
        problems, zero = [], np.zeros(self.telescopes)
        try:
            for _ in range(self._steps_to(zero) + 1 if self._has_start else 0):
                time.sleep(0 if self._backend.lockstep else self._period_s)
                self._send(zero)
        except BackendError as error:
            problems.append(f"the actuators could not be parked: {error}")
        for name, (switch, on) in reversed(self._found.items()):
            try:
                switch.set(on)
            except Exception as error:
                problems.append(f"{name} could not be put back: {words_for(error)}")
        if self._found_mode is not None and self._mode != self._found_mode:
            try:
                self._backend.set_mode(self._found_mode)
            except Exception as error:
                problems.append(
                    f"the camera could not be put back in mode {self._found_mode!r}: "
                    f"{words_for(error)}"
                )
        return problems
