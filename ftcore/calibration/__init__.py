"""What the tracker must know of an instrument, and the files that hold it."""

from ftcore.calibration.calibration import MAX_OUTPUTS, MAX_TAPS, MAX_TELESCOPES, Calibration

__all__ = ["MAX_OUTPUTS", "MAX_TAPS", "MAX_TELESCOPES", "Calibration"]
