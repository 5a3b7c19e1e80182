"""Tell when some telescopes are tracked and others are not, which the state alone hides."""

from collections.abc import Iterator

import numpy as np

from ftcore.base.state import TRACKING
from ftcore.events import Event, PartlyLocked
from ftcore.telemetry.block import Telemetry

_STEADY_SHARE = 0.9
_LOOKS_TO_BE_SURE = 3  # Most searches are over by then.
_DARK_SHARE = 0.05  # of the locked telescopes' flux


class PartialLocks:
    def __init__(self) -> None:
        self._seen: tuple[int, ...] = ()
        self._looks = 0

    def watch(self, recent: Telemetry) -> Iterator[Event]:
        """Take the last half second or so."""
        recent = recent.select(recent["valid"] & ~recent["hold"])
        if not recent.frames:
            return
        share, in_use = recent["locked"].mean(axis=0), recent["in_use"][-1]
        locked, missing = share > _STEADY_SHARE, in_use & (share == 0)
        partly = locked.sum() >= 2 and missing.any() and not (recent["state"] == TRACKING).any()
        seen = tuple((np.flatnonzero(missing) + 1).tolist()) if partly else ()
        self._seen, self._looks = seen, self._looks + 1 if seen == self._seen else 1
        if not seen or self._looks != _LOOKS_TO_BE_SURE:
            return
        flux = recent["flux"].mean(axis=0)
        dark = flux < _DARK_SHARE * flux[locked].mean()
        lacks = [f"telescope {j} has no {'light' if dark[j - 1] else 'fringes'}" for j in seen]
        numbers = (np.flatnonzero(locked) + 1).tolist()
        message = (
            f"telescopes {', '.join(map(str, numbers))} are locked, but {' and '.join(lacks)}. "
            f"To go on without, set the telescopes to {numbers}"
        )
        yield PartlyLocked(int(recent["frame"][-1]), message, tuple(numbers))
