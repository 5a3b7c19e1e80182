"""A physical simulator for ftcore. With `backend = "sim"`, `tracker.backend` is its simulator."""

from ftcore_sim.settings import BadPixel, ScriptedEvent, SimSettings, VibrationLine

__all__ = ["BadPixel", "ScriptedEvent", "SimSettings", "VibrationLine"]
