"""A user's table of paths or a recording, resampled to the simulator's step and made to loop."""

import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import ftcore
from ftcore import InputError
from ftcore.files import read_bytes
from ftcore_sim.light.csv_table import read_csv
from ftcore_sim.settings import SimSettings, is_recording

Array = NDArray[np.float64]

_MAX_BYTES = 64 * 2**20
_MAX_STEPS = 4_000_000
_MIN_ROWS = 4
_MAX_PATH_UM = 1e4
_MICRONS = {"m": 1e6, "mm": 1e3, "um": 1.0, "micron": 1.0, "microns": 1.0, "nm": 1e-3}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6}


def load_disturbance(settings: SimSettings, telescopes: int, step_s: float) -> Array:
    """Return (steps, telescopes) µm. Without a file, that is one row of zeros."""
    path = settings.disturbance
    if path is None:
        return np.zeros((1, telescopes))
    if is_recording(path):
        return _from_recording(path, settings, telescopes, step_s)
    is_npy = path.suffix.lower() == ".npy"
    names, table = ([], _read_npy(path)) if is_npy else read_csv(path, _MAX_BYTES)
    if len(table) < _MIN_ROWS:
        raise InputError(f"{path} has {len(table)} rows, and needs at least {_MIN_ROWS}")
    names = names or [""] * table.shape[1]
    times = [index for index, name in enumerate(names) if _is_time(name)][:1]
    beams = [index for index in range(len(names)) if index not in times]
    if len(beams) != telescopes:
        raise InputError(
            f"{path} has {len(beams)} columns of paths, for {telescopes} telescopes. "
            "Only columns of plain numbers count, and time needs a header such as time_s."
        )
    beams = _in_telescope_order(beams, names)
    paths_um = table[:, beams] * [_microns(path, names[index], settings) for index in beams]
    if not (np.abs(paths_um) <= _MAX_PATH_UM).all():
        raise InputError(f"{path} has paths that are not finite or are over {_MAX_PATH_UM:g} µm")
    if times:
        times_s = _seconds(path, names[times[0]], table[:, times[0]])
    elif settings.disturbance_period_s:
        times_s = np.arange(len(table), dtype=float) * settings.disturbance_period_s
    else:
        raise InputError(
            f"{path} has no time column of plain numbers, so set sim.disturbance_period_s"
        )
    return _resampled(path, times_s - times_s[0], paths_um, step_s)


def _from_recording(path: Path, settings: SimSettings, telescopes: int, step_s: float) -> Array:
    recording = ftcore.read_telemetry(path, settings.disturbance_run, settings.disturbance_stretch)
    paths_um = recording.disturbance_um()
    if paths_um.shape[1] != telescopes:
        raise InputError(
            f"{path} has {paths_um.shape[1]} telescopes, and the simulator {telescopes}"
        )
    times_s = np.arange(len(paths_um), dtype=float) * recording.frame_period
    return _resampled(path, times_s, paths_um, step_s)


def _read_npy(path: Path) -> Array:
    content = read_bytes(path, _MAX_BYTES)
    try:
        table = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from None
    if table.ndim != 2 or table.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {table.dtype} of shape {table.shape}, "
            "but must hold real numbers of shape (rows, telescopes)"
        )
    return np.asarray(table, float)


def _in_telescope_order(columns: list[int], names: list[str]) -> list[int]:
    """By the number in each name, as in ut3_um, if each has its own; otherwise as they stand."""
    numbered = {
        int(found[0]): column
        for column in columns
        if len(found := re.findall(r"[0-9]{1,9}", names[column])) == 1
    }
    return [numbered[n] for n in sorted(numbered)] if len(numbered) == len(columns) else columns


def _words(name: str) -> list[str]:
    # Both the micro sign and the Greek letter fold to the latter.
    return re.findall(r"[^\W_]+", name.casefold().replace("μ", "u")) or [""]


def _is_time(name: str) -> bool:
    words = _words(name)
    return words[0] == "time" or words[-1] in _SECONDS or words == ["t"]


def _microns(path: Path, name: str, settings: SimSettings) -> float:
    stated = _MICRONS.get(_words(name)[-1])
    given = _MICRONS.get(settings.disturbance_unit or "")
    if stated and given and stated != given:
        raise InputError(f"{path}: column {name!r} contradicts sim.disturbance_unit")
    if scale := stated or given:
        return scale
    what = f"column {name!r} has no unit, such as _um or _nm" if name else "the paths have no unit"
    raise InputError(f"{path}: {what}, so set sim.disturbance_unit")


def _seconds(path: Path, name: str, times: Array) -> Array:
    scale = _SECONDS.get(_words(name)[-1])
    if scale is None:
        raise InputError(f"{path}: column {name!r} has no unit; name it time_s or time_ms")
    if len(backwards := np.flatnonzero(np.diff(times) <= 0)):
        raise InputError(f"{path}: time does not rise after {times[backwards[0]]:g}")
    return times * scale


def _resampled(path: Path, times_s: Array, paths_um: Array, step_s: float) -> Array:
    from scipy.interpolate import CubicSpline  # Slow to import, and most runs have no file.

    if times_s[-1] / step_s > _MAX_STEPS / 2:
        limit_s = _MAX_STEPS / 2 * step_s
        raise InputError(f"{path} lasts {times_s[-1]:g} s, over the limit of {limit_s:g} s")
    largest_step_um = np.abs(np.diff(paths_um, axis=0)).max(axis=0)
    if (np.abs(paths_um[-1] - paths_um[0]) <= largest_step_um).all():
        times_s = np.append(times_s, times_s[-1] + np.median(np.diff(times_s)))
        paths_um = np.vstack([paths_um, paths_um[0]])
    else:  # The ends do not meet, so play it there and back rather than jump.
        times_s = np.append(times_s, 2 * times_s[-1] - times_s[-2::-1])
        paths_um = np.vstack([paths_um, paths_um[-2::-1]])
    steps_s = np.linspace(0, times_s[-1], max(round(times_s[-1] / step_s), 1), endpoint=False)
    return np.asarray(CubicSpline(times_s, paths_um, bc_type="periodic")(steps_s))
