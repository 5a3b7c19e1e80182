"""Move the actuators, the shutters and the lamp, and take frames. Leave it all as it was found."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import MAX_TAPS
from ftcore.errors import BackendError, FtcoreError
from ftcore.realtime.abi import Backend
from ftcore.realtime.devices.driver import Driver
from ftcore.realtime.devices.knowledge import Knowledge
from ftcore.realtime.devices.specs import Switch
from ftcore.realtime.devices.words import words_for

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_WAIT_S = 0.02
_SILENCE_S = 5.0
_UNLIMITED_REACH_UM = 20.0  # Enough for any scan, where a calibration gives no stroke.


class MeasurementError(FtcoreError):
    """The bench works, but what it shows cannot be made into a calibration."""


class StoppedError(FtcoreError):
    """The user asked to stop."""


class Take(NamedTuple):
    pixels: Array  # (frames, channels, outputs) ADU
    volts: Array  # (frames, telescopes) in force for each frame
    follows: Mask  # (frames,) No frame was missed just before this one.


class Bench:
    """Every command passes through `_send`, which holds it within `max_volts` and `step_volts`."""

    def __init__(
        self, backend: Backend, known: Knowledge, slew_um: float, should_stop: Callable[[], bool]
    ) -> None:
        assert known.shape is not None
        self.telescopes = known.telescopes
        self.frames = self.missed_frames = 0
        self.max_volts = np.full(self.telescopes, known.spec.max_volts if known.spec else np.inf)
        self._safe_step_volts = known.spec.max_step_volts if known.spec else np.inf
        # Halved, because a late command and the next can land in one frame.
        self.step_volts = np.full(self.telescopes, self._safe_step_volts / 2)
        self._backend, self._should_stop = backend, should_stop
        self._period_s = known.facts["frame_period"]
        self._slew_um = slew_um
        self._stroke_um = known.facts.get("stroke", np.inf if known.spec else _UNLIMITED_REACH_UM)
        self.driver = Driver(backend, known.telescopes, known.shape)
        self._found: dict[str, tuple[Switch, bool]] = {}
        if (um_per_volt := known.um_per_volt) is not None:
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

    def note_gains(self, um_per_volt: Array) -> None:
        """From now on, keep to the stroke and the slew limit in µm as well."""
        gain = np.abs(um_per_volt)
        self.max_volts = np.minimum(self.max_volts, self._stroke_um / gain)
        self.step_volts = np.minimum(self._safe_step_volts, self._slew_um / gain) / 2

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
        self.await_frame()
        numbers[0] = driver.number
        for row, command in enumerate(commands):
            self._send(command)
            self.await_frame()
            pixels[row], numbers[row + 1] = driver.pixels, driver.number
            sent[row], reported[row] = driver.volts, driver.feedback[: self.telescopes]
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
        is_first = not self.driver.has_read
        while not self._should_stop():
            if self.driver.read(_WAIT_S):
                if is_first:  # Start from wherever an earlier program left the actuators.
                    found = np.nan_to_num(self.driver.feedback[: self.telescopes])
                    self.driver.volts[:] = found.clip(-self.max_volts, self.max_volts)
                return
            if time.monotonic() > deadline:
                raise BackendError(f"the camera sent no frame for {_SILENCE_S:g} s")
        raise StoppedError("stopped before the end, so nothing was saved")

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
            for _ in range(self._steps_to(zero) + 1 if self.driver.has_read else 0):
                time.sleep(0 if self._backend.lockstep else self._period_s)
                self._send(zero)
        except BackendError as error:
            problems.append(f"the actuators could not be parked: {error}")
        for name, (switch, on) in reversed(self._found.items()):
            try:
                switch.set(on)
            except Exception as error:
                problems.append(f"{name} could not be put back: {words_for(error)}")
        return problems
