"""Which telescopes are locked to which, row by row."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import pairs
from ftcore.base.state import TRACKING
from ftcore.telemetry.block import Telemetry


def locked_baselines(block: Telemetry) -> NDArray[np.bool_]:
    """(rows, baselines): its two telescopes are held on the white-light fringe of each other."""
    locked = block["locked"] & ~(block["hold"] | block["saturated"])[:, None]
    first, second = pairs(locked.shape[1])
    both = locked[:, first] & locked[:, second]
    if _has_groups(block):
        both &= block["locked_group"][:, first] == block["locked_group"][:, second]
    return np.asarray(both)


def baselines_in_use(block: Telemetry) -> NDArray[np.bool_] | bool:
    """(rows, baselines), or True if all are."""
    if not _has_groups(block) or block["in_use"].all():
        return True
    first, second = pairs(block["in_use"].shape[1])
    return np.asarray(block["in_use"][:, first] & block["in_use"][:, second])


def locked_together(block: Telemetry, telescopes: Sequence[int] | None) -> NDArray[np.bool_]:
    """(rows,): these telescopes are as all are when tracking. None is for those in use."""
    tracking = np.asarray(block["state"] == TRACKING)
    if telescopes is None or not _has_groups(block):
        return tracking
    groups = block["locked_group"][:, np.subtract(telescopes, 1)]
    steady = tracking | ~(block["hold"] | block["saturated"])
    return np.asarray(steady & (groups == groups[:, :1]).all(axis=1))


def _has_groups(block: Telemetry) -> bool:
    """A loop of the first release tells of none."""
    return "locked_group" in (block._rows.dtype.names or ())
