"""How telescopes and baselines are numbered, and how values pass between them."""

import math
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Ints2, Struct, kernel
from ftcore.control.algebra import factorise, fill, fill_rows, solve_lower, solve_upper


def mode_matrix(telescopes: int) -> NDArray[np.float64]:
    """(telescopes, telescopes − 1): orthonormal columns that span the zero-mean paths."""
    modes = (
        np.triu(np.ones((telescopes, telescopes - 1))) - np.diag(range(1, telescopes), -1)[:, :-1]
    )
    return np.asarray(modes / np.linalg.norm(modes, axis=0))


def spanning_tree(telescopes: int, measured: NDArray[np.bool_], root: int) -> list[int]:
    """The baselines by which a breadth-first walk from this telescope reaches all the others.

    It counts on from the root, so that each root of a ring does without another baseline.
    """
    numbers = {frozenset(pair): at for at, pair in enumerate(combinations(range(telescopes), 2))}
    reached, tree = [root], []
    for telescope in reached:
        for other in [*range(root, telescopes), *range(root)]:
            baseline = numbers.get(frozenset((telescope, other)), -1)
            if other not in reached and measured[baseline]:
                reached.append(other)
                tree.append(baseline)
    return tree


class Geometry(Struct):
    telescopes: int
    baselines: int
    wavelength_um: float  # λ0
    first: Ints1  # (baselines,) j of baseline jk
    second: Ints1  # (baselines,) k of baseline jk
    is_sparse: bool  # Some pairs are not measured.
    measured: Bools1  # (baselines,)
    measured_baselines: Ints1  # their numbers
    trees: Ints2  # (telescopes, telescopes − 1) the `spanning_tree` from each
    normal: Floats2  # (telescopes, telescopes) scratch

    def __init__(self, calibration: Calibration) -> None:
        telescopes, pairs = calibration.telescopes, calibration.baselines
        measured = calibration.measured
        super().__init__(
            telescopes=telescopes,
            baselines=len(pairs),
            wavelength_um=calibration.central_wavelength,
            first=[j for j, _ in pairs],
            second=[k for _, k in pairs],
            is_sparse=not measured.all(),
            measured=measured,
            measured_baselines=np.flatnonzero(measured),
            trees=[spanning_tree(telescopes, measured, root) for root in range(telescopes)],
            normal=np.zeros((telescopes, telescopes)),
        )


@kernel
def across(geometry: Geometry, paths: Floats1, baseline: int) -> float:
    """One row of M · paths."""
    return float(paths[geometry.first[baseline]] - paths[geometry.second[baseline]])


@kernel
def is_frontier(geometry: Geometry, paths: Floats1, baseline: int) -> bool:
    """Whether just one of its telescopes has a path yet. The other's is NaN."""
    first, second = geometry.first[baseline], geometry.second[baseline]
    return math.isnan(paths[first]) != math.isnan(paths[second])


@kernel
def reach_across(geometry: Geometry, paths: Floats1, baseline: int, difference: float) -> None:
    """Fill in the path that a frontier lacks."""
    first, second = geometry.first[baseline], geometry.second[baseline]
    if math.isnan(paths[first]):
        paths[first] = paths[second] + difference
    else:
        paths[second] = paths[first] - difference


@kernel
def label_groups(geometry: Geometry, connected: Bools1, groups: Ints1) -> int:
    """Label each telescope with the lowest one that it connects to, and count the groups.

    The count is the number of telescopes less the rank of MᵀW⁻¹M.
    """
    count = geometry.telescopes
    for telescope in range(geometry.telescopes):
        groups[telescope] = telescope
    for baseline in range(geometry.baselines):
        one, other = groups[geometry.first[baseline]], groups[geometry.second[baseline]]
        if connected[baseline] and one != other:
            count -= 1
            for telescope in range(geometry.telescopes):
                if groups[telescope] == max(one, other):
                    groups[telescope] = min(one, other)
    return count


@kernel
def fit_telescopes(geometry: Geometry, values: Floats1, weights: Floats1, paths: Floats1) -> None:
    """paths ← M† · values (eq. Mdag): weighted least squares, with zero mean in each group."""
    normal = geometry.normal
    fill_rows(normal, 0.0)
    fill(paths, 0.0)
    heaviest = 1e-100
    for baseline in range(geometry.baselines):
        weight = weights[baseline]
        if weight > 0:
            j, k = geometry.first[baseline], geometry.second[baseline]
            normal[j, j] += weight
            normal[k, k] += weight
            normal[k, j] -= weight
            paths[j] += weight * values[baseline]
            paths[k] -= weight * values[baseline]
            heaviest = max(heaviest, weight)
    for telescope in range(geometry.telescopes):
        normal[telescope, telescope] += 1e-10 * heaviest  # Picks the pseudo-inverse's solution.
    factorise(normal)
    solve_lower(normal, paths)
    solve_upper(normal, paths)
