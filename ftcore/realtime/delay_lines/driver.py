"""What the author of a driver for delay lines writes."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray


class DelayLineDriver(ABC):
    """Delay lines in plain Python. The constructor checks settings and touches no hardware.

    The methods are called one at a time on a thread of their own, so they may block. A position
    is the µm of path that a line adds to its telescope.
    """

    range_um: float
    """How far the lines may be sent either side of zero."""
    speed_um_per_s: float
    """The lines' top speed."""
    telescopes: int | None = None
    """How many lines there are, if that is fixed."""
    start_um: ArrayLike | None = None
    """Where the lines that report no position are taken to be at the start. None is zero."""
    period_s: float = 0.02
    """The time from one `send` to the next."""
    timeout_s: float = 1.0
    """A `send` that takes longer counts as hung."""
    lockstep: bool = False
    """True for made-up lines. Real ones hold a camera in lockstep back to real time."""

    def connect(self) -> ArrayLike | None:
        """Take the hardware. Return where the lines are, with NaN or None for not known."""
        return None

    @abstractmethod
    def send(self, position_um: NDArray[np.float64], locked: NDArray[np.bool_]) -> ArrayLike | None:
        """Send the lines there, without waiting for them to arrive. Return what `connect` does.

        `locked` says which telescopes are known to have fringes now. If this raises, it is called
        again with the same positions.
        """

    def close(self) -> None:  # noqa: B027 (optional, so not abstract)
        """Let go of the hardware, and leave the lines where they are."""
