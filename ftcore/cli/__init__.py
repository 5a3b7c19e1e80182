"""The `ftcore` command, and the parts that a plugin's subcommands can share with it.

Only this package may touch signals, logging or the terminal.
"""

from ftcore.cli.app import main
from ftcore.cli.node import run_node
from ftcore.cli.options import (
    Actuators,
    Assignments,
    Backend,
    CalibrationFile,
    Config,
    DelayLines,
    Duration,
    Json,
    load_settings,
    with_priority,
)
from ftcore.cli.terminal import printable

__all__ = [
    "Actuators",
    "Assignments",
    "Backend",
    "CalibrationFile",
    "Config",
    "DelayLines",
    "Duration",
    "Json",
    "load_settings",
    "main",
    "printable",
    "run_node",
    "with_priority",
]
