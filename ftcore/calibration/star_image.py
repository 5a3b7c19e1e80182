"""How a combiner that makes an image spreads the light, which decides what a bright star clips."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration.calibration import Calibration

_UNEVEN = 20.0  # The brightest pixel over the median. A fibre's outputs are far more alike.


class StarImage(NamedTuple):
    """The good pixels, for a flux of 1 from each telescope."""

    plain: NDArray[np.float64]  # with no fringes
    phased: NDArray[np.float64]  # on the white-light fringe


def star_image(calibration: Calibration) -> StarImage | None:
    """None for a combiner whose outputs get about the same light."""
    v2pm, count = calibration.v2pm[~calibration.bad_pixels], calibration.telescopes
    plain = v2pm[:, :count].sum(axis=1).clip(0)
    if plain.max() <= _UNEVEN * np.median(plain):
        return None
    return StarImage(plain, v2pm[:, : count + len(calibration.baselines)].sum(axis=1).clip(0))
