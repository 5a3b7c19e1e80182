"""A physical simulator for ftcore. With `backend = "sim"`, `tracker.backend` is its simulator."""

from ftcore_sim.settings import ScriptedEvent, SimSettings, VibrationLine

__all__ = ["ScriptedEvent", "SimSettings", "VibrationLine"]
