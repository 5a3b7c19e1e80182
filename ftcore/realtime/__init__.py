"""The loop's thread, and what a hardware backend needs in order to plug into it."""

from ftcore.realtime.abi import (
    OK,
    READ_FRAME,
    TIMED_OUT,
    WRITE_COMMAND,
    Backend,
    Port,
)
from ftcore.realtime.clock import now_ns, sleep_ns, yield_cpu

__all__ = [
    "OK",
    "READ_FRAME",
    "TIMED_OUT",
    "WRITE_COMMAND",
    "Backend",
    "Port",
    "now_ns",
    "sleep_ns",
    "yield_cpu",
]
