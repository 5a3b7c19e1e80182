"""An open fringe tracker for optical interferometers."""

import importlib
from typing import TYPE_CHECKING, Any

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "calibration": ["Calibration"],
    "control.controller": ["Controller"],
    "control.settings": ["ControlSettings"],
    "errors": ["BackendError", "FtcoreError", "InputError", "LinkError", "TrackerError"],
    "events": ["Event"],
    "hookspecs": ["Factory", "hookimpl"],
    "nodes.remote": ["connect"],
    "recording.reading": ["read_telemetry"],
    "recording.recording": ["Recording"],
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

if TYPE_CHECKING:
    from ftcore.base.errors import BackendError as BackendError
    from ftcore.base.errors import FtcoreError as FtcoreError
    from ftcore.base.errors import InputError as InputError
    from ftcore.base.errors import LinkError as LinkError
    from ftcore.base.errors import TrackerError as TrackerError
    from ftcore.base.section import Section as Section
    from ftcore.base.setpoints import Dispersion as Dispersion
    from ftcore.base.setpoints import Waveform as Waveform
    from ftcore.base.state import State as State
    from ftcore.calibration import Calibration as Calibration
    from ftcore.control.controller import Controller as Controller
    from ftcore.control.settings import ControlSettings as ControlSettings
    from ftcore.events import Event as Event
    from ftcore.hookspecs import Factory as Factory
    from ftcore.hookspecs import hookimpl as hookimpl
    from ftcore.local.tracker import FringeTracker as FringeTracker
    from ftcore.nodes.client.tracker import connect as connect
    from ftcore.recording.reading import read_telemetry as read_telemetry
    from ftcore.recording.recording import Recording as Recording
    from ftcore.runtime.exposure import Exposure as Exposure
    from ftcore.runtime.tracker import Tracker as Tracker
    from ftcore.settings import Settings as Settings
    from ftcore.telemetry.block import Telemetry as Telemetry
    from ftcore.telemetry.status import Status as Status
else:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"ftcore.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'ftcore' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
