"""A plot as a PNG with a palette, which is a fraction of the size of matplotlib's own."""

import struct
import zlib
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BITS, _PALETTE_KIND = 8, 3
_COLOURS = 160
_LEVELS = 16  # of each primary, in which colours are counted


def small_png(figure: Figure) -> bytes:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    rgb = np.asarray(canvas.buffer_rgba())[..., :3]
    cells = (rgb // (256 // _LEVELS)) @ (_LEVELS ** np.arange(3))
    counts = np.bincount(cells.ravel())
    sums = np.transpose([np.bincount(cells.ravel(), rgb[..., n].ravel()) for n in range(3)])
    colours = np.rint(sums / np.maximum(counts, 1)[:, None])
    palette = colours[np.argsort(-counts)[:_COLOURS]]
    nearest = np.abs(colours[:, None] - palette).sum(axis=2).argmin(axis=1).astype(np.uint8)
    lines = np.pad(nearest[cells], ((0, 0), (1, 0)))  # A line starts with its filter, here none.
    chunks = {
        b"IHDR": struct.pack(">2I5B", *cells.shape[::-1], _BITS, _PALETTE_KIND, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(lines.tobytes()),
        b"IEND": b"",
    }
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
