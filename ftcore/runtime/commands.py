"""The commands that steer a night. Each is one model, which every link and HTTP carry as it is.

To add one: a model here, and a method named for its verb in `Tracker` and in `Steering`.
One line in `blocking/tracker.py` gives it to scripts.
"""

import json
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ftcore.base.checks import MAX_NAME_LETTERS
from ftcore.base.errors import BusyError, FtcoreError, InputError, TrackerError, suggestion
from ftcore.calibration.limits import MAX_TELESCOPES
from ftcore.telemetry.status import Status

MAX_WAITING_COMMANDS = 16
BACKGROUND_S = (0.05, 60.0)

# No fringe that is locked feels these.
_HARMLESS_SETTINGS = {
    "fit_frames",
    "fit_period_s",
    "max_visibility",
    "search_delay_s",
    "search_fringes_per_frame",
    "search_range_um",
    "setpoint_limit_um",
}


class Command(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    verb: ClassVar[str]
    route: ClassVar[str]

    def spoils(self, exposed: set[int], status: Status) -> bool:
        """Whether it would harm an exposure on these telescopes."""
        return False


class Forceful(Command):
    force: bool = Field(default=False, description="Go ahead during another source's exposure.")

    def spoils(self, exposed: set[int], status: Status) -> bool:
        return True


class Configure(Forceful):
    """Change some control settings: all of them, or none. The lock is kept."""

    verb, route = "configure", "/control"
    control: dict[str, Any] = Field(min_length=1, max_length=64, examples=[{"law": "gravity"}])

    @field_validator("control")
    @classmethod
    def _is_shallow(cls, control: dict[str, Any]) -> dict[str, Any]:
        values = list(control.values())
        for depth in range(3):
            if any(isinstance(one, dict if depth < 2 else dict | list) for one in values):
                raise ValueError("a setting is a value, a list, or a list of lists")
            values = [inner for one in values if isinstance(one, list) for inner in one]
        return control

    def spoils(self, exposed: set[int], status: Status) -> bool:
        return not _HARMLESS_SETTINGS.issuperset(name.lower() for name in self.control)


class SetTelescopes(Forceful):
    """Say which telescopes count."""

    verb, route = "set_telescopes", "/telescopes"
    telescopes: list[int] | None = Field(
        min_length=2,
        max_length=MAX_TELESCOPES,
        description="Counted from 1, or null for all.",
        examples=[[1, 3, 4]],
    )

    def spoils(self, exposed: set[int], status: Status) -> bool:
        """Not if those that go have no lock anyway."""
        dropped = exposed.intersection(status.telescopes) - set(self.telescopes or exposed)
        return any(status.hold or status.locked[number - 1] for number in dropped)


class MoveDelayLines(Forceful):
    """Move the delay lines, and return once they are there. The search is then centred there."""

    verb, route = "move_delay_lines", "/delay-lines"
    move_um: list[float] = Field(
        min_length=2,
        max_length=MAX_TELESCOPES,
        description="To add to each.",
        examples=[[0, 0, 0, 250]],
    )

    def spoils(self, exposed: set[int], status: Status) -> bool:
        return any(move_um and j in exposed for j, move_um in enumerate(self.move_um, start=1))


class Search(Forceful):
    """Drop the lock, and look again."""

    verb, route = "search", "/search"


class SetTarget(Forceful):
    """Name a new star. What belonged to the last is forgotten, and the fringes are found again."""

    verb, route = "set_target", "/target"
    name: str = Field(min_length=1, max_length=MAX_NAME_LETTERS, examples=["beta Pic"])


class SetMode(Forceful):
    """Put the camera in another of its modes."""

    verb, route = "set_mode", "/mode"
    name: str = Field(min_length=1, max_length=MAX_NAME_LETTERS, examples=["slow"])

    def spoils(self, exposed: set[int], status: Status) -> bool:
        return self.name.strip().lower() != str(status.mode).lower()


class TakeBackground(Forceful):
    """Measure the sky with the star away, and subtract it from then on."""

    verb, route = "take_background", "/background"
    seconds: float = Field(default=2.0, ge=BACKGROUND_S[0], le=BACKGROUND_S[1])


class StartRecording(Command):
    """Start a new run in the folder `record.directory`."""

    verb, route = "start_recording", "/recording/start"


class StopRecording(Command):
    """Close the recording's last file."""

    verb, route = "stop_recording", "/recording/stop"


class RestartPlugin(Forceful):
    """Start a plugin that was set aside."""

    verb, route = "restart_plugin", "/plugins/restart"
    name: str = Field(min_length=1, max_length=200, examples=["gra4mat"])

    def spoils(self, exposed: set[int], status: Status) -> bool:
        """Its old paths wait for the exposure to end, and would go at once."""
        source = status.sources.get(self.name)
        paths = (*source.setpoint, *source.offset, *source.curvature) if source else ()
        return bool(source and source.error and (any(paths) or source.waveform))


COMMANDS: dict[str, type[Command]] = {
    one.verb: one
    for one in (
        Configure,
        SetTelescopes,
        MoveDelayLines,
        Search,
        SetTarget,
        SetMode,
        TakeBackground,
        StartRecording,
        StopRecording,
        RestartPlugin,
    )
}

_ERRORS: dict[str, type[FtcoreError]] = {"input": InputError, "busy": BusyError}


@dataclass(frozen=True)
class Outcome:
    """The frame at which a command was applied, or else why it was not."""

    frame: int = 0
    error: str | None = None
    kind: str = ""

    @classmethod
    def of(cls, error: FtcoreError) -> "Outcome":
        kinds = (name for name, kind in _ERRORS.items() if isinstance(error, kind))
        return cls(0, str(error), next(kinds, ""))

    def applied_frame(self) -> int:
        if self.error is not None:
            raise _ERRORS.get(self.kind, TrackerError)(self.error)
        return self.frame


def command_text(command: Command) -> str:
    return json.dumps({"verb": command.verb} | command.model_dump(), allow_nan=False)


def command_from_text(text: str) -> Command:
    """Raises `InputError`."""
    try:
        values = json.loads(text)
        verb = str(values.pop("verb"))
    except (ValueError, KeyError, AttributeError, TypeError, RecursionError):
        raise InputError('a command must be a JSON object with a "verb"') from None
    if verb not in COMMANDS:
        raise InputError(f"there is no command {verb!r:.40}. {suggestion(verb[:40], COMMANDS)}")
    try:
        return COMMANDS[verb].model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{verb}: {str(problem['loc'][0])[:40]}: {problem['msg']}") from None
