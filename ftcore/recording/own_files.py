"""Read the files of one run, in our own format."""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration, from_arguments
from ftcore.files.fits import naming_damage
from ftcore.recording.contents import Chunks, Contents, Stretch
from ftcore.recording.growing import RESERVED
from ftcore.recording.stored import Extension, extensions, native

_TABLES = ("FRAMES", "EVENTS", "EXPOSURES", "GAPS", "SETTINGS", "CALIBRATION")
_SETUP = (
    "setup",
    "target_number",
    "target",
    "mode",
    "exposure_s",
    "background_e",
    "period_since_frame",
)
_TRIES = 3
_ESSENTIAL = ("frame", "utc_ns", "state", "residual_um")


@dataclasses.dataclass(frozen=True)
class Part:
    """One file."""

    header: Any
    frames: Extension
    columns: np.dtype[Any]
    events: list[dict[str, Any]]
    exposures: list[dict[str, Any]]
    gaps: list[dict[str, Any]]
    sensor_channels: list[dict[str, Any]]
    ended: bool
    setup: dict[str, Any]
    """The row of its SETUP, which version 1 has not."""
    first_row: dict[str, int]
    """Its frame and its time, if it has any."""
    settings: bytes
    calibration: NDArray[np.void]


def read_run(paths: Sequence[Path]) -> Contents:
    """The files must be in order."""
    parts = [_read_part(path) for path in paths]
    first = parts[0]
    for part in parts:
        if part.columns != first.columns:
            raise InputError(f"{part.frames.path} does not have the columns of {paths[0]}")
    stretches: list[Stretch] = []
    for alike in _by_setup(parts):
        first_row = stretches[-1].rows.stop if stretches else 0
        stretches.append(_stretch(alike, len(stretches) + 1, first_row))
    calibration = stretches[0].calibration
    assert calibration is not None

    def read(start: int, stop: int, names: Sequence[str]) -> Chunks:
        for part, (first, end) in zip(parts, edges, strict=True):
            for rows in part.frames.chunks(max(start - first, 0), min(stop, end) - first):
                yield {name: native(rows[name]) for name in names}

    with naming_damage(paths[0]):
        counts = itertools.accumulate((part.frames.rows for part in parts), initial=0)
        edges = list(itertools.pairwise(counts))
        return Contents(
            name=f"run {first.header['RUN']}",
            run=tuple(stretches),
            stretches=tuple(stretches),
            fringe_um=calibration.central_wavelength,
            telescope_names=tuple(str(j + 1) for j in range(calibration.telescopes)),
            columns=first.columns,
            read=read,
            simulated="true_path_um" in (first.columns.names or ()),
            gaps=tuple(gap for part in parts for gap in part.gaps),
            events=tuple(event for part in parts for event in part.events),
            exposures=tuple(exposure for part in parts for exposure in part.exposures),
            sensor_channels=_sensor_channels(first, calibration.telescopes),
            remarks=_remarks(parts),
        )


def _by_setup(parts: list[Part]) -> list[list[Part]]:
    """A file with no rows begins no stretch."""
    groups: list[list[Part]] = [[]]
    serial = None
    for part in parts:
        if part.first_row:
            before, serial = serial, part.setup.get("setup")
            if before not in (None, serial):
                groups.append([])
        groups[-1].append(part)
    return groups


def _stretch(parts: list[Part], number: int, first_row: int) -> Stretch:
    part = next((part for part in parts if part.first_row), parts[0])
    setup, frame = part.setup, part.first_row.get("frame", 0)
    with naming_damage(part.frames.path):
        calibration = _calibration(part)
        background_e = np.asarray(setup.get("background_e", 0), float)
        return Stretch(
            number=number,
            files=tuple(one.frames.path for one in parts),
            rows=range(first_row, first_row + sum(one.frames.rows for one in parts)),
            first_frame=frame,
            start_ns=part.first_row.get("time_ns", round(frame * calibration.frame_period * 1e9)),
            frame_period=calibration.frame_period,
            exposure_s=float(setup.get("exposure_s", calibration.frame_period)),
            period_since_frame=int(setup.get("period_since_frame", 0)),
            actuator_response=calibration.actuator_response,
            calibration=calibration,
            settings=dict(json.loads(part.settings)),
            target_number=int(setup.get("target_number", 0)),
            target=str(setup.get("target", "")) or None,
            mode=str(setup.get("mode", "")) or None,
            background_e=np.broadcast_to(background_e, calibration.dark_adu.shape),
        )


def _read_part(path: Path, tries: int = _TRIES) -> Part:
    """A file that is being recorded may change under one reading, but hardly under several."""
    try:
        with naming_damage(path):
            return _parse(path)
    except InputError:
        if tries == 1 or path.suffix.lower() == ".gz":
            raise
    return _read_part(path, tries - 1)


def _parse(path: Path) -> Part:
    found = extensions(path)
    is_steered = found["PRIMARY"].header["FORMAT"] > 1
    for name in (*_TABLES, "SETUP") if is_steered else _TABLES:
        if name not in found:
            raise InputError(f"{path} is damaged or cut short: it has no {name} table")
    stored = np.empty(0, found["FRAMES"].layout())
    names = [name for name in stored.dtype.names or () if name not in (RESERVED, "time_s")]
    if lacking := [name for name in _ESSENTIAL if name not in names]:
        raise ValueError(f"FRAMES has no column {lacking[0]}")
    events = _records(found["EVENTS"])
    for event in events:
        event.update(json.loads(event.pop("details")))
    (setup,) = _records(found["SETUP"]) if is_steered else [{}]
    if lacking := [name for name in _SETUP if is_steered and name not in setup]:
        raise ValueError(f"SETUP has no column {lacking[0]}")
    first_row = {
        name: int(rows[name][0])
        for rows in found["FRAMES"].chunks(0, min(found["FRAMES"].rows, 1))
        for name in ("frame", "time_ns")
        if name in names
    }
    return Part(
        header=found["PRIMARY"].header,
        frames=found["FRAMES"],
        columns=np.dtype([(n, native(stored[n]).dtype, stored[n].shape[1:]) for n in names]),
        events=events,
        exposures=_records(found["EXPOSURES"]),
        gaps=_records(found["GAPS"]),
        sensor_channels=_records(found["SENSORS"]) if "SENSORS" in found else [],
        ended=bool(found["GAPS"].header["ENDED"]),
        setup=setup,
        first_row=first_row,
        settings=b"".join(found["SETTINGS"].load()["json"]),
        calibration=found["CALIBRATION"].load(),
    )


def _records(table: Extension) -> list[dict[str, Any]]:
    rows = table.load()
    columns = {name: native(rows[name]).tolist() for name in rows.dtype.names or ()}
    for name, values in columns.items():
        if values and isinstance(values[0], bytes) and name != "details":
            columns[name] = [value.decode("unicode_escape") for value in values]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _sensor_channels(part: Part, telescopes: int) -> tuple[dict[str, Any], ...]:
    """None, if a script has taken their readings out of the file."""
    channels = part.sensor_channels
    if not channels or "sensor_readings" not in (part.columns.names or ()):
        return ()
    if part.columns["sensor_readings"].shape != (len(channels),) or not all(
        "name" in one and one.get("telescope") in range(1, telescopes + 1) for one in channels
    ):
        raise ValueError("SENSORS does not describe the column sensor_readings")
    return tuple(channels)


def _calibration(part: Part) -> Calibration:
    rows = part.calibration
    try:
        return from_arguments({name: native(rows[name])[0] for name in rows.dtype.names or ()})
    except InputError as error:
        raise InputError(f"{part.frames.path}: {error}") from None


def _remarks(parts: list[Part]) -> tuple[str, ...]:
    numbers = [int(part.header["PART"]) for part in parts]
    remarks = []
    if absent := numbers[-1] - len(numbers):
        remarks.append(f"Files of this run that are not here: {absent} of its first {numbers[-1]}.")
    if not parts[-1].ended and parts[-1].frames.header["PCOUNT"]:
        remarks.append("The recording was not closed: the tracker was killed, or is still running.")
    elif not parts[-1].ended:
        remarks.append("The run went on after the last of these files.")
    return tuple(remarks)
