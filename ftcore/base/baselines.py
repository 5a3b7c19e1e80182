"""The order of the baselines, and the way from telescopes to them."""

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
