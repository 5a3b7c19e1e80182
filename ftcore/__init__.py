"""An open fringe tracker for optical interferometers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ftcore.calibration import Calibration
    from ftcore.control.controller import Controller
    from ftcore.control.settings import ControlSettings
    from ftcore.errors import BackendError, FtcoreError, InputError, TrackerError
    from ftcore.events import Event
    from ftcore.hookspecs import Factory, hookimpl
    from ftcore.requests import Dispersion, Waveform
    from ftcore.runtime.exposure import Exposure
    from ftcore.runtime.fringe_tracker import FringeTracker
    from ftcore.runtime.tracker import Tracker
    from ftcore.section import Section
    from ftcore.settings import Settings
    from ftcore.state import State
    from ftcore.status import Status
    from ftcore.telemetry.block import Telemetry

__all__ = [
    "BackendError",
    "Calibration",
    "ControlSettings",
    "Controller",
    "Dispersion",
    "Event",
    "Exposure",
    "Factory",
    "FringeTracker",
    "FtcoreError",
    "InputError",
    "Section",
    "Settings",
    "State",
    "Status",
    "Telemetry",
    "Tracker",
    "TrackerError",
    "Waveform",
    "hookimpl",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "calibration": ["Calibration"],
    "control.controller": ["Controller"],
    "control.settings": ["ControlSettings"],
    "errors": ["BackendError", "FtcoreError", "InputError", "TrackerError"],
    "events": ["Event"],
    "hookspecs": ["Factory", "hookimpl"],
    "requests": ["Dispersion", "Waveform"],
    "runtime.exposure": ["Exposure"],
    "runtime.fringe_tracker": ["FringeTracker"],
    "runtime.tracker": ["Tracker"],
    "section": ["Section"],
    "settings": ["Settings"],
    "state": ["State"],
    "status": ["Status"],
    "telemetry.block": ["Telemetry"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"ftcore.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'ftcore' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
