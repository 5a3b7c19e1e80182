"""Put a tracker's parts together. This imports and compiles, so it runs on a worker thread."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ftcore.base.errors import BackendError, FtcoreError
from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Fitter
    from ftcore.control.setup import Setup
    from ftcore.realtime.delay_lines.courier import Courier
    from ftcore.realtime.engine import Engine
    from ftcore.recording.recorder import Recorder


@dataclass
class Parts:
    engine: "Engine"
    fitter: "Fitter | None"
    recorder: "Recorder | None"
    in_force: dict[str, Any]
    courier: "Courier | None"


def assemble(settings: Settings, registry: Registry, give_up: Callable[[], bool]) -> Parts:
    """Check every setting and file, then compile. No hardware is touched."""
    in_force = registry.in_force(settings)

    from ftcore.local.hardware import make_backend, make_sensor_sources
    from ftcore.realtime.delay_lines.backend import courier_of
    from ftcore.realtime.engine import Engine

    backend = make_backend(settings, registry, give_up)
    registry.enable_companions(backend.plugins)
    registry.enable_chosen(settings)
    sources = make_sensor_sources(settings, registry)
    engine = Engine(backend, settings.control, pixels=settings.record.pixels, sources=sources)
    recorder = None
    if settings.record.directory is not None:
        from ftcore.recording.recorder import Recorder, writable_folder

        writable_folder(settings.record.directory)
        if settings.record.at_start:
            recorder = Recorder(settings.record, in_force, engine.setup, backend.lockstep)
    if courier := courier_of(backend):
        courier.keep_events()
    engine.warm_up()
    return Parts(engine, make_fitter(engine.setup), recorder, in_force, courier)


def make_fitter(setup: "Setup") -> "Fitter | None":
    from ftcore.control.fitting.fitter import Fitter
    from ftcore.control.laws import Law

    predicts = Law(setup.control).predicts
    return Fitter(setup.calibration, setup.control, setup.sensors) if predicts else None


def open_hardware(engine: "Engine", settings: Settings) -> None:
    try:
        engine.open(settings.realtime)
    except FtcoreError:
        raise
    except Exception as error:
        raise BackendError(f"backend {settings.backend!r} did not open: {error!r}") from error
