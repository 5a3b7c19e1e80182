"""python -m tests.benchmarks NAME prints that section's tables of docs/performance.md."""

import importlib
import sys

NAMES = (
    "residuals",
    "published",
    "fringes",
    "robustness",
    "depth",
    "instrument",
    "speed",
    "live",
    "calibration",
    "bad_frames",
    "python_backend",
    "ring",
    "night",
)

if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in NAMES:
        sys.exit(f"usage: python -m tests.benchmarks {{{'|'.join(NAMES)}}}")
    importlib.import_module(f"tests.benchmarks.{sys.argv[1]}").main()
