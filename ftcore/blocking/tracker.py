"""The blocking trackers. Each member takes its signature and its docstring from the async one."""

import functools
import inspect
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar, get_args

from ftcore.base.errors import TrackerError
from ftcore.blocking.portal import Portal
from ftcore.blocking.stream import Stream
from ftcore.calibration import Calibration
from ftcore.control.settings import ControlSettings
from ftcore.local import tracker as local
from ftcore.nodes.client import tracker as remote
from ftcore.runtime import streams
from ftcore.runtime.lifetime import OwnedTracker
from ftcore.runtime.tracker import Tracker as Async
from ftcore.settings import Settings
from ftcore.telemetry.status import Status

if TYPE_CHECKING:
    from ftcore.realtime import Backend

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _call(
    method: Callable[Concatenate[Async, Arguments], Awaitable[Result]],
) -> Callable[Concatenate["Tracker", Arguments], Result]:
    return _twin(method, Portal.call)


def _context(
    method: Callable[Concatenate[Async, Arguments], AbstractAsyncContextManager[Result]],
) -> Callable[Concatenate["Tracker", Arguments], AbstractContextManager[Result]]:
    return _twin(method, Portal.inside, AbstractContextManager)


def _stream(
    method: Callable[Concatenate[Async, Arguments], streams.Stream[Result]],
) -> Callable[Concatenate["Tracker", Arguments], Stream[Result]]:
    return _twin(method, lambda portal, make: Stream(portal.read(make), portal), Stream)


def _twin(
    method: Callable[..., Any], carry: Callable[[Portal, Any], Any], returns: Any = None
) -> Callable[..., Any]:
    @functools.wraps(method)
    def twin(self: "Tracker", /, *arguments: Any, **options: Any) -> Any:
        bound = functools.partial(method, self._tracker, *arguments, **options)
        return carry(self._opened_portal(), bound)

    if returns is not None:
        signature = inspect.signature(method)
        annotation = returns[get_args(signature.return_annotation)]
        vars(twin)["__signature__"] = signature.replace(return_annotation=annotation)
    return twin


class Tracker:
    """An `ftcore.Tracker` whose calls return once they are done. Any thread may make them.

    Use it in a `with`, or call `open` and `close`. The tracker runs on a thread of its own, so
    your code may block. A failure meanwhile is raised from the next call, or else on closing.
    """

    def __init__(self, tracker: OwnedTracker) -> None:
        self._tracker = tracker
        self._portal: Portal | None = None

    start = _call(Async.start)
    stop = _call(Async.stop)
    wait_for_lock = _call(Async.wait_for_lock)
    sleep = _call(Async.sleep)
    configure = _call(Async.configure)
    set_telescopes = _call(Async.set_telescopes)
    move_delay_lines = _call(Async.move_delay_lines)
    search = _call(Async.search)
    set_target = _call(Async.set_target)
    set_mode = _call(Async.set_mode)
    take_background = _call(Async.take_background)
    start_recording = _call(Async.start_recording)
    stop_recording = _call(Async.stop_recording)
    restart_plugin = _call(Async.restart_plugin)
    set_setpoint = _call(Async.set_setpoint)
    set_dispersion = _call(Async.set_dispersion)
    set_mobility = _call(Async.set_mobility)
    exposure = _context(Async.exposure)
    hold = _context(Async.hold)
    telemetry = _stream(Async.telemetry)
    events = _stream(Async.events)

    @property
    def status(self) -> Status:
        """A frozen snapshot. After a failure or `close`, it is the last one, and is `stale`."""
        return self._opened_portal().read(lambda: self._tracker.status)

    @property
    def calibration(self) -> Calibration:
        """The calibration of the camera's present mode."""
        return self._opened_portal().read(lambda: self._tracker.calibration)

    @property
    def control(self) -> ControlSettings:
        """The control settings in force."""
        return self._opened_portal().read(lambda: self._tracker.control)

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the camera's modes, if it has any."""
        return self._opened_portal().read(lambda: self._tracker.modes)

    @property
    def settings(self) -> Settings:
        """The settings that the tracker started with."""
        return self._tracker.settings

    def open(self) -> Self:
        """Start the tracker, or connect to it, as `with` does. It lasts until `close`."""
        if self._portal is not None and not self._portal.is_finished:
            raise TrackerError("this tracker is open already")
        self._portal = Portal(self._tracker)
        self._portal.open()
        return self

    def close(self) -> None:
        """Park the actuators, or disconnect. Does nothing to a tracker that is not open."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self.open()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._portal is not None:
            self._portal.close(error)

    def _opened_portal(self) -> Portal:
        if self._portal is None or self._tracker._attached is None:
            raise TrackerError("the tracker is not open; use it in a `with`, or call its `open()`")
        return self._portal


class FringeTracker(Tracker):
    """A whole tracker in this process. It begins with the loop open, and parks when closed.

    `plugins` holds plugin objects, or the names of installed instruments.
    """

    _tracker: local.FringeTracker

    def __init__(self, settings: Settings | None = None, plugins: Iterable[object] = ()) -> None:
        super().__init__(local.FringeTracker(settings, plugins))

    @property
    def backend(self) -> "Backend":
        """The camera and the actuators."""
        return self._opened_portal().read(lambda: self._tracker.backend)


class RemoteTracker(Tracker):
    """A tracker whose loop is in another process. `connect` makes one."""

    _tracker: remote.RemoteTracker

    @property
    def url(self) -> str:
        return self._tracker.url

    @property
    def name(self) -> str:
        """What the loop's status calls this client."""
        return self._tracker.name

    @property
    def plugin_errors(self) -> str | None:
        """Why plugins in this process have been set aside, if any has."""
        return self._portal.read(lambda: self._tracker.plugin_errors) if self._portal else None


def connect(
    url: str,
    plugins: Iterable[object] = (),
    *,
    name: str | None = None,
    settings: Settings | None = None,
) -> RemoteTracker:
    """Return a tracker for a loop elsewhere. Use it in a `with`, or call its `open`.

    The arguments are those of `ftcore.connect`. If the loop goes out of reach, `status.stale`
    is true, and the next call raises `LinkError`.
    """
    return RemoteTracker(remote.connect(url, plugins, name=name, settings=settings))
