"""Put a tracker's parts together. This imports and compiles, so it runs on a worker thread."""

import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ftcore.errors import BackendError, FtcoreError, InputError
from ftcore.runtime.registry import Registry
from ftcore.settings import Settings

if TYPE_CHECKING:
    from ftcore.realtime.engine import Engine
    from ftcore.runtime.session import Session
    from ftcore.runtime.worker import Worker


@dataclass
class Parts:
    engine: "Engine"
    refit: Callable[["Session", "Worker"], Awaitable[None]] | None


def assemble(settings: Settings, registry: Registry) -> Parts:
    """Check every setting and file, then compile. No hardware is touched."""
    sections = registry.sections(settings)
    for name in dict.fromkeys(settings.plugins):
        registry.create("instrument", name, sections[name])
    backend = registry.create("backend", settings.backend, sections[settings.backend])

    from ftcore.realtime.abi import Backend
    from ftcore.realtime.engine import Engine

    if not isinstance(backend, Backend):
        raise InputError(f"backend {settings.backend!r} is not an ftcore.realtime.Backend")
    engine = Engine(backend, settings.control)
    engine.warm_up()
    if settings.control.law == "integrator":
        return Parts(engine, None)

    from ftcore.control.fitting.fitter import Fitter
    from ftcore.runtime.refitting import keep_refitting

    fitter = Fitter(backend.calibration, settings.control)
    return Parts(engine, functools.partial(keep_refitting, fitter, settings.control.fit_period_s))


def open_hardware(engine: "Engine", settings: Settings) -> None:
    try:
        engine.open(settings.realtime)
    except FtcoreError:
        raise
    except Exception as error:
        raise BackendError(f"backend {settings.backend!r} did not open: {error!r}") from error
