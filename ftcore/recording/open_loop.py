"""The pseudo-open loop, made fit for spectra and for the simulator."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import across, baseline_matrix, pairs
from ftcore.base.errors import InputError
from ftcore.recording.choosing import only_one
from ftcore.recording.contents import Contents
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.welch import bridged

Array = NDArray[np.float64]

COLUMNS = ("usable", "locked", "open_loop_um", "predicted_um", "actuator_um", "delay_line_um")

_MAX_FRAMES = 2_000_000


def wrap(values: Array, period: float) -> Array:
    return np.asarray(values - period * np.round(values / period))


def is_tracked(block: Telemetry) -> NDArray[np.bool_]:
    """(rows, baselines): the phase was used, with both telescopes on the white-light fringe."""
    first, second = pairs(block["locked"].shape[1])
    tracked = block["usable"] & block["locked"][:, first] & block["locked"][:, second]
    return np.asarray(tracked & np.isfinite(block["open_loop_um"]))


class FringeSteps:
    """When the loop changes fringe its estimate steps by λ0, though the sky did not.

    The steps are found in the prediction, which has little noise. Give it the blocks in order.
    """

    def __init__(self, fringe_um: float) -> None:
        self._fringe_um = fringe_um
        self._last_um: Array | None = None
        self._total: Array | float = 0.0

    def remove(self, block: Telemetry) -> tuple[Array, Array]:
        """Return the pseudo-open loop without them, NaN where not tracked, and the steps."""
        expected_um = block["predicted_um"] - across(block["actuator_um"] + block["delay_line_um"])
        before_um = expected_um[:1] if self._last_um is None else self._last_um
        steps = np.round(np.diff(expected_um, axis=0, prepend=before_um) / self._fringe_um)
        steps = np.nan_to_num(steps, posinf=0, neginf=0)
        totals = self._total + np.cumsum(steps, axis=0)
        self._last_um, self._total = expected_um[-1:], totals[-1]
        paths_um = block["open_loop_um"] - self._fringe_um * totals
        return np.where(is_tracked(block), paths_um, np.nan), steps


def check_order(contents: Contents, frames: NDArray[np.int64], before: int = -1) -> None:
    if len(backwards := np.flatnonzero(np.diff(frames, prepend=before) <= 0)):
        frame = frames[backwards[0] - 1] if backwards[0] else before
        raise InputError(f"{contents.title} is damaged: its frames do not rise after {frame}")


def disturbance_um(contents: Contents, blocks: Iterable[Telemetry]) -> Array:
    limit_s = _MAX_FRAMES * only_one(contents, "camera modes").frame_period
    too_long = InputError(
        f"{contents.title} lasts over the limit of {limit_s:g} s. Give one of its files."
    )
    if contents.frames > _MAX_FRAMES:
        raise too_long
    telescopes, steps = len(contents.telescope_names), FringeSteps(contents.fringe_um)
    matrix = baseline_matrix(telescopes)[contents.measured]
    parts = [(np.empty(0, np.int64), np.empty((0, len(matrix))))]
    parts += [
        (block["frame"].copy(), steps.remove(block)[0][:, contents.measured]) for block in blocks
    ]
    frames, paths_um = (np.concatenate(column) for column in zip(*parts, strict=True))
    check_order(contents, frames)
    locked = frames[np.isfinite(paths_um).all(axis=1)]
    if len(locked) < 2:
        raise InputError(f"{contents.title} never had a lock on all its telescopes")
    first, last = contents.stretch_indices(locked[[0, -1]])
    # Two stars' fringes may be millimetres apart, and a line between them is no disturbance.
    only_one(contents.cut(contents.stretches[first], contents.stretches[last]), "targets")
    if locked[-1] - locked[0] >= _MAX_FRAMES:
        raise too_long
    paths_um = bridged(frames, paths_um, np.arange(locked[0], locked[-1] + 1))

    from ftcore.recording.denoising import telescope_paths  # SciPy's filters are slow to import.

    paths_um = telescope_paths(paths_um - paths_um[0], matrix)
    return np.asarray(paths_um - paths_um[0])
