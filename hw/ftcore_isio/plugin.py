"""Registers the backend. Loading this compiles nothing, so listing plugins stays quick."""

import sys
from typing import TYPE_CHECKING

import ftcore
from ftcore_isio.settings import IsioSettings

if TYPE_CHECKING:
    from ftcore_isio.backend import StreamBackend


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    description = "A camera and mirrors on shared-memory image streams (ImageStreamIO)"
    return [ftcore.Factory("isio", _backend, IsioSettings, description)]


def require_linux() -> None:
    if sys.platform != "linux":
        raise ftcore.InputError("image streams work only on Linux")


def _backend(settings: IsioSettings) -> "StreamBackend":
    require_linux()
    from ftcore_isio.backend import StreamBackend

    return StreamBackend(settings)
