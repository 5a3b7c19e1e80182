"""Every hook that a plugin can implement. Mark each implementation with `@ftcore.hookimpl`.

The last five may be `def` or `async def`. A plain one runs on a thread of the plugin's own, and
an async one on the host's event loop.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pydantic import BaseModel

    from ftcore.base.setpoints import Dispersion
    from ftcore.events import Event
    from ftcore.telemetry.status import Status

hookimpl = pluggy.HookimplMarker("ftcore")
_hookspec = pluggy.HookspecMarker("ftcore")


@dataclass(frozen=True)
class Factory:
    """What a plugin offers to be chosen by name, such as a backend, an instrument or a command.

    Args:
        name: What `--backend` or `--plugin` takes, and the name of its settings section.
        create: Makes it. It is given the validated section, if there is a `settings` model.
        settings: A pydantic model, best a subclass of `ftcore.Section`.
        description: One line for `ftcore plugins`.
    """

    name: str
    create: Callable[..., Any]
    settings: "type[BaseModel] | None" = None
    description: str = ""


@_hookspec
def ftcore_backends() -> Iterable[Factory] | None:
    """Return factories of `ftcore.realtime.Backend`."""


@_hookspec
def ftcore_delay_lines() -> Iterable[Factory] | None:
    """Return factories of `ftcore.realtime.DelayLineDriver`."""


@_hookspec
def ftcore_sensor_sources() -> Iterable[Factory] | None:
    """Return factories of `ftcore.realtime.SensorSource`."""


@_hookspec
def ftcore_instruments() -> Iterable[Factory] | None:
    """Return factories of instruments: objects that implement the hooks below."""


@_hookspec
def ftcore_links() -> Iterable[Factory] | None:
    """Return factories for `ftcore.connect`, each named for a URL scheme.

    Each makes a function that takes the rest of the URL and the client's name, and returns an
    `ftcore.nodes.Link`.
    """


@_hookspec
def ftcore_commands() -> Iterable[Factory] | None:
    """Return factories of subcommands. Each makes a `typer.Typer`, or one command's function."""


@_hookspec
def ftcore_setpoint(status: "Status") -> "ArrayLike | None":
    """Return µm for each telescope, a `Waveform`, or None. All plugins' answers are summed."""


@_hookspec
def ftcore_dispersion(status: "Status") -> "Dispersion | None":
    """Return a `Dispersion`, or None. All plugins' answers are summed."""


@_hookspec
def ftcore_mobility(status: "Status") -> bool | None:
    """Return False to freeze the closure reference and the choice of fringe."""


@_hookspec
def ftcore_run(tracker: Any) -> None:
    """Drive an `ftcore.Tracker` for as long as it lives. The task is cancelled at shutdown."""


@_hookspec
def ftcore_event(event: "Event") -> None:
    """Hear of each event, in order."""
