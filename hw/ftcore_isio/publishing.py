"""Any backend on streams of our own, for other programs to view and to control."""

import asyncio
import contextlib
import logging
import math
import threading
from typing import Any

import numpy as np

from ftcore import BackendError, InputError, Settings
from ftcore.compiled import Floats1, Ints1, Struct, entry, kernel, load_acquire, struct_at
from ftcore.nodes import request_scheduling
from ftcore.realtime import OK, TIMED_OUT, Backend, Rig, now_ns, read_rig, sleep_ns, write_rig
from ftcore_isio.settings import IsioSettings
from ftcore_isio.streams.layouts import LAYOUTS, Header
from ftcore_isio.streams.stream import OwnStream
from ftcore_isio.streams.view import (
    View,
    await_post,
    count_of,
    drain,
    first_elements,
    read_header,
    view_at,
    write_frame,
)

_FLOAT32, _FLOAT64 = 9, 10
_ANSWER_SHARE_OF_PERIOD = 0.8
_NAP_NS = 20_000
_LOOK_S = 0.05

log = logging.getLogger("ftcore")


class Outlet(Struct):
    """A stream that commands come on, for some of a rig's outputs."""

    stream: View
    for_writing: View
    first_output: int
    zero: float
    count: int  # of the command that was last taken
    values: Floats1


class Publication(Struct):
    stop: Ints1  # (1,) set from another thread
    answered_frames: int
    refused_commands: int
    rig: Rig
    frames: Ints1  # the addresses of their views
    mirrors: int  # how many of the outlets are for mirrors; they come first
    outlets: Ints1


class Publisher:
    """Making it compiles, and touches no hardware. `run` parks the actuators however it ends."""

    def __init__(self, backend: Backend, settings: Settings) -> None:
        if backend.lockstep:
            raise InputError(
                "a backend in lockstep has no pace of its own, so it cannot be published"
            )
        self._backend, self._realtime = backend, settings.realtime
        self._isio = isio = settings.section("isio", IsioSettings)
        self._frames = _frame_shapes(backend, isio)
        self._outlets = _outlet_shapes(backend, isio)
        self._publication = Publication(
            stop=[1],
            rig=Rig(backend, settings.control),
            frames=np.zeros(len(self._frames)),
            mirrors=len(self._outlets) - bool(isio.delay_lines),
            outlets=np.zeros(len(self._outlets)),
        )
        _relay(self._publication)
        self._failure: str | None = None

    @property
    def figures(self) -> dict[str, Any]:
        publication = self._publication
        return {
            "frames": publication.rig.frames,
            "answered_frames": publication.answered_frames,
            "refused_commands": publication.refused_commands,
        }

    async def run(self) -> None:
        """Raises `BackendError` if the hardware fails."""
        thread = threading.Thread(target=self._drive, name="ftcore-isio-publish", daemon=True)
        with contextlib.ExitStack() as streams:
            self._make_streams(streams)
            self._publication.stop[0] = 0
            thread.start()
            try:
                while thread.is_alive():  # noqa: ASYNC110 (a thread has nothing to await)
                    await asyncio.sleep(_LOOK_S)
            finally:
                self._publication.stop[0] = 1
                thread.join()
        if self._failure is not None:
            raise BackendError(self._failure)

    def _make_streams(self, streams: contextlib.ExitStack) -> None:
        def make(name: str, shape: tuple[int, ...], datatype: int) -> OwnStream:
            header = Header(LAYOUTS[self._isio.layout], shape, datatype)
            return streams.enter_context(OwnStream(self._isio.path(name), header))

        publication, first_output, self._kept = self._publication, 0, []
        for index, (name, shape) in enumerate(self._frames.items()):
            publication.frames[index] = make(name, shape, _FLOAT32).for_writing().address
        for index, (name, shape) in enumerate(self._outlets.items()):
            stream = make(name, shape, _FLOAT64)
            views = {"stream": stream.for_reading(), "for_writing": stream.for_writing()}
            zero = self._isio.zero_volts * (index < publication.mirrors)
            self._kept.append(Outlet(shape[1], first_output=first_output, zero=zero, **views))
            publication.outlets[index] = self._kept[-1].address
            first_output += shape[1]

    def _drive(self) -> None:
        def relay() -> int:
            scheduling = request_scheduling(self._realtime)
            log.info(
                "publishing in %s: frames on %s; commands from %s; scheduling: %s",
                self._isio.folder,
                ", ".join(self._frames),
                ", ".join(self._outlets),
                scheduling,
            )
            return _relay(self._publication)

        self._failure = self._publication.rig.drive(self._backend, relay)


def _frame_shapes(backend: Backend, isio: IsioSettings) -> dict[str, tuple[int, ...]]:
    channels, outputs = backend.calibration.dark_adu.shape
    image = backend.image_shape if np.prod(backend.image_shape or 0) == outputs else None
    names = isio.frames or ["ftcore_frame"]
    if len(names) == channels:
        return dict.fromkeys(names, image or (1, outputs))
    if len(names) == 1:
        return {names[0]: (channels, *(image or [outputs]))}
    raise InputError(f"isio.frames needs one stream, or one for each of {channels} channels")


def _outlet_shapes(backend: Backend, isio: IsioSettings) -> dict[str, tuple[int, int]]:
    telescopes = backend.calibration.telescopes
    names = isio.mirrors or ["ftcore_mirrors"]
    if len(names) not in (1, telescopes):
        raise InputError(
            f"isio.mirrors needs one stream, or one for each of {telescopes} telescopes"
        )
    shapes = dict.fromkeys(names, (1, telescopes // len(names)))
    if isio.delay_lines and not backend.delay_line_range_um:
        raise InputError("isio.delay_lines is set, but the backend has no delay lines")
    return shapes | ({isio.delay_lines: (1, telescopes)} if isio.delay_lines else {})


_outlet_at = struct_at(Outlet)


@entry
def _relay(publication: Publication) -> int:
    """Until told to stop. Return OK, or what the backend returned."""
    rig = publication.rig
    while load_acquire(publication.stop, 0) == 0:
        status = read_rig(rig)
        if status == OK:
            if rig.frames == 1:
                _show_start(publication)
            _publish(publication)
            publication.answered_frames += _await_commands(publication)
            status = write_rig(rig)
        if status not in (OK, TIMED_OUT) or rig.write_failed:
            return status
    return OK


@kernel
def _show_start(publication: Publication) -> None:
    """A controller starts from what the streams hold, so they must say where the hardware is."""
    for address in publication.outlets:
        outlet = _outlet_at(address)
        if read_header(outlet.for_writing) and count_of(outlet.for_writing) == 0:
            for index in range(len(outlet.values)):
                start = publication.rig.written[outlet.first_output + index]
                outlet.values[index] = start + outlet.zero
            write_frame(outlet.for_writing, outlet.values)


@kernel
def _publish(publication: Publication) -> None:
    for outlet in publication.outlets:  # Any that is there by now answers an earlier frame.
        drain(_outlet_at(outlet).stream)
        _take_command(publication, _outlet_at(outlet))
    start = 0
    for address in publication.frames:
        view = view_at(address)
        if read_header(view):
            write_frame(view, publication.rig.pixels[start : start + view.elements])
        start += view.elements


@kernel
def _await_commands(publication: Publication) -> bool:
    """Return whether every mirror got one before it was time to wait for the next frame."""
    rig = publication.rig
    deadline_ns = rig.ready_ns + int(_ANSWER_SHARE_OF_PERIOD * rig.period_ns)
    for address in publication.outlets[: publication.mirrors]:
        outlet = _outlet_at(address)
        while not _take_command(publication, outlet):
            if now_ns() >= deadline_ns:
                return False
            if not outlet.stream.semaphore:
                sleep_ns(_NAP_NS)
            else:  # Its writer may not post.
                await_post(outlet.stream, min(now_ns() + rig.period_ns // 8, deadline_ns))
    return True


@kernel
def _take_command(publication: Publication, outlet: Outlet) -> bool:
    """Return whether there was a new one."""
    if not read_header(outlet.stream) or count_of(outlet.stream) == outlet.count:
        return False
    outlet.count = count_of(outlet.stream)
    first_elements(outlet.stream, outlet.values)
    for index in range(len(outlet.values)):
        if math.isfinite(outlet.values[index]):
            publication.rig.wanted[outlet.first_output + index] = outlet.values[index] - outlet.zero
        else:
            publication.refused_commands += 1
    return True
