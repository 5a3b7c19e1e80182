"""The replay camera as a backend. It moves nothing."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

import ftcore
from ftcore import Calibration, InputError, Recording
from ftcore.realtime import Backend, Port
from ftcore_replay.ports import Reel, read_frame, write_command
from ftcore_replay.sensors import RecordedSensors
from ftcore_replay.settings import ReplaySettings

_MAX_BYTES = 2**30
_DELAY_LINE_RANGE_UM = 1e4


class ReplayCamera(Backend):
    """The frames are loaded beforehand, since the loop cannot wait for a disk."""

    def __init__(self, settings: ReplaySettings) -> None:
        if settings.path is None:
            raise InputError("replay.path must be set, to a recording's file or folder")
        recording = ftcore.read_telemetry(settings.path, settings.run, settings.stretch)
        if recording.calibration is None or "pixels_adu" not in recording:
            raise InputError(f"{settings.path} has no pixels. Record with record.pixels=true.")
        self.calibration = _with_background(recording.calibration, recording.background_e)
        self.lockstep = settings.lockstep
        sensors = recording.sensor_channels
        frame_bytes = self.calibration.dark_adu.nbytes + 8 * len(sensors)
        start, stop = _rows_to_play(recording, settings, frame_bytes)
        before = max(start - 1, 0)
        columns = ["silent", "pixels_adu", "volts", "delay_line_um"]
        rows = recording.select(slice(before, stop), columns + ["sensor_readings"] * bool(sensors))
        played = ~rows["silent"]
        played[: start - before] = False
        if not played.any():
            raise InputError(f"the camera was silent throughout this part of {settings.path}")
        # A frame is exposed under the command that was made from the one before it.
        volts = np.vstack([np.full(self.calibration.telescopes, np.nan), rows["volts"][:-1]])
        if farthest_um := float(np.nan_to_num(np.abs(rows["delay_line_um"])).max()):
            self.delay_line_range_um = max(_DELAY_LINE_RANGE_UM, farthest_um)
        numbers = rows["frame"][played]
        self._reel = Reel(
            lockstep=settings.lockstep,
            repeat=settings.repeat,
            period_ns=round(self.calibration.frame_period * 1e9),
            numbers=numbers - numbers[0],
            pixels_adu=rows["pixels_adu"][played].reshape(len(numbers), -1),
            feedback=np.hstack([volts, rows["delay_line_um"]])[played],
            readings=rows["sensor_readings"][played] if sensors else np.zeros((0, 0)),
        )
        if sensors:
            self.sensor_source = RecordedSensors(sensors, self._reel)
        self._ports = Port(read_frame.address, self._reel.address), Port(write_command.address)

    def open(self) -> tuple[Port, Port]:
        self._reel.start_ns = self._reel.played = self._reel.sensed = 0
        return self._ports


def _with_background(
    calibration: Calibration, background_e: NDArray[np.float64] | None
) -> Calibration:
    """The sky becomes part of the dark, and its mean photon noise part of the read noise."""
    if background_e is None or not background_e.any():
        return calibration
    sky_e = max(float(background_e[~calibration.bad_pixels].mean()), 0.0)
    return dataclasses.replace(
        calibration,
        dark_adu=calibration.dark_adu + background_e * calibration.adu_per_electron,
        read_noise=(calibration.read_noise**2 + calibration.excess_noise * sky_e) ** 0.5,
    )


def _rows_to_play(
    recording: Recording, settings: ReplaySettings, frame_bytes: int
) -> tuple[int, int]:
    time_s, period_s = recording["time_s"], recording.frame_period
    if not recording.frames or settings.start_s > time_s[-1]:
        raise InputError(f"{settings.path} has no frames from {settings.start_s:g} s on")
    if (np.diff(time_s) <= 0).any():
        raise InputError(f"{settings.path} is damaged: its frames do not rise")
    start = int(np.searchsorted(time_s, settings.start_s))
    stop = int(np.searchsorted(time_s, time_s[start] + (settings.duration_s or np.inf)))
    if (stop - start) * frame_bytes > _MAX_BYTES:
        raise InputError(
            f"{settings.path} is over the limit of 1 GiB of pixels. "
            f"Set replay.duration_s to {int(_MAX_BYTES // frame_bytes * period_s)} or less."
        )
    return start, stop
