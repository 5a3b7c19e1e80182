"""Matrices that take a channel's pixels to its results: one kind for fibres, and one for images."""

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Floats1, Floats2, Floats3, Ints2, Struct, kernel
from ftcore.compiled.jit import summing_kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, store_lanes, zero_lanes
from ftcore.compiled.struct import Singles1, Singles2

MIN_IMAGE_OUTPUTS = 512

_NEGLIGIBLE = 1e-12


class PixelMap(Struct):
    """In double precision. It skips the pixels that a block of results does not use."""

    matrix: Floats3  # (channels, outputs, results, padded)
    first_output: Ints2  # (channels, blocks of results)
    end_output: Ints2

    def __init__(self, rows: NDArray[np.float64]) -> None:
        """`rows` is (channels, results, outputs)."""
        channels, results, outputs = rows.shape
        matrix = np.zeros((channels, outputs, padded(results)))
        matrix[:, :, :results] = rows.transpose(0, 2, 1)
        size = np.abs(matrix).reshape(channels, outputs, padded(results) // LANES, LANES).max(3)
        used = size > _NEGLIGIBLE * size.max(axis=1, keepdims=True)
        super().__init__(
            matrix=matrix,
            first_output=used.argmax(axis=1),
            end_output=(outputs - used[:, ::-1].argmax(axis=1)) * used.any(axis=1),
        )


class ImageMap(Struct):
    """Memory sets its speed, so it is in single precision and holds each different row once."""

    rows: Singles2  # (different rows, outputs), each with sizes that sum to 1
    row: Ints2  # (channels, results) which of them
    scale: Floats2  # (channels, results) zero for a result that no pixel tells of

    def __init__(self, rows: NDArray[np.float64], tolerance: float) -> None:
        """`rows` is (channels, results, outputs). Neighbours that are this alike share one."""
        scale = np.abs(rows).sum(axis=2)
        shapes = rows / np.where(scale > 0, scale, 1)[:, :, None]
        shapes[np.abs(shapes) < _NEGLIGIBLE] = 0  # Denormal numbers are slow.
        is_new = scale > 0
        for channel, channel_shapes in enumerate(shapes):
            shared = np.full(rows.shape[2], np.inf)
            for result in np.flatnonzero(is_new[channel]):
                is_new[channel, result] = np.abs(channel_shapes[result] - shared).sum() > tolerance
                shared = channel_shapes[result] if is_new[channel, result] else shared
        row = is_new.cumsum().reshape(scale.shape) - 1
        super().__init__(rows=shapes[is_new], row=row, scale=scale)


@kernel
def map_pixels(pixel_map: PixelMap, pixels: Floats2, results: Floats2) -> None:
    for channel in range(len(pixels)):
        matrix = pixel_map.matrix[channel]
        for block in range(pixel_map.first_output.shape[1]):
            first = pixel_map.first_output[channel, block]
            total = zero_lanes()
            # Saying that the index is not negative spares numba's test for wrap-around.
            for output in range(max(first, 0), pixel_map.end_output[channel, block]):
                lanes = load_lanes(matrix, output, block * LANES)
                total = add_product(total, pixels[channel, output], lanes)
            store_lanes(results, channel, block * LANES, total)


@kernel
def map_image(image_map: ImageMap, channel: int, image: Singles1, results: Floats1) -> None:
    last_row, total = -1, 0.0
    for result in range(image_map.row.shape[1]):
        row = image_map.row[channel, result]
        if row != last_row and image_map.scale[channel, result]:
            last_row, total = row, _dot(image_map.rows[row], image)
        results[result] = image_map.scale[channel, result] * total


@summing_kernel
def _dot(row: Singles1, image: Singles1) -> float:
    total = np.float32(0)
    for output in range(len(image)):
        total += row[output] * image[output]
    return float(total)
