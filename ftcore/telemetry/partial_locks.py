"""Tell when some telescopes are tracked and others are not, which the state alone hides."""

from collections.abc import Iterator

import numpy as np

from ftcore.base.baselines import group_names, joined_groups
from ftcore.base.state import TRACKING
from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import separates_fluxes
from ftcore.events import Event, PartlyLocked
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.locks import locked_baselines

_STEADY_SHARE = 0.9
_LOOKS_TO_BE_SURE = 3  # Most searches are over by then.
_DARK_SHARE = 0.05  # of the locked telescopes' flux


class PartialLocks:
    def __init__(self, calibration: Calibration) -> None:
        self._knows_fluxes = separates_fluxes(calibration)
        self._seen: tuple[list[list[int]], list[int]] | None = None
        self._looks = 0

    def watch(self, recent: Telemetry) -> Iterator[Event]:
        """Take the last half second or so."""
        recent = recent.select(recent["valid"] & ~recent["hold"])
        if not recent.frames:
            return
        seen = None if (recent["state"] == TRACKING).any() else _steady_parts(recent)
        self._seen, self._looks = seen, self._looks + 1 if seen == self._seen else 1
        if not seen or self._looks != _LOOKS_TO_BE_SURE:
            return
        groups, missing = seen
        largest, flux = max(groups, key=len), recent["flux"].mean(axis=0)
        dark = self._knows_fluxes & (flux < _DARK_SHARE * flux[np.subtract(largest, 1)].mean())
        lacks = [f"telescope {j} has no {'light' if dark[j - 1] else 'fringes'}" for j in missing]
        if len(groups) > 1:
            locks = f"telescopes {group_names(groups)} are locked, but not to each other"
            message = f"{', and '.join([locks, *lacks])}. To go on with the largest group"
        else:
            locks = f"telescopes {', '.join(map(str, largest))} are locked"
            message = f"{locks}, but {' and '.join(lacks)}. To go on without"
        message += f", set the telescopes to {largest}"
        yield PartlyLocked(int(recent["frame"][-1]), message, tuple(largest))


def _steady_parts(recent: Telemetry) -> tuple[list[list[int]], list[int]] | None:
    """The groups that were locked, and the telescopes that never were, if that says anything."""
    in_use = np.flatnonzero(recent["in_use"][-1]) + 1
    together = locked_baselines(recent).mean(axis=0) > _STEADY_SHARE
    groups = [group for group in joined_groups(together, in_use.tolist()) if len(group) > 1]
    missing = in_use[~recent["locked"][:, in_use - 1].any(axis=0)].tolist()
    return (groups, missing) if len(groups) > 1 or (groups and missing) else None
