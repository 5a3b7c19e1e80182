"""Test a plugin against the simulator: on simulated time, repeatably, and faster than real time."""

from ftcore.testing.simulation import record, simulated_tracker

__all__ = ["record", "simulated_tracker"]
