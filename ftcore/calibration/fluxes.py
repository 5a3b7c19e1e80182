"""What a combiner can tell of each telescope's flux.

A chain of ABCDs sees only sums of neighbours' fluxes, and an image only the total. The P2VM then
gives the most even fluxes that fit the pixels.
"""

import numpy as np

from ftcore.base.baselines import pairs
from ftcore.calibration.calibration import Calibration
from ftcore.calibration.inversion import Array, visible_fluxes

_OPPOSED_COSINE = -0.99
_NO_CONFUSION = 1e-6


def flux_confusion(calibration: Calibration) -> Array:
    """(telescopes, telescopes): from the true fluxes to how far the P2VM's fall short of them."""
    count, labels = calibration.telescopes, calibration.polarisation
    columns = np.where(calibration.bad_pixels[:, :, None], 0.0, calibration.v2pm[:, :, :count])
    mixings = [visible_fluxes(columns[:, labels == label])[1] for label in np.unique(labels)]
    return np.asarray(np.eye(count) - np.median(np.concatenate(mixings), axis=0))


def separates_fluxes(calibration: Calibration) -> bool:
    return not flux_confusion(calibration).any()


def pools_fluxes(calibration: Calibration) -> bool:
    """Whether only the total of three or more is known, so that nothing tells who has gone dark."""
    unknown = round(flux_confusion(calibration).trace())
    return bool(unknown == calibration.telescopes - 1 > 1)


def flux_balance(calibration: Calibration) -> Array:
    """(baselines,) α where the sum α·F_j + F_k/α is known but its terms are not. Otherwise zero."""
    confusion, (first, second) = flux_confusion(calibration), pairs(calibration.telescopes)
    sizes = np.linalg.norm(confusion, axis=1).clip(min=_NO_CONFUSION)
    cosines = (confusion[first] * confusion[second]).sum(axis=1) / (sizes[first] * sizes[second])
    return np.where(cosines < _OPPOSED_COSINE, np.sqrt(sizes[second] / sizes[first]), 0.0)
