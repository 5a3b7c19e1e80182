"""python -m tests.benchmarks NAME prints that section's tables of docs/performance.md."""

import importlib
import sys
from pathlib import Path

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef main(" in path.read_text()
)

if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in NAMES:
        sys.exit(f"usage: python -m tests.benchmarks {{{'|'.join(NAMES)}}}")
    importlib.import_module(f"tests.benchmarks.{sys.argv[1]}").main()
