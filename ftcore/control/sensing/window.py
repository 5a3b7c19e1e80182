"""Running sums over the last so many samples, for several independent rows."""

import numpy as np

from ftcore.compiled import Floats1, Floats2, Floats3, Ints1, Struct, kernel
from ftcore.control.algebra import fill


class Window(Struct):
    """Write a sample to `sample`, then `push` it to a row. Each row keeps its own pace."""

    length: int
    sample: Floats1  # (width,)
    total: Floats2  # (rows, width)
    count: Floats1  # (rows,) samples in the total
    ring: Floats3  # (rows, length, width)
    cursor: Ints1  # (rows,)
    lap_total: Floats2  # (rows, width) the sum since the cursor was last at zero

    def __init__(self, rows: int, length: int, width: int) -> None:
        super().__init__(
            length=length,
            sample=np.zeros(width),
            total=np.zeros((rows, width)),
            count=np.zeros(rows),
            ring=np.broadcast_to(0.0, (rows, length, width)),
            cursor=np.zeros(rows),
            lap_total=np.zeros((rows, width)),
        )


@kernel
def push(window: Window, row: int) -> None:
    """Add `sample` to a row, and drop the row's oldest sample if it is full."""
    full = window.count[row] >= window.length
    slot = window.cursor[row]
    lap_ends = slot + 1 == window.length
    for index in range(len(window.sample)):
        value = window.sample[index]
        leaving = window.ring[row, slot, index] if full else 0.0
        window.ring[row, slot, index] = value
        lap_total = window.lap_total[row, index] + value
        # Starting afresh at each lap sheds the rounding that a bright spell would leave behind.
        window.total[row, index] = (
            lap_total if lap_ends else window.total[row, index] + value - leaving
        )
        window.lap_total[row, index] = 0.0 if lap_ends else lap_total
    window.cursor[row] = 0 if lap_ends else slot + 1
    window.count[row] += 0.0 if full else 1.0


@kernel
def blend(window: Window, row: int, memory: float) -> None:
    """Instead of `push`: add `sample` to a total that forgets, over `memory` samples."""
    keep = 1 - 1 / memory
    for index in range(len(window.sample)):
        window.total[row, index] = keep * window.total[row, index] + window.sample[index]
    window.count[row] = keep * window.count[row] + 1


@kernel
def clear(window: Window, row: int) -> None:
    fill(window.total[row], 0.0)
    fill(window.lap_total[row], 0.0)
    window.count[row] = 0.0
    window.cursor[row] = 0
