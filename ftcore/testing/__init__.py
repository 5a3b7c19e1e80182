"""Test a plugin against the simulator, on simulated time, or a backend against its contract."""

from ftcore.testing.conformance import check_backend
from ftcore.testing.simulation import record, science_path_um, simulated_tracker

__all__ = ["check_backend", "record", "science_path_um", "simulated_tracker"]
