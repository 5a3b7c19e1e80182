"""The little linear algebra that the step needs, written out so that it calls no BLAS.

Matrices marked "padded" have rows of whole vectors, filled out with zeros.
"""

import math

from ftcore.compiled import Floats1, Floats2, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, store_lanes, sum_lanes, zero_lanes


@kernel
def wrap(path: float, wavelength: float) -> float:
    """Take whole fringes off a path, leaving it within half a fringe of zero."""
    return path - wavelength * math.floor(path / wavelength + 0.5)


@kernel
def clamp(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@kernel
def fill(values: Floats1, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@kernel
def fill_rows(matrix: Floats2, value: float) -> None:
    for row in range(len(matrix)):
        fill(matrix[row], value)


@kernel
def copy_rows(source: Floats2, destination: Floats2) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            destination[row, column] = source[row, column]


@kernel
def add_scaled(values: Floats1, scale: float, other: Floats1) -> None:
    for index in range(len(values)):
        values[index] += scale * other[index]


@kernel
def mean(values: Floats1) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total / len(values)


@kernel
def factorise(matrix: Floats2) -> None:
    """Overwrite the lower triangle of a positive definite matrix with its Cholesky factor."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            else:  # Rounding may leave a pivot just short of positive.
                matrix[row, row] = math.sqrt(max(value, 1e-14 * matrix[row, row], 1e-300))


@kernel
def solve_lower(factor: Floats2, values: Floats1) -> None:
    """values ← factor⁻¹ · values"""
    for row in range(len(factor)):
        for column in range(row):
            values[row] -= factor[row, column] * values[column]
        values[row] /= factor[row, row]


@kernel
def solve_upper(factor: Floats2, values: Floats1) -> None:
    """values ← factor⁻ᵀ · values"""
    for row in range(len(factor) - 1, -1, -1):
        for column in range(row + 1, len(factor)):
            values[row] -= factor[column, row] * values[column]
        values[row] /= factor[row, row]


@kernel
def dot_rows(left: Floats2, left_row: int, right: Floats2, right_row: int) -> float:
    """The dot product of one row of each padded matrix."""
    total = zero_lanes()
    for column in range(0, left.shape[1], LANES):
        total = add_product(
            total, load_lanes(left, left_row, column), load_lanes(right, right_row, column)
        )
    return float(sum_lanes(total))


@kernel
def multiply(left: Floats2, right: Floats2, inner: int, product: Floats2) -> None:
    """product ← left[:, :inner] · right[:inner], with `right` and `product` padded."""
    last = len(product) - 1
    # Three rows share each load of `right`. Past the end, the last row is simply done again.
    for row0 in range(0, len(product), 3):
        row1, row2 = min(row0 + 1, last), min(row0 + 2, last)
        for column in range(0, product.shape[1], LANES):
            sum0 = sum1 = sum2 = zero_lanes()
            for index in range(inner):
                lanes = load_lanes(right, index, column)
                sum0 = add_product(sum0, left[row0, index], lanes)
                sum1 = add_product(sum1, left[row1, index], lanes)
                sum2 = add_product(sum2, left[row2, index], lanes)
            store_lanes(product, row0, column, sum0)
            store_lanes(product, row1, column, sum1)
            store_lanes(product, row2, column, sum2)


@kernel
def subtract_gram(factor: Floats2, matrix: Floats2) -> None:
    """matrix ← matrix − factorᵀ · factor, both padded. A symmetric matrix stays exactly so."""
    last = len(factor) - 1
    for rank0 in range(0, len(factor), 3):
        rank1, rank2 = min(rank0 + 1, last), min(rank0 + 2, last)
        for row in range(len(matrix)):
            scale0 = -factor[rank0, row]
            scale1 = -factor[rank1, row] if rank1 > rank0 else 0.0
            scale2 = -factor[rank2, row] if rank2 > rank1 else 0.0
            for column in range(0, matrix.shape[1], LANES):
                lanes = load_lanes(matrix, row, column)
                lanes = add_product(lanes, scale0, load_lanes(factor, rank0, column))
                lanes = add_product(lanes, scale1, load_lanes(factor, rank1, column))
                lanes = add_product(lanes, scale2, load_lanes(factor, rank2, column))
                store_lanes(matrix, row, column, lanes)
