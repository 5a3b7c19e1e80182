"""Things that happen to a tracker. Match on the class, or on its `kind`."""

import re
from dataclasses import dataclass
from typing import ClassVar

from ftcore.base.state import State

__all__ = [
    "CameraFault",
    "CameraResumed",
    "CameraSilent",
    "Commanded",
    "CounterWrapped",
    "DelayLinesFailed",
    "DelayLinesResumed",
    "Event",
    "EventsLost",
    "ExposureEnded",
    "FellBack",
    "FitRefused",
    "FringeChanged",
    "FringeJump",
    "InvalidFrames",
    "NodeJoined",
    "NodeLeft",
    "NodeLost",
    "PartlyLocked",
    "PixelsSaturated",
    "PluginBlocked",
    "PluginFailed",
    "RecordingFailed",
    "RecordingResumed",
    "Recovered",
    "SearchFailed",
    "SensorSourceResumed",
    "SensorSourceSilent",
    "SensorsLeftOut",
    "SensorsTakenUp",
    "StateChanged",
    "StrokeExhausted",
]


@dataclass(frozen=True)
class Event:
    """`message` is a sentence for a person, with telescopes counted from 1."""

    frame: int
    message: str
    is_warning: ClassVar[bool] = True

    @property
    def kind(self) -> str:
        """The class's name in snake case, such as "fringe_jump"."""
        return re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()


@dataclass(frozen=True)
class StateChanged(Event):
    """The loop went from one state to another."""

    old: State
    new: State
    is_warning = False


@dataclass(frozen=True)
class Commanded(Event):
    """A source has steered the tracker. `command` is the method's name, such as "set_mode"."""

    source: str
    command: str
    is_warning = False


@dataclass(frozen=True)
class PartlyLocked(Event):
    """These telescopes have been locked for a while, and others that count have not."""

    telescopes: tuple[int, ...]


@dataclass(frozen=True)
class FringeJump(Event):
    """Each telescope was found this many whole fringes long, and has been brought back."""

    fringes: tuple[int, ...]
    is_warning = False


@dataclass(frozen=True)
class FringeChanged(Event):
    """The loop chose another fringe, and each telescope's path is this many fringes shorter."""

    fringes: tuple[int, ...]
    is_warning = False


@dataclass(frozen=True)
class SearchFailed(Event):
    """The search has covered its range, and some telescopes have no lock. It goes on."""


@dataclass(frozen=True)
class StrokeExhausted(Event):
    """The actuators cannot reach the fringes."""


@dataclass(frozen=True)
class InvalidFrames(Event):
    """Frames were saturated, blank, repeated or not finite, so the loop only predicted."""

    count: int


@dataclass(frozen=True)
class PixelsSaturated(Event):
    """The star clips this share of the pixels. Divide the camera's gain by about `excess`.

    `excess` is None if too little of the frame is left to tell.
    """

    share: float
    excess: float | None


@dataclass(frozen=True)
class CameraSilent(Event):
    """No frame has come for a while. The loop holds."""


@dataclass(frozen=True)
class CameraResumed(Event):
    """Frames are coming again, or at the right rate again."""

    is_warning = False


@dataclass(frozen=True)
class CameraFault(Event):
    """The camera's numbers, times or pixels cannot be right. `fault` is such as "wrong_rate"."""

    fault: str


@dataclass(frozen=True)
class CounterWrapped(Event):
    """The camera's frame number ran out of bits and began again. No count is lost."""

    is_warning = False


@dataclass(frozen=True)
class DelayLinesFailed(Event):
    """The delay lines' driver raised or hung. Tracking goes on, within the actuators' stroke."""


@dataclass(frozen=True)
class DelayLinesResumed(Event):
    """The delay lines are following their commands again."""

    is_warning = False


@dataclass(frozen=True)
class FitRefused(Event):
    """A new model was unstable or not finite, so the old one stays."""


@dataclass(frozen=True)
class FellBack(Event):
    """The loop was amplifying, so a gentle integrator has taken over while the cause is sought."""


@dataclass(frozen=True)
class Recovered(Event):
    """`adaptive` is back, allowing for how the actuators differ from their calibration."""

    extra_latency_frames: tuple[float, ...]
    gain: tuple[float, ...]


@dataclass(frozen=True)
class SensorsTakenUp(Event):
    """These channels of the vibration sensors, counted from 1, have come into use."""

    channels: tuple[int, ...]
    is_warning = False


@dataclass(frozen=True)
class SensorsLeftOut(Event):
    """These channels, counted from 1, are not in use. `verdict` is such as "dead" or "late"."""

    channels: tuple[int, ...]
    verdict: str


@dataclass(frozen=True)
class SensorSourceSilent(Event):
    """A source of readings has stopped, failed or hung. The loop goes on without it."""

    source: str


@dataclass(frozen=True)
class SensorSourceResumed(Event):
    """A source of vibration readings is giving them again."""

    source: str
    is_warning = False


@dataclass(frozen=True)
class PluginFailed(Event):
    """A hook raised, hung or returned nonsense, and its plugin has been set aside."""

    plugin: str
    hook: str


@dataclass(frozen=True)
class PluginBlocked(Event):
    """A hook kept its thread or the event loop busy for too long."""

    plugin: str
    hook: str


@dataclass(frozen=True)
class ExposureEnded(Event):
    """A source's exposure ran from `start_frame` to `frame`. The residual is the measured one."""

    source: str
    start_frame: int
    locked_share: float
    fringe_jumps: int
    residual_nm: tuple[float, ...]
    is_warning = False


@dataclass(frozen=True)
class RecordingFailed(Event):
    """Frames cannot be written, as when the disk is full. Tracking goes on."""


@dataclass(frozen=True)
class RecordingResumed(Event):
    """Frames are being written again."""

    is_warning = False


@dataclass(frozen=True)
class NodeJoined(Event):
    """A client, or a node of the ring, has come."""

    name: str
    is_warning = False


@dataclass(frozen=True)
class NodeLeft(Event):
    """A client, or a node of the ring, has taken its leave."""

    name: str
    is_warning = False


@dataclass(frozen=True)
class NodeLost(Event):
    """A client, or a node of the ring, has failed or fallen silent."""

    name: str


@dataclass(frozen=True)
class EventsLost(Event):
    """Stands in for events that this reader was too slow for."""

    count: int
