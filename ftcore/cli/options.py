"""The flags that commands share, and how they become settings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ftcore.base.errors import InputError
from ftcore.base.secrecy import up_to_a_secret

if TYPE_CHECKING:
    from ftcore.settings import Settings

_DEFAULT_PRIORITY = 50
_MAX_DURATION_S = 1e9


def checked_duration(duration_s: float | None) -> float | None:
    if duration_s is not None and not 0 < duration_s <= _MAX_DURATION_S:
        raise InputError(f"--duration must be over 0 and at most {_MAX_DURATION_S:g} seconds")
    return duration_s


Config = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="A settings file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="One setting, as in control.law=gravity."),
]
Backend = Annotated[str | None, typer.Option(metavar="NAME", help="The camera and actuators.")]
Actuators = Annotated[
    str | None, typer.Option(metavar="NAME", help="Take the actuators from another backend.")
]
DelayLines = Annotated[
    str | None, typer.Option(metavar="NAME", help="Take the delay lines from this driver.")
]
CalibrationFile = Annotated[
    Path | None, typer.Option(metavar="FILE.fits", help="In place of the backend's own.")
]
Plugins = Annotated[
    list[str] | None, typer.Option("--plugin", metavar="NAME", help="Enable an instrument.")
]
Record = Annotated[Path | None, typer.Option(metavar="DIR", help="Record every frame there.")]
Duration = Annotated[
    float | None, typer.Option(metavar="S", help="Seconds to run for.", callback=checked_duration)
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def load_settings(config: Path | None, assignments: list[str] | None, **flags: Any) -> "Settings":
    """Flags come first, then variables, then the file. A flag that is None was not given."""
    from ftcore.settings import Settings
    from ftcore.settings.layers import merge, nest

    layers = []
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--set takes NAME=VALUE, not {up_to_a_secret(assignment)!r:.80}")
        layers.append(nest(name.strip().split("."), text))
    return Settings.load(config, **merge(*layers, _given(flags)))


def without(settings: "Settings", *names: str) -> "Settings":
    """Put these back to their defaults, wherever they came from."""
    fields = type(settings).model_fields
    return settings.model_copy(update={name: fields[name].default for name in names})


def with_priority(settings: "Settings") -> "Settings":
    """A program of its own tries for real-time priority, which a library may not."""
    if settings.realtime.priority is not None:
        return settings
    realtime = settings.realtime.model_copy(update={"priority": _DEFAULT_PRIORITY})
    return settings.model_copy(update={"realtime": realtime})


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    inner = {name: _given(one) if isinstance(one, dict) else one for name, one in flags.items()}
    return {name: one for name, one in inner.items() if one is not None and one != {}}
