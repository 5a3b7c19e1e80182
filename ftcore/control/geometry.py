"""How telescopes, baselines and triangles are numbered, and how values pass between them."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Ints2, Struct, kernel
from ftcore.control.algebra import factorise, fill, fill_rows, solve_lower, solve_upper


def mode_matrix(telescopes: int) -> NDArray[np.float64]:
    """(telescopes, telescopes − 1): orthonormal columns that span the zero-mean paths."""
    modes = (
        np.triu(np.ones((telescopes, telescopes - 1))) - np.diag(range(1, telescopes), -1)[:, :-1]
    )
    return np.asarray(modes / np.linalg.norm(modes, axis=0))


class Geometry(Struct):
    telescopes: int
    baselines: int
    wavelength_um: float  # λ0
    first: Ints1  # (baselines,) j of baseline jk
    second: Ints1  # (baselines,) k of baseline jk
    triangles: Ints2  # (triangles, 3) baselines jk, kl and jl, for j < k < l
    normal: Floats2  # (telescopes, telescopes) scratch

    def __init__(self, telescopes: int, wavelength_um: float) -> None:
        pairs = list(combinations(range(telescopes), 2))
        triangles = [
            [pairs.index((a, b)), pairs.index((b, c)), pairs.index((a, c))]
            for a, b, c in combinations(range(telescopes), 3)
        ]
        super().__init__(
            telescopes=telescopes,
            baselines=len(pairs),
            wavelength_um=wavelength_um,
            first=[j for j, _ in pairs],
            second=[k for _, k in pairs],
            triangles=np.reshape(triangles, (-1, 3)),
            normal=np.zeros((telescopes, telescopes)),
        )


@kernel
def across(geometry: Geometry, paths: Floats1, baseline: int) -> float:
    """One row of M · paths."""
    return float(paths[geometry.first[baseline]] - paths[geometry.second[baseline]])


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
