"""What the tracker must know of an instrument, and the files that hold it."""

from ftcore.calibration.calibration import Calibration, arguments_of, from_arguments

__all__ = ["Calibration", "arguments_of", "from_arguments"]
