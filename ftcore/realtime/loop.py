"""The frame loop's state, and its columns of the telemetry. `frames.py` runs it."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Floats2, Ints1, Mailbox, Struct
from ftcore.compiled.ring import Ring
from ftcore.control.succession import Reign
from ftcore.realtime.abi import Backend, first_mode
from ftcore.realtime.camera.checks import Camera
from ftcore.realtime.camera.pace import rest_between_polls_ns
from ftcore.realtime.camera.pixels import Readout
from ftcore.realtime.camera.repeats import RawFrame
from ftcore.realtime.devices.python_backend import PythonBackend
from ftcore.realtime.devices.wrapper import layers
from ftcore.realtime.sensors.intake import Intake

HALT, PAUSE = range(2)  # in `Loop.stop`

_TELEMETRY_ROWS = 8192
_RECENT_BYTES, _RECENT_FRAMES = 2**19, (4, 256)  # Small enough to stay in the cache.
_SILENCE_S = 0.2


class Timing(Struct):
    """The loop's own columns of the telemetry."""

    time_ns: int  # on the tracker's clock
    utc_ns: int  # since 1970, when the frame was ready
    setup: int  # counts the changes of settings, star, mode and background
    mode: int  # an index into the camera's modes
    ready_ns: int
    latency_ns: int  # frame ready to command written
    step_ns: int  # pixels to command
    prepare_ns: int  # the rest of the step, after the command has left
    missed_frames: int  # since the start
    invalid_frames: int
    clipped_pixels: int  # in this frame
    camera_number: int
    camera_faults: int  # bits, for all that was wrong since the last row
    wrong_period_ns: int  # the camera's, as measured, or zero while it is right
    silent: bool  # This row stands in for frames that the camera never sent.
    extras: Floats1


class FrameLabel(Struct):
    frame: int
    valid: bool


class Loop(Struct):
    # Set from another thread
    stop: Ints1  # (2,)
    next_reign: Ints1  # (1,) its address
    utc_offset_ns: Ints1  # (1,) from the monotonic clock, or in lockstep from the tracker's
    write_failed: bool
    read_function: int
    read_context: int
    write_function: int
    write_context: int
    reign: int  # its address
    epoch_frame: int  # the last before the camera's mode changed
    epoch_ns: int  # its time, and however long the change took
    period_s: float
    period_ns: int
    silence_ns: int
    rest_ns: int
    paced: bool
    waits_for_gil: bool
    keeps_pixels: bool
    empty: bool  # Only read and write, to find the floor that the machine and the backend set.

    started: bool
    heard_ns: int  # how far the rows have counted the time
    idle_ns: int  # when the last row was done with
    other_threads_ns: int
    spoilt_frames: int  # in a row
    coasted_frames: int  # predicted through, since the camera last gave a frame to go by

    pixels: Floats2  # (channels, outputs)
    stamp: Ints1  # (2,) the camera's frame number, and when the frame was ready
    feedback: Floats1  # applied volts, delay-line positions, then the backend's extras

    camera: Camera
    readout: Readout
    intake: Intake
    timing: Timing
    no_pixels: RawFrame  # NaN, for the rows in which the camera is silent
    label: FrameLabel
    orders: Mailbox
    telemetry: Ring
    recent_frames: Ring

    def __init__(
        self, reign: Reign, backend: Backend, intake: Intake, empty: bool, keeps_pixels: bool
    ) -> None:
        """The caller keeps each reign alive until the next has taken over."""
        calibration, core = backend.calibration, reign.core
        extras = sum(backend.extras.values())
        timing = Timing(extras=np.full(extras, np.nan))
        raw, label = RawFrame(pixels_adu=np.nan * calibration.dark_adu), FrameLabel()
        reader = layers(backend)[-1]
        recent = int(np.clip(_RECENT_BYTES // raw.words.nbytes, *_RECENT_FRAMES))
        sensed = [core.sensor_report, intake.report] if len(intake.feeds) else []
        super().__init__(
            stop=np.zeros(2),
            next_reign=[reign.address],
            utc_offset_ns=[0],
            reign=reign.address,
            empty=empty,
            keeps_pixels=keeps_pixels,
            paced=not backend.lockstep,
            waits_for_gil=isinstance(reader, PythonBackend) and not backend.lockstep,
            pixels=np.zeros_like(calibration.dark_adu),
            stamp=np.zeros(2),
            feedback=np.zeros(2 * calibration.telescopes + extras),
            camera=_new_camera(calibration, backend.lockstep),
            readout=Readout(calibration),
            intake=intake,
            timing=timing,
            no_pixels=raw,
            label=label,
            orders=Mailbox(core.orders),
            telemetry=Ring(_TELEMETRY_ROWS, core.report, timing, *sensed, *[raw] * keeps_pixels),
            recent_frames=Ring(recent, raw, label),
        )
        self.enter_mode(calibration, first_mode(backend), 0, 0)

    def enter_mode(
        self, calibration: Calibration, mode: str | None, frame: int, time_ns: int
    ) -> None:
        """While no frame is being served. The clock has this time at this frame."""
        period_s, camera = calibration.frame_period, _new_camera(calibration, not self.paced)
        self.timing.mode = 0 if mode is None else list(calibration.modes).index(mode)
        self.epoch_frame, self.epoch_ns = frame, time_ns
        self.period_s, self.period_ns = period_s, round(period_s * 1e9)
        self.silence_ns = round(max(_SILENCE_S, 4 * period_s) * 1e9)
        self.rest_ns = rest_between_polls_ns(period_s)
        self.readout.words[:] = Readout(calibration).words
        camera.number = self.camera.number  # for a backend that gives none
        self.camera.words[:] = camera.words
        self.camera.pace.words[:] = camera.pace.words
        self.camera.repeats.words[:] = camera.repeats.words


def _new_camera(calibration: Calibration, lockstep: bool) -> Camera:
    period_s, bad_pixels = calibration.frame_period, calibration.bad_pixels
    return Camera(period_s, bad_pixels, calibration.telescopes, lockstep)
