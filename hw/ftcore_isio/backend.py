"""The backend `isio`: another program's camera and mirrors, on its streams."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ftcore import Calibration, InputError
from ftcore.realtime import ActuatorSpec, Backend, ImageSpec, Port
from ftcore_isio.ports import Bench, Outlets, read_frame, write_command
from ftcore_isio.reader import Reader
from ftcore_isio.settings import IsioSettings
from ftcore_isio.streams.batch import Batch
from ftcore_isio.streams.following import Follower
from ftcore_isio.streams.layouts import UnfinishedError
from ftcore_isio.streams.stream import SliceRule, Stream
from ftcore_isio.streams.view import Link, View

Prepare = Callable[[Stream], View]

_FLOAT32_ROUNDING = 1 + 1e-6
_EXACT_PERIOD = "if you know the exact one, set isio.frame_period_s"
_RATE_S, _RATE_FRAMES = 1.0, 50  # the least over which a rate is measured
_PATIENCE_S, _TIMING_S = 0.5, 3.0
_DELAY_LINE_SLACK = 40  # frames' worth, which they may make up after missed frames

log = logging.getLogger("ftcore")


class StreamBackend(Backend):
    def __init__(self, settings: IsioSettings) -> None:
        if not (settings.frames or settings.mirrors):
            raise InputError(
                "name the streams in isio.frames and isio.mirrors; `ftcore isio list` shows them"
            )
        if settings.delay_lines and not settings.delay_line_range_um:
            raise InputError("isio.delay_lines needs isio.delay_line_range_um")
        if settings.max_step_volts and settings.max_volts is None:
            raise InputError("isio.max_step_volts needs isio.max_volts")
        self.settings = settings
        self.delay_line_range_um = settings.delay_line_range_um * bool(settings.delay_lines)
        self.delay_line_speed_um_per_s = settings.delay_line_speed_um_per_s
        self._filed: Calibration | None = None
        self._functions = read_frame.address, write_command.address  # Compiled before `open`.
        self._started_s, self._told = time.monotonic(), ""
        self._first_count: tuple[float, int] | None = None
        self._is_timing = False
        self._follower: Follower | None = None

    def take_calibration_file(self, calibration: Calibration) -> None:
        self._filed = calibration

    def discover(self) -> bool:
        if self.settings.mirrors and math.isinf(self._mirror_limit()):
            raise InputError("give isio.max_volts, the largest command that is safe for a mirror")
        try:
            with contextlib.ExitStack() as opened:
                self._describe(opened)
        except UnfinishedError as error:
            waited_s = time.monotonic() - self._started_s
            if waited_s >= self.settings.wait_s + _TIMING_S * (self._first_count is not None):
                raise InputError(f"{error}; `ftcore isio list` shows the streams") from None
            if waited_s > _PATIENCE_S and str(error) != self._told and not self._is_timing:
                self._told = str(error)
                log.warning("waiting: %s", error)
            return False
        return True

    def open(self) -> tuple[Port, Port]:
        settings = self.settings
        self._follower = follower = Follower()
        try:
            frames = [
                self._follow(name, self._camera, settings.newest_slice) for name in settings.frames
            ]
            limits = self._mirror_limit(), settings.max_step_volts or math.inf
            mirrors = self._outlets(settings.mirrors, self._mirror, settings.zero_volts, *limits)
            limits = self.delay_line_range_um, math.inf
            lines = self._outlets(self._line_names(), self._lines, 0.0, *limits)
            woken = [
                follower.follow(settings.path(name), partial(Stream.for_waking, number=number))
                for name, number in self._semaphores()
            ]
            written = [*mirrors.links, *lines.links, *_addresses(woken)]
            pixels = self._elements(settings.frames)
            self._bench = Bench(
                pixels=pixels,
                reader=Reader(frames, pixels, self._period_s),
                mirrors=mirrors,
                delay_lines=lines,
                line_speed_um_per_ns=(self.delay_line_speed_um_per_s or 0) / 1e9,
                longest_gap_ns=round(_DELAY_LINE_SLACK * self._period_s * 1e9),
                written=written,
                batch=Batch(len(written), self._elements([*settings.mirrors, *self._line_names()])),
            )
        except BaseException:
            self.close()
            raise
        follower.start()
        camera, actuators = (Port(one, self._bench.address) for one in self._functions)
        return camera if frames else Port(0), actuators if settings.mirrors else Port(0)

    def close(self) -> None:
        if self._follower is not None:
            self._follower.close()
        self._follower = None

    def _describe(self, opened: contextlib.ExitStack) -> None:
        settings = self.settings

        def streams(names: Sequence[str], is_camera: bool = False) -> list[Stream]:
            rule = settings.newest_slice if is_camera else None
            return [opened.enter_context(Stream(settings.path(name), rule)) for name in names]

        frames, mirrors = streams(settings.frames, is_camera=True), streams(settings.mirrors)
        lines = streams(self._line_names())
        self._shapes = {stream.name: stream.shape for stream in (*frames, *mirrors, *lines)}
        self._telescopes = self._count_telescopes(mirrors)
        if mirrors and settings.max_volts is not None:
            step_volts = settings.max_step_volts or 2 * settings.max_volts
            self.actuator_spec = ActuatorSpec(
                self._telescopes, settings.max_volts, step_volts, inverted=settings.inverted
            )
        elif mirrors and self._filed is not None:
            self.calibration = self._filed
        for stream in mirrors:
            self._mirror(stream)
        for stream in lines:
            self._lines(stream)
        for name, number in self._semaphores():
            streams([name])[0].for_waking(number)
        self._period_s = settings.frame_period_s or self._find_period_s(frames)
        if frames:
            images = [image for stream in frames for image in _images_in(stream.shape)]
            self.image_spec = ImageSpec(self._telescopes, images, self._period_s)

    def _count_telescopes(self, mirrors: list[Stream]) -> int:
        counts = {
            "isio.mirrors": mirrors[0].elements if len(mirrors) == 1 else len(mirrors),
            "isio.telescopes": self.settings.telescopes,
            "the calibration": self._filed and self._filed.telescopes,
        }
        known = {source: count for source, count in counts.items() if count}
        if not known:
            raise InputError("with no mirrors and no calibration, give isio.telescopes")
        if len(set(known.values())) > 1:
            said = ", ".join(f"{count} by {source}" for source, count in known.items())
            raise InputError(f"the telescopes do not agree in number: {said}")
        return next(iter(known.values()))

    def _find_period_s(self, frames: list[Stream]) -> float:
        if self._filed is not None:
            return self._filed.frame_period
        if not frames:  # Nothing is timed by it but the delay lines' largest step.
            return 0.01
        time_s, count = time.monotonic(), frames[0].count()
        if self._first_count is None or count <= self._first_count[1]:
            self._first_count = time_s, count
        span_s, made = time_s - self._first_count[0], count - self._first_count[1]
        self._is_timing = made > 0
        if span_s < _RATE_S or made < _RATE_FRAMES:
            raise UnfinishedError(f"the rate of {frames[0].path} is not known until frames come")
        period_s = float(f"{span_s / made:.2g}")
        log.info("measured a frame period of about %g s; %s", period_s, _EXACT_PERIOD)
        return period_s

    def _semaphores(self) -> list[tuple[str, int]]:
        parts = (text.rpartition(":") for text in self.settings.wake)
        return [(name, int(number)) for name, _, number in parts]

    def _line_names(self) -> list[str]:
        return [self.settings.delay_lines] if self.settings.delay_lines else []

    def _mirror_limit(self) -> float:
        if self.settings.max_volts is None and self._filed is not None and self._filed.stroke:
            gains = np.abs(self._filed.actuator_response.sum(axis=1))
            return float(self._filed.stroke / gains.min())
        return self.settings.max_volts or math.inf

    def _outlets(
        self, names: Sequence[str], prepare: Prepare, zero: float, limit: float, step: float
    ) -> Outlets:
        return Outlets(
            self._telescopes,
            links=_addresses([self._follow(name, prepare) for name in names]),
            zero=zero,
            limit=limit,
            step=step,
            in_force=np.full(self._telescopes, np.nan),
        )

    def _mirror(self, stream: Stream) -> View:
        dtype, zero, limit = stream.header.dtype, self.settings.zero_volts, self._mirror_limit()
        if len(self.settings.mirrors) == 1:
            self._check_elements(stream)
        if dtype.kind != "f":
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
            if not low <= zero - limit <= zero + limit <= high:
                raise InputError(
                    f"the stream {stream.path} holds whole numbers from {low} to {high}, but "
                    f"commands reach {zero:g} ± {limit:g}. See isio.max_volts and isio.zero_volts."
                )
            if any(value % 1 for value in (zero, limit, self.settings.max_step_volts or 0)):
                raise InputError(  # Rounding would pass the limit, or stop a ramp.
                    f"the stream {stream.path} holds whole numbers, so give whole numbers for "
                    "isio.max_volts, and for any isio.max_step_volts or isio.zero_volts"
                )
        return stream.for_writing()

    def _lines(self, stream: Stream) -> View:
        self._check_elements(stream)
        header, range_um = stream.header, self.delay_line_range_um
        if header.dtype.kind != "f":
            raise InputError(f"the stream {stream.path} is {header}, but µm need floats")
        held = os.pread(stream.descriptor, header.pixel_bytes, header.layout.pixels_at)
        for held_um in np.frombuffer(held, header.dtype, len(held) // header.dtype.itemsize):
            if abs(held_um) > range_um * _FLOAT32_ROUNDING:  # The first command would be a leap.
                raise InputError(
                    f"the stream {stream.path} has a delay line at {held_um:g} µm, beyond "
                    f"isio.delay_line_range_um = {range_um:g}"
                )
        return stream.for_writing()

    def _check_elements(self, stream: Stream) -> None:
        if stream.elements != self._telescopes:
            raise InputError(
                f"the stream {stream.path} is {stream.header}, "
                f"but needs an element for each of {self._telescopes} telescopes"
            )

    def _camera(self, stream: Stream) -> View:
        return stream.for_reading(self.settings.semaphore)

    def _follow(self, name: str, prepare: Prepare, newest_slice: SliceRule | None = None) -> Link:
        """The buffers are made for the shape that the stream had at first."""

        def if_unchanged(stream: Stream) -> View:
            if stream.shape != self._shapes[name]:
                was = " × ".join(map(str, self._shapes[name][::-1]))
                raise InputError(f"the stream {stream.path} is now {stream.header}, and not {was}")
            return prepare(stream)

        assert self._follower is not None
        return self._follower.follow(self.settings.path(name), if_unchanged, newest_slice)

    def _elements(self, names: Sequence[str]) -> int:
        return sum(math.prod(self._shapes[name]) for name in names)


def _images_in(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """A third axis that is no circular buffer is a stack of images."""
    images, rows, columns = (1, 1, *shape)[-3:]
    return [(rows, columns)] * images


def _addresses(links: Sequence[Link]) -> np.ndarray:
    return np.array([link.address for link in links], np.int64)
