"""Registers the ring. Loading this compiles nothing, so listing plugins stays quick."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import ftcore
from ftcore_rmn.settings import RingSettings

if TYPE_CHECKING:
    from ftcore_rmn.roles.backend import RingBackend
    from ftcore_rmn.roles.link import RingLink
    from ftcore_rmn.roles.service import RingService


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    description = "The camera and actuators of `ftcore rmn bridge`, over reflective memory"
    return [ftcore.Factory("rmn", _backend, RingSettings, description)]


@ftcore.hookimpl
def ftcore_instruments() -> list[ftcore.Factory]:
    description = "Opens a loop with another backend to the ring's fitter and instruments"
    return [ftcore.Factory("rmn", _service, RingSettings, description)]


@ftcore.hookimpl
def ftcore_links() -> list[ftcore.Factory]:
    return [ftcore.Factory("rmn", _link, RingSettings, "Reaches a loop as rmn: or rmn:FILE")]


def _backend(settings: RingSettings) -> "RingBackend":
    from ftcore_rmn.access import open_ring
    from ftcore_rmn.roles.backend import RingBackend

    return RingBackend(open_ring(settings))


def _service(settings: RingSettings) -> "RingService":
    from ftcore_rmn.access import open_ring
    from ftcore_rmn.roles.service import RingService

    service = RingService(open_ring(settings), has_bridge=False)
    service.refuse_a_second_loop()
    return service


def _link(settings: RingSettings) -> Callable[[str, str], "RingLink"]:
    from ftcore_rmn.access import open_ring
    from ftcore_rmn.roles.link import RingLink

    def link(address: str, name: str) -> RingLink:
        path = address.removeprefix("//")
        chosen = settings.model_copy(update={"path": Path(path)}) if path else settings
        return RingLink(open_ring(chosen), name)

    return link
