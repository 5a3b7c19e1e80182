"""Settings that name telescopes, checked against how many there are."""

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError


def chosen_telescopes(numbers: tuple[int, ...], telescopes: int) -> NDArray[np.bool_]:
    """A mask from numbers counted from 1, where none means all."""
    if numbers and max(numbers) > telescopes:
        raise InputError(f"sim: there is no telescope {max(numbers)}, only 1 to {telescopes}")
    return np.isin(np.arange(1, telescopes + 1), numbers or range(1, telescopes + 1))


def per_telescope(name: str, values: tuple[float, ...], telescopes: int) -> NDArray[np.float64]:
    """One value for each telescope, where none means zeros."""
    if values and len(values) != telescopes:
        raise InputError(f"sim.{name} has {len(values)} values, for {telescopes} telescopes")
    return np.array(values or [0.0] * telescopes)
