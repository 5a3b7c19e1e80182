"""Settings that name telescopes, checked against how many there are."""

from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError


def chosen_telescopes(numbers: tuple[int, ...], telescopes: int) -> NDArray[np.bool_]:
    """A mask from numbers counted from 1, where none means all."""
    if numbers and max(numbers) > telescopes:
        raise InputError(f"sim: there is no telescope {max(numbers)}, only 1 to {telescopes}")
    return np.isin(np.arange(1, telescopes + 1), numbers or range(1, telescopes + 1))


def chosen_pairs(pairs: str | tuple[tuple[int, int], ...], telescopes: int) -> NDArray[np.bool_]:
    """A mask of the baselines, from a layout's name or from pairs counted from 1."""
    numbers = range(1, telescopes + 1)
    every, chain = list(combinations(numbers, 2)), list(pairwise(numbers))
    star, ring = every[: telescopes - 1], [*chain, (1, telescopes)]
    layouts = {"all": every, "chain": chain, "ring": ring, "star": star}
    chosen = layouts[pairs] if isinstance(pairs, str) else [(min(p), max(p)) for p in pairs]
    for pair in chosen:
        if pair not in every:
            raise InputError(f"sim.pairs: {list(pair)} is not two of telescopes 1 to {telescopes}")
    return np.array([pair in chosen for pair in every])


def per_telescope(name: str, values: tuple[float, ...], telescopes: int) -> NDArray[np.float64]:
    """One value for each telescope, where none means zeros."""
    if values and len(values) != telescopes:
        raise InputError(f"sim.{name} has {len(values)} values, for {telescopes} telescopes")
    return np.array(values or [0.0] * telescopes)
