"""The order of the baselines, and the way from telescopes to them."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray


def pairs(telescopes: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and the second telescope of each baseline."""
    first, second = np.transpose(list(combinations(range(telescopes), 2)))
    return first, second


def across(paths: NDArray[np.float64]) -> NDArray[np.float64]:
    """M · paths, for each row."""
    first, second = pairs(paths.shape[1])
    return np.asarray(paths[:, first] - paths[:, second])


def baseline_matrix(telescopes: int) -> NDArray[np.float64]:
    """The paper's M, (baselines, telescopes): row jk has +1 at j and −1 at k."""
    first, second = pairs(telescopes)
    return np.asarray(np.eye(telescopes)[first] - np.eye(telescopes)[second])


def baseline_names(telescopes: int) -> list[str]:
    return [f"{j + 1}-{k + 1}" for j, k in zip(*pairs(telescopes), strict=True)]


def joined_groups(joined: NDArray[np.bool_], among: Iterable[int]) -> list[list[int]]:
    """Split these telescopes, counted from 1, into the groups that the marked baselines join."""
    groups = {number: {number} for number in among}
    first, second = pairs(math.isqrt(2 * len(joined)) + 1)
    for j, k in zip(first[joined] + 1, second[joined] + 1, strict=True):
        if j in groups and k in groups:
            merged = groups[j] | groups[k]
            groups |= dict.fromkeys(merged, merged)
    return sorted(sorted(group) for number, group in groups.items() if number == min(group))


def group_names(groups: Iterable[list[int]]) -> str:
    *others, last = map(str, groups)
    return f"{', '.join(others)} and {last}" if others else last
