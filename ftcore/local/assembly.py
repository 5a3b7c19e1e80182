"""Put a tracker's parts together. This imports and compiles, so it runs on a worker thread."""

import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ftcore.base.errors import BackendError, FtcoreError
from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

if TYPE_CHECKING:
    from ftcore.local.session import LocalSession
    from ftcore.realtime.engine import Engine
    from ftcore.recording.recorder import Recorder
    from ftcore.runtime.worker import Worker


@dataclass
class Parts:
    engine: "Engine"
    refit: Callable[["LocalSession", "Worker"], Awaitable[None]] | None
    recorder: "Recorder | None"


def assemble(settings: Settings, registry: Registry, give_up: Callable[[], bool]) -> Parts:
    """Check every setting and file, then compile. No hardware is touched."""
    in_force = registry.in_force(settings)

    from ftcore.control.laws import Law
    from ftcore.local.hardware import make_backend
    from ftcore.realtime.engine import Engine

    backend = make_backend(settings, registry, give_up)
    registry.enable_companions(backend.plugins)
    registry.enable_chosen(settings)
    engine = Engine(backend, settings.control, pixels=settings.record.pixels)
    recorder = None
    if settings.record.directory is not None:
        from ftcore.recording.recorder import Recorder

        recorder = Recorder(settings.record, in_force, backend.calibration, backend.lockstep)
    engine.warm_up()
    if not Law(settings.control).predicts:
        return Parts(engine, None, recorder)

    from ftcore.control.fitting.fitter import Fitter
    from ftcore.local.refitting import keep_refitting

    fitter = Fitter(backend.calibration, settings.control)
    refit = functools.partial(keep_refitting, fitter, settings.control.fit_period_s)
    return Parts(engine, refit, recorder)


def open_hardware(engine: "Engine", settings: Settings) -> None:
    try:
        engine.open(settings.realtime)
    except FtcoreError:
        raise
    except Exception as error:
        raise BackendError(f"backend {settings.backend!r} did not open: {error!r}") from error
