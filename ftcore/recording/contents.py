"""What each format's reader finds in its files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration

Chunks = Iterator[Mapping[str, NDArray[Any]]]


@dataclass(frozen=True)
class Contents:
    files: tuple[Path, ...]
    title: str
    frames: int
    frame_period: float
    fringe_um: float
    telescope_names: tuple[str, ...]
    columns: np.dtype[Any]
    read: Callable[[int, int, Sequence[str]], Chunks]
    """Takes the first row, the one past the last, and the columns wanted."""
    simulated: bool
    actuator_response: NDArray[np.float64] | None
    gaps: tuple[dict[str, int], ...]
    calibration: Calibration | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    events: tuple[dict[str, Any], ...] = ()
    exposures: tuple[dict[str, Any], ...] = ()
    remarks: tuple[str, ...] = ()
    """Sentences on what these files lack."""
