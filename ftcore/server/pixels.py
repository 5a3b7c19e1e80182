"""The camera's newest frame, as the dashboard draws it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration.channel_settings import ChannelSettings
from ftcore.local.session import LocalSession
from ftcore.realtime.abi import Backend
from ftcore.realtime.devices.wrapper import layers
from ftcore.realtime.images.channels import Channels
from ftcore.realtime.images.layout import Layout, lay_out
from ftcore.server.columns import plain_column

Mask = NDArray[np.bool_]

_MAX_CELLS = 4096
_MAX_IMAGE_CELLS = 20_480  # of all the images together


def pixel_view(session: LocalSession) -> dict[str, Any] | None:
    """A row for each channel, or the camera's `images`. A cell may be the brightest of some pixels.

    A pixel is marked if it saturated in any frame that the loop still has, since fringes move.
    """
    calibration, ring = session.calibration, session.engine.recent_frames
    frames = ring.latest(len(ring.rows))
    recent_adu = frames["pixels_adu"][frames["frame"] >= session.setup_frame]
    if not len(recent_adu):
        return None
    bad = calibration.bad_pixels
    known_adu = np.where(np.isfinite(recent_adu) & ~bad, recent_adu, np.nan)
    peak_adu = np.fmax.reduce(known_adu, axis=0)
    saturated = peak_adu >= (calibration.saturation_adu or math.inf)
    channels, outputs = bad.shape
    width = math.ceil(outputs / (_MAX_CELLS // channels))
    brightest_adu = float(np.fmax.reduce(peak_adu, axis=None))
    view = {
        "saturated_pixels": int(saturated.sum()),
        "dark_adu": float(np.median(calibration.dark_adu)),
        "brightest_adu": None if math.isnan(brightest_adu) else brightest_adu,
        "saturation_adu": calibration.saturation_adu,
    }
    if found := _images_of(session.engine.backend, known_adu[-1]):
        return view | {"images": list(_images(*found, saturated, bad))}
    cells = _cells(known_adu[-1], saturated, bad, 1, width)
    return view | cells | {"outputs": outputs, "outputs_in_a_cell": width}


def _images_of(
    backend: Backend, frame_adu: NDArray[np.float64]
) -> tuple[Layout, NDArray[np.float64]] | None:
    """Where the channels are in the images, and the images end to end."""
    for layer in layers(backend):
        if isinstance(layer, Channels):
            images_adu = layer.images
            return layer.layout, frame_adu.ravel() if images_adu is None else images_adu
    (channels, outputs), shape = frame_adu.shape, backend.image_shape
    if isinstance(shape, tuple) and len(shape) == 2 and math.prod(shape) == outputs:
        return lay_out(ChannelSettings(), [shape] * channels, channels), frame_adu.ravel()
    return None


def _images(
    layout: Layout, images_adu: NDArray[np.float64], saturated: Mask, bad: Mask
) -> Iterator[dict[str, Any]]:
    """A pixel that is masked or holds a counter is left blank, and so is not called bad."""
    marks = np.zeros((2, len(images_adu)), bool)
    marks[0, layout.sources[saturated]] = marks[1, layout.sources[bad]] = True
    planes = [
        np.where(layout.used & np.isfinite(images_adu), images_adu, np.nan),
        *marks & layout.used,
    ]
    side, start = math.ceil(math.sqrt(len(images_adu) / _MAX_IMAGE_CELLS)), 0
    for image, (rows, columns) in enumerate(layout.shapes):
        adu, full, spoilt = (one[start:][: rows * columns].reshape(rows, columns) for one in planes)
        start += rows * columns
        regions = [
            {"number": number, "x": box.x, "y": box.y, "width": box.width, "height": box.height}
            for number, box in enumerate(layout.boxes, start=1)
            if box.image == image and (box.height, box.width) != (rows, columns)
        ]
        facts = {"rows": rows, "columns": columns, "cell_side": side, "regions": regions}
        yield _cells(adu, full, spoilt, side, side) | facts


def _cells(
    adu: NDArray[np.float64], saturated: Mask, bad: Mask, height: int, width: int
) -> dict[str, Any]:
    def merged(merge: np.ufunc, pixels: NDArray[Any]) -> Any:
        rows = merge.reduceat(pixels, np.arange(0, len(pixels), height), axis=0)
        return merge.reduceat(rows, np.arange(0, pixels.shape[1], width), axis=1)

    return {
        "adu": plain_column(merged(np.fmax, adu), 2),
        "saturated": merged(np.logical_or, saturated).tolist(),
        "bad": merged(np.logical_and, bad).tolist(),
    }
