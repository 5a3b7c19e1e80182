"""Why a fit may give no model."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ftcore.control.fitting.design import Autoregression

MIN_FIT_FRAMES = 900


class FitRefusedError(Exception):
    """The fit gave no model that is safe to use, so the old one stays."""


class TooFewFramesError(FitRefusedError):
    def __init__(self) -> None:
        super().__init__(f"there are not yet {MIN_FIT_FRAMES} frames with fringes")


def refuse_unsafe(fitted: "Autoregression") -> None:
    if not (np.isfinite(fitted.coefficients).all() and np.isfinite(fitted.noise).all()):
        raise FitRefusedError("the fitted model is not finite")
    order, modes, _ = fitted.coefficients.shape
    companion = np.eye(order * modes, k=-modes)
    companion[:modes] = np.hstack(list(fitted.coefficients))
    radius = np.abs(np.linalg.eigvals(companion)).max()
    if radius >= 1:
        raise FitRefusedError(f"the fitted model is unstable, with a pole at {radius:.4f}")
