"""Read GRAVITY's OPDC table into our columns, units and signs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import across
from ftcore.base.errors import InputError
from ftcore.base.state import IDLE, SEARCHING, TRACKING
from ftcore.calibration.gravity_p2vm import piezo_taps
from ftcore.files.versions import check_version
from ftcore.recording.contents import Chunks, Contents, Stretch
from ftcore.recording.opdc import table as opdc
from ftcore.recording.opdc.table import BASELINES, BEAMS, FRINGE_UM, UM_PER_RAD
from ftcore.recording.open_loop import wrap
from ftcore.recording.stored import Extension, extensions

Columns = dict[str, NDArray[Any]]

_MAX_ROWS = 20_000_000
_NEEDED = {"TIME": 1, "STATE": 1, "OPD": BASELINES, "KALMAN_OPD": BASELINES, "KALMAN_PIEZO": BEAMS}
_OPTIONAL = {
    "BASELINE_STATE": 1,
    "STEPS": 1,
    "PIEZO_DL_OFFSET": BEAMS,
    "VLTI_DL_OFFSET": BEAMS,
    opdc.TARGET_COLUMN: BEAMS,
}
_INPUTS = (7, 5, 3, 1)  # The laboratory's channel of each beam.


def read_opdc(path: Path) -> Contents:
    found = extensions(path)
    if "OPDC" not in found:
        if "V2PM" in found or "P2VM_FT" in found:
            raise InputError(f"{path} is a calibration, not a recording: it has no OPDC table")
        raise InputError(
            f"{path} has no OPDC table, and is not an ftcore recording. Of GRAVITY's files, try "
            "the raw one rather than a reduced product."
        )
    header = found["PRIMARY"].header
    sign = -1 if _is_first_export(header, found["OPDC"]) else 1
    table = _Table(found["OPDC"])
    time_us = table.time_us()
    frames, period_s = _frame_numbers(path, time_us)
    start_ns = _start_ns(header)

    def read(start: int, stop: int, names: Sequence[str]) -> Chunks:
        for rows in table.extension.chunks(start, stop):
            these = slice(start, start := start + len(rows))
            columns = _converted(table.columns(rows), sign) | {"frame": frames[these]}
            columns["utc_ns"] = (start_ns or 0) + 1000 * time_us[these]
            yield {name: columns[name] for name in names}

    blank = _converted(table.columns(np.empty(0, table.layout)), sign)
    counters = ["frame"] if start_ns is None else ["frame", "utc_ns"]
    blank = dict.fromkeys(counters, frames) | blank
    absent = np.diff(frames) - 1
    whole = Stretch(
        files=(path,),
        rows=range(len(frames)),
        frame_period=period_s,
        exposure_s=period_s,
        actuator_response=piezo_taps(path, header),
    )
    return Contents(
        name=f"{header['OBJECT']}, {path.name}" if header.get("OBJECT") else path.name,
        run=(whole,),
        stretches=(whole,),
        fringe_um=FRINGE_UM,
        telescope_names=_telescope_names(header),
        columns=np.dtype([(name, one.dtype, one.shape[1:]) for name, one in blank.items()]),
        read=read,
        simulated=header.get("SIMULATE") is True,
        gaps=tuple(
            {"first_frame": int(frames[row]) + 1, "frames": int(absent[row]), "unrecorded": 0}
            for row in np.flatnonzero(absent)
        ),
    )


def _is_first_export(primary: Any, table: Extension) -> bool:
    """Refuses an export of a later version. In GRAVITY's own files, FORMAT is not ours to read."""
    has_our_column = opdc.TARGET_COLUMN.lower() in (table.layout().names or ())
    if not (has_our_column or str(primary.get("CREATOR")).startswith("ftcore ")):
        return False
    versions = [header["FORMAT"] for header in (primary, table.header) if "FORMAT" in header]
    for version in versions:
        check_version(table.path, version, opdc.VERSION)
    return max(versions, default=1) == 1


class _Table:
    """The columns that we use, checked, and scaled as their header says."""

    def __init__(self, extension: Extension) -> None:
        self.extension = extension
        self.layout = extension.layout()
        path, header = extension.path, extension.header
        if not 2 <= extension.rows <= _MAX_ROWS:
            raise InputError(f"{path}: OPDC has {extension.rows} rows, not 2 to {_MAX_ROWS:,}")
        numbers = {name.upper(): n for n, name in enumerate(self.layout.names or (), start=1)}
        self._scales = {}
        for name, width in (_NEEDED | _OPTIONAL).items():
            if name in numbers:
                kind = self.layout[name.lower()]
                if kind.base.kind not in "fiu" or np.prod(kind.shape) != width:
                    raise InputError(f"{path}: OPDC's {name} is not {width} numbers a row")
                scale, zero = f"TSCAL{numbers[name]}", f"TZERO{numbers[name]}"
                self._scales[name] = (
                    width,
                    float(header.get(scale, 1)),
                    float(header.get(zero, 0)),
                )
            elif name in _NEEDED:
                raise InputError(f"{path}: OPDC has no column {name}")

    def columns(self, rows: NDArray[np.void]) -> Columns:
        """(rows, width) each, with NaN for all that is not finite."""
        return {name: self._column(rows, name) for name in self._scales}

    def time_us(self) -> NDArray[np.int64]:
        """With the overflows of its 32 bits undone."""
        chunks = self.extension.chunks(0, self.extension.rows)
        time_us = np.concatenate([self._column(rows, "TIME")[:, 0] for rows in chunks])
        if not (np.abs(time_us) < 2**52).all():
            raise InputError(f"{self.extension.path}: OPDC's TIME is not finite")
        return np.rint(np.unwrap(time_us, period=2**32)).astype(np.int64)

    def _column(self, rows: NDArray[np.void], name: str) -> NDArray[np.float64]:
        width, scale, zero = self._scales[name]
        with np.errstate(all="ignore"):
            column = rows[name.lower()].reshape(-1, width).astype(float) * scale + zero
        return np.where(np.isfinite(column), column, np.nan)


def _frame_numbers(path: Path, time_us: NDArray[np.int64]) -> tuple[NDArray[np.int64], float]:
    steps_us = np.diff(time_us)
    median_us = np.median(steps_us)
    if steps_us.min() < 0 or median_us < 10:
        raise InputError(f"{path}: OPDC's TIME does not rise at row {np.argmin(steps_us) + 2}")
    regular = steps_us <= 1.5 * median_us
    period_us = steps_us[regular].mean()
    steps = np.where(regular, 1, np.maximum(np.rint(steps_us / period_us), 2)).astype(np.int64)
    return np.concatenate([[0], np.cumsum(steps)]), float(period_us / 1e6)


def _converted(table: Columns, sign: int) -> Columns:
    """`sign` is −1 for a table with all of GRAVITY's signs reversed."""
    state = table["STATE"]
    usable = np.repeat(state == opdc.TRACKING_STATE, BASELINES, axis=1)
    locked = usable[:, :BEAMS].copy()
    if "BASELINE_STATE" in table:
        bits = (_whole(table["BASELINE_STATE"]) >> np.arange(BEAMS + BASELINES) & 1).astype(bool)
        bits &= state != opdc.OTHER_TRACKING_STATE
        locked, usable = bits[:, :BEAMS], bits[:, BEAMS:]
    um_per_rad = sign * UM_PER_RAD
    phase_um, predicted_um = -um_per_rad * table["OPD"], -um_per_rad * table["KALMAN_OPD"]
    actuator_um = um_per_rad * table["KALMAN_PIEZO"]
    delay_line_um = -sign * 1e6 * table.get("VLTI_DL_OFFSET", np.zeros_like(actuator_um))
    target_um = -um_per_rad * table.get(opdc.TARGET_COLUMN, _steps_rad(table))
    path_um = predicted_um + wrap(phase_um - predicted_um, FRINGE_UM)
    open_loop_um = path_um - across(actuator_um + delay_line_um)
    usable = usable & np.isfinite(open_loop_um)
    tracking = np.isin(state, (opdc.TRACKING_STATE, opdc.OTHER_TRACKING_STATE))
    columns = {
        "state": np.select([tracking, state == 0], [TRACKING, IDLE], SEARCHING)[:, 0],
        "usable": usable,
        "phase_um": phase_um,
        "residual_um": np.where(usable, wrap(phase_um - across(target_um), FRINGE_UM), np.nan),
        "predicted_um": predicted_um,
        "open_loop_um": np.where(usable, open_loop_um, np.nan),
        "locked": locked,
        "target_um": target_um,
        "actuator_um": actuator_um,
        "delay_line_um": delay_line_um,
    }
    if "PIEZO_DL_OFFSET" in table:
        columns["volts"] = sign * table["PIEZO_DL_OFFSET"]
    return columns


def _steps_rad(table: Columns) -> NDArray[np.float64]:
    packed = _whole(table.get("STEPS", np.zeros_like(table["STATE"])))
    steps = packed >> np.array(opdc.STEP_SHIFTS) & 15
    steps[:, -1] = np.where(steps[:, -1], steps[:, -1], packed[:, 0] >> opdc.OTHER_LAST_SHIFT & 15)
    return np.asarray(steps * opdc.STEP_RAD)


def _whole(column: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.nan_to_num(column).clip(-(2**52), 2**52).astype(np.int64)


def _start_ns(header: Any) -> int | None:
    text = str(header.get("ESO PCR ACQ START", ""))
    if not re.fullmatch(r"(19|20|21)\d\d-\d\d-\d\dT\d\d:\d\d:[0-5]\d(\.\d{1,9})?", text):
        return None
    return int(np.datetime64(text, "ns").astype(np.int64))


def _telescope_names(header: Any) -> tuple[str, ...]:
    by_input = {
        header.get(f"ESO ISS CONF INPUT{arm}"): header.get(f"ESO ISS CONF T{arm}NAME")
        for arm in range(1, BEAMS + 1)
    }
    names = [by_input.get(channel) for channel in _INPUTS]
    return tuple(map(str, names if all(names) else range(1, BEAMS + 1)))
