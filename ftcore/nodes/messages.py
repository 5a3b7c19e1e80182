"""What an instrument in another process says to the loop, and how it is carried."""

from dataclasses import dataclass
from typing import Protocol

from ftcore.base.setpoints import WaveformTable
from ftcore.nodes.words import Words

PROTOCOL_VERSION = 1


@dataclass(frozen=True)
class Request:
    """All that one instrument asks for. Each replaces the last, so repeating one is harmless."""

    ticket: int
    setpoint: tuple[float, ...] | None = None
    curvature: tuple[float, ...] | None = None
    offset: tuple[float, ...] | None = None
    waveforms: tuple[WaveformTable, ...] = ()
    mobility: bool = True
    exposures: int = 0
    holds: int = 0
    closed: bool | None = None
    """True closes the loop and False opens it."""
    wanted_frame: int = 0
    """In lockstep, time is to pass until this frame."""
    exposed: tuple[int, ...] = ()
    """The telescopes that its exposures use, from 1. Empty for all that count."""
    commands: tuple[tuple[str, str], ...] = ()
    """Each is an id and JSON. It is done once, and repeated until a `Feed` tells its outcome."""


@dataclass(frozen=True)
class Reply:
    """The `orders_serial` that carries a request. A refusal is of its paths: the rest is done."""

    ticket: int
    serial: int
    refusal: str | None = None


class Link(Protocol):
    """The instrument's end. Each method raises `ftcore.LinkError` when the loop is out of reach."""

    async def open(self) -> Words:
        """Join, and return `Feed.description`. Raises `InputError` if the loop refuses."""

    async def send(self, request: Request) -> None:
        """Send a request. The next is sent only after this one's reply."""

    async def receive(self) -> Reply | Words:
        """Return a reply, or the next message of a `Feed`. A reply precedes later messages."""

    async def close(self, error: str | None) -> None:
        """Leave, saying what went wrong if anything did. It is called even if `open` failed."""
