"""Work out which pixels of which image make up each output of each channel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.calibration.channel_settings import ChannelSettings, Region
from ftcore.calibration.limits import MAX_OUTPUTS

Shape = tuple[int, int]

_MAX_MASK_BYTES = 2**24


class Box(NamedTuple):
    image: int  # from 0
    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True, eq=False)
class Layout:
    shapes: Sequence[Shape]
    """The (rows, columns) of each image. A pixel's index counts through them end to end."""
    boxes: Sequence[Box]
    sources: NDArray[np.int64]
    """(channels, outputs, pixels in a bin) indexes."""
    used: NDArray[np.bool_]
    """For each index: neither masked nor a counter."""
    channel_shape: Shape | None = None
    """Of a channel's outputs, if they are an image."""

    @property
    def is_plain(self) -> bool:
        """Whether the images, as they are, are the frame."""
        return np.array_equal(self.sources.ravel(), np.arange(len(self.used))) and (
            self.sources.shape[2] == 1 and bool(self.used.all())
        )


def lay_out(settings: ChannelSettings, shapes: Sequence[Shape], channels: int) -> Layout:
    starts = np.cumsum([0, *map(math.prod, shapes)])
    regions = settings.regions or [Region(image=image + 1) for image in range(len(shapes))]
    boxes = [_box(region, number, shapes) for number, region in enumerate(regions, start=1)]
    if sum(box.width * box.height for box in boxes) > 2 * starts[-1]:
        raise InputError("channels.regions cover the images more than twice over")
    bins = [_binned(box, shapes[box.image][1], settings) + starts[box.image] for box in boxes]
    sources, channel_shape = _by_channel(bins, settings.dispersion, channels)
    if sources.shape[1] > MAX_OUTPUTS:
        raise InputError(
            f"a channel would have {sources.shape[1]} outputs, over the limit of {MAX_OUTPUTS}. "
            "Choose pixels with channels.regions, or sum them with channels.bin_x and bin_y."
        )
    used = [np.ones(shape, bool) for shape in shapes]
    if settings.mask is not None:
        used = _read_mask(settings.mask, shapes)
    for image in used:
        for x, y in settings.counter_pixels:
            if y >= image.shape[0] or x >= image.shape[1]:
                raise InputError(f"the counter at [{x}, {y}] is outside {_size(image.shape)}")
            image[y, x] = False
    return Layout(shapes, boxes, sources, np.concatenate(used, axis=None), channel_shape)


def _size(shape: Sequence[int]) -> str:
    return f"an image of {shape[-1]} columns and {shape[-2]} rows"


def _box(region: Region, number: int, shapes: Sequence[Shape]) -> Box:
    if region.image > len(shapes):
        raise InputError(f"region {number} is of image {region.image}, and there are {len(shapes)}")
    rows, columns = shape = shapes[region.image - 1]
    width, height = region.width or columns - region.x, region.height or rows - region.y
    if min(width, height) < 1 or region.x + width > columns or region.y + height > rows:
        raise InputError(f"region {number} goes outside {_size(shape)}; x and y count from 0")
    return Box(region.image - 1, region.x, region.y, width, height)


def _binned(box: Box, columns: int, settings: ChannelSettings) -> NDArray[np.int64]:
    """(rows, columns, pixels in a bin) indexes into the box's own image."""
    if box.width % settings.bin_x or box.height % settings.bin_y:
        raise InputError(
            f"bins of {settings.bin_x} × {settings.bin_y} do not fill "
            f"a region of {box.width} × {box.height} pixels"
        )
    indexes = np.add.outer((box.y + np.arange(box.height)) * columns, box.x + np.arange(box.width))
    shape = box.height // settings.bin_y, box.width // settings.bin_x
    bins = indexes.reshape(shape[0], settings.bin_y, shape[1], settings.bin_x)
    return np.asarray(bins.swapaxes(1, 2).reshape(*shape, -1))


def _by_channel(
    bins: list[NDArray[np.int64]], dispersion: str | None, channels: int
) -> tuple[NDArray[np.int64], Shape | None]:
    heights, widths = ({one.shape[axis] for one in bins} for axis in (0, 1))
    counts = {"none": {len(bins)}, "x": widths, "y": heights}
    fitting = [one for one in counts if counts[one] == {channels} and dispersion in (None, one)]
    if not fitting:
        said = {one: " or ".join(map(str, sorted(counts[one]))) for one in counts}
        words = {"none": "regions", "x": "columns in a region", "y": "rows in a region"}
        found = ", ".join(
            f"{said[one]} {words[one]}" for one in counts if dispersion in (None, one)
        )
        raise InputError(f"there are {channels} wavelengths, one for each channel, but {found}")
    if fitting[0] == "x":
        return np.concatenate([one.swapaxes(0, 1) for one in bins], axis=1), None
    if fitting[0] == "y":
        return np.concatenate(bins, axis=1), None
    if len(heights) > 1 or len(widths) > 1:
        raise InputError("each region is a channel, so all must have the same width and height")
    rows, columns, pixels = bins[0].shape
    return np.reshape(bins, (channels, rows * columns, pixels)), (rows, columns)


def _read_mask(path: Path, shapes: Sequence[Shape]) -> list[NDArray[np.bool_]]:
    from ftcore.files.fits import open_fits

    with open_fits(path, _MAX_MASK_BYTES) as hdus:
        arrays = [np.array(hdu.data) for hdu in hdus if hdu.is_image and hdu.data is not None]
    masks = [one for array in arrays for one in np.atleast_2d(array).reshape(_planes(array))]
    if len(masks) not in (1, len(shapes)):
        raise InputError(f"{path} has {len(masks)} images, and the camera has {len(shapes)}")
    masks *= len(shapes) // len(masks)
    for mask, shape in zip(masks, shapes, strict=True):
        if mask.shape != shape:
            raise InputError(f"{path} has {_size(mask.shape)}, and the camera {_size(shape)}")
    return [np.nan_to_num(mask) != 0 for mask in masks]


def _planes(array: NDArray[np.generic]) -> tuple[int, ...]:
    return (-1, *np.atleast_2d(array).shape[-2:])
