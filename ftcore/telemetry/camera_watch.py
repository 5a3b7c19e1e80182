"""Events about the camera, from what the loop's checks leave in the telemetry."""

import math
from collections.abc import Iterator

import numpy as np

from ftcore import events
from ftcore.base.camera_faults import COUNTER_WRAPPED, WORDS, WRONG_RATE, rate_words
from ftcore.calibration import Calibration
from ftcore.calibration.star_image import star_image
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.noticing import Reminders, changes

_LASTING_SHARE = 0.05  # Clipping in fewer frames than this is no reason to change the gain.
_MAX_TELLING_SHARE = 0.8
_HEADROOM = 2.0  # for the star's colour, and for its flux to vary
_NEW_RATE_RTOL = 0.2


class CameraWatch:
    def __init__(self, calibration: Calibration) -> None:
        self._image = star_image(calibration)
        self._good_pixels = int((~calibration.bad_pixels).sum())
        self.set_period(calibration.frame_period)
        self._silent = False
        self._invalid_told = 0
        self._rate_told = (0, False)  # the wrong period in ns, and whether frames were refused

    def set_period(self, period_s: float) -> None:
        self._period_s, self._reminders = period_s, Reminders(period_s)

    def watch(self, block: Telemetry) -> Iterator[events.Event]:
        for row in changes(block["silent"], self._silent):
            self._silent = not self._silent
            frame = int(block["frame"][row])
            if self._silent:
                yield events.CameraSilent(frame, "the camera is sending no frames")
            else:
                yield events.CameraResumed(frame, "the camera is sending frames")
        if block["camera_faults"].any():
            yield from self._faults(block)
        yield from self._rate(block)
        frame = int(block["frame"][-1])
        count = int(block["invalid_frames"][-1]) - self._invalid_told
        if count and self._reminders.is_due(events.InvalidFrames, frame):
            self._invalid_told += count
            message = (
                f"pixels were saturated, blank, repeated or not finite in {count} of the frames"
            )
            yield events.InvalidFrames(frame, message, count)

    def saturation(self, recent: Telemetry) -> Iterator[events.Event]:
        """Judge by some tenths of a second, so that one spoilt frame changes nobody's gain."""
        frame, clipped = int(recent["frame"][-1]), recent["clipped_pixels"]
        lasting = np.count_nonzero(clipped) > max(_LASTING_SHARE * recent.frames, 1)
        if not (lasting and self._reminders.is_due(events.PixelsSaturated, frame)):
            return
        share = float(clipped[clipped > 0].mean()) / self._good_pixels
        message = f"the star saturates {max(share, 0.01):.0%} of the pixels"
        message += ": turn the camera's gain down"
        excess = None
        if level := self._level(share, locked=recent["locked"].mean() > 0.5):
            excess = float(f"{_HEADROOM / level:.2g}")
            message += f" by a factor of about {excess:g}"
        yield events.PixelsSaturated(frame, message, share, excess)

    def _level(self, share: float, locked: bool) -> float:
        """Of the fringes' peak, the level that this share of the pixels is over. 0 if unknown."""
        if share >= _MAX_TELLING_SHARE:
            return 0.0
        if (image := self._image) is None:
            return math.cos(math.pi * share / 2) ** 2  # For a fringe 1 + cos φ, at any phase.
        seen = image.phased if locked else image.plain
        return float(np.quantile(seen, 1 - share) / image.phased.max())

    def _faults(self, block: Telemetry) -> Iterator[events.Event]:
        faults = block["camera_faults"]
        self._invalid_told += int(((faults & WRONG_RATE > 0) & ~block["silent"]).sum())
        for bit in (*WORDS, COUNTER_WRAPPED):
            row = int(np.argmax(faults & bit))
            frame, number = int(block["frame"][row]), int(block["camera_number"][row])
            if not (faults[row] & bit and self._reminders.is_due(bit, frame)):
                continue
            if bit == COUNTER_WRAPPED:
                message = f"the camera's frame number wrapped round to {number}, which is harmless"
                yield events.CounterWrapped(frame, message)
            else:
                fault, words = WORDS[bit]
                yield events.CameraFault(frame, words.format(number=number), fault)

    def _rate(self, block: Telemetry) -> Iterator[events.Event]:
        frame, period_ns = int(block["frame"][-1]), int(block["wrong_period_ns"][-1])
        refused = bool(block["camera_faults"][-1] & WRONG_RATE)
        told_ns, told_refused = self._rate_told
        if not period_ns:
            if told_ns:
                self._rate_told = (0, False)
                yield events.CameraResumed(frame, "the camera's frame rate is right again")
            return
        is_new = refused != told_refused or abs(period_ns - told_ns) > _NEW_RATE_RTOL * told_ns
        if self._reminders.is_due(WRONG_RATE, frame) or is_new:
            self._rate_told = (period_ns, refused)
            message = rate_words(period_ns / 1e9, self._period_s)
            if refused:
                message += "; the loop holds until they agree"
            else:
                message += "; the loop goes on, and keeps time by the clock"
            yield events.CameraFault(frame, message, "wrong_rate")
