"""When a column is worth an event."""

from collections.abc import Hashable
from typing import Any

import numpy as np

_REMINDER_S = 10.0


class Reminders:
    """A lasting fault is told at once, and then only now and again."""

    def __init__(self, period_s: float) -> None:
        self._frames = _REMINDER_S / period_s
        self._next_frame: dict[Hashable, float] = {}

    def is_due(self, fault: Hashable, frame: int) -> bool:
        if frame < self._next_frame.get(fault, 0):
            return False
        self._next_frame[fault] = frame + self._frames
        return True


def changes(column: Any, before: int) -> list[int]:
    """The rows that differ from the one before."""
    if not (column != before).any():
        return []
    return list(np.flatnonzero(np.diff(column.astype(int), prepend=before)))
