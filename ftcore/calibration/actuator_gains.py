"""An actuator's gain is the same in every mode of the camera, so modes that differ are stale."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.calibration.modes import modes_in_words

_STALE_SHARE = 0.05  # Each measurement is good to about 0.5 %.


def gains_differ(taps: ArrayLike, newer_taps: ArrayLike) -> bool:
    return bool((np.abs(_ratios(taps, newer_taps) - 1) > _STALE_SHARE).any())


def with_gains_of(taps: ArrayLike, newer_taps: ArrayLike) -> NDArray[np.float64]:
    """The same shape of response, with the newer sizes and signs."""
    return np.asarray(_ratios(taps, newer_taps)[:, None] * np.asarray(taps))


def disagreement(name: str, others: Iterable[str]) -> str:
    return (
        f"the actuators' gains in mode {name!r} are over {_STALE_SHARE:.0%} from those in "
        f"{modes_in_words(others)}. Measure the older again, with --mode and --step taps."
    )


def _ratios(taps: ArrayLike, newer_taps: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(np.sum(newer_taps, axis=1) / np.sum(taps, axis=1))
