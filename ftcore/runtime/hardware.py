"""Make the backend that the settings ask for. Every command gets its backend here."""

import time
from collections.abc import Callable

from ftcore.errors import InputError, TrackerError
from ftcore.realtime.abi import Backend
from ftcore.runtime.registry import Registry
from ftcore.settings import Settings

_DISCOVERY_PERIOD_S = 0.05


def make_backend(
    settings: Settings, registry: Registry | None = None, give_up: Callable[[], bool] = bool
) -> Backend:
    """Return a backend that is not yet open. A wait for its hardware ends once `give_up()`."""
    registry = registry or Registry()
    sections = registry.sections(settings)
    backend = registry.create("backend", settings.backend, sections[settings.backend])
    if not isinstance(backend, Backend):
        raise InputError(f"backend {settings.backend!r} is not an ftcore.realtime.Backend")
    while not backend.discover():
        if give_up():
            raise TrackerError(f"stopped while waiting for backend {settings.backend!r}")
        time.sleep(_DISCOVERY_PERIOD_S)
    return backend
