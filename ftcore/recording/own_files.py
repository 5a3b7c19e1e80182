"""Read the files of one run, in our own format."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration, from_arguments
from ftcore.files.fits import naming_damage
from ftcore.recording.contents import Chunks, Contents
from ftcore.recording.growing import RESERVED
from ftcore.recording.stored import Extension, extensions, native

_TABLES = ("FRAMES", "EVENTS", "EXPOSURES", "GAPS", "SETTINGS", "CALIBRATION")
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
    ended: bool
    setup: tuple[dict[str, Any], Calibration] | None


def read_run(paths: Sequence[Path]) -> Contents:
    """The files must be in order."""
    parts = [_read_part(path, path == paths[0]) for path in paths]
    first = parts[0]
    assert first.setup is not None
    settings, calibration = first.setup
    for part in parts:
        if part.columns != first.columns:
            raise InputError(f"{part.frames.path} does not have the columns of {paths[0]}")

    def read(start: int, stop: int, names: Sequence[str]) -> Chunks:
        for part in parts:
            for rows in part.frames.chunks(max(start, 0), min(stop, part.frames.rows)):
                yield {name: native(rows[name]) for name in names}
            start, stop = start - part.frames.rows, stop - part.frames.rows

    with naming_damage(paths[0]):
        return Contents(
            files=tuple(paths),
            title=f"run {first.header['RUN']}",
            frames=sum(part.frames.rows for part in parts),
            frame_period=calibration.frame_period,
            fringe_um=calibration.central_wavelength,
            telescope_names=tuple(str(j + 1) for j in range(calibration.telescopes)),
            columns=first.columns,
            read=read,
            simulated="true_path_um" in (first.columns.names or ()),
            actuator_response=calibration.actuator_response,
            gaps=tuple(gap for part in parts for gap in part.gaps),
            calibration=calibration,
            settings=settings,
            events=tuple(event for part in parts for event in part.events),
            exposures=tuple(exposure for part in parts for exposure in part.exposures),
            remarks=_remarks(parts),
        )


def _read_part(path: Path, with_setup: bool, tries: int = _TRIES) -> Part:
    """A file that is being recorded may change under one reading, but hardly under several."""
    try:
        with naming_damage(path):
            return _parse(path, with_setup)
    except InputError:
        if tries == 1 or path.suffix.lower() == ".gz":
            raise
    return _read_part(path, with_setup, tries - 1)


def _parse(path: Path, with_setup: bool) -> Part:
    found = extensions(path)
    for name in _TABLES:
        if name not in found:
            raise InputError(f"{path} is damaged or cut short: it has no {name} table")
    stored = np.empty(0, found["FRAMES"].layout())
    names = [name for name in stored.dtype.names or () if name not in (RESERVED, "time_s")]
    if lacking := [name for name in _ESSENTIAL if name not in names]:
        raise ValueError(f"FRAMES has no column {lacking[0]}")
    events = _records(found["EVENTS"])
    for event in events:
        event.update(json.loads(event.pop("details")))
    setup = None
    if with_setup:
        settings = dict(json.loads(b"".join(found["SETTINGS"].load()["json"])))
        setup = (settings, _calibration(found["CALIBRATION"]))
    return Part(
        header=found["PRIMARY"].header,
        frames=found["FRAMES"],
        columns=np.dtype([(n, native(stored[n]).dtype, stored[n].shape[1:]) for n in names]),
        events=events,
        exposures=_records(found["EXPOSURES"]),
        gaps=_records(found["GAPS"]),
        ended=bool(found["GAPS"].header["ENDED"]),
        setup=setup,
    )


def _records(table: Extension) -> list[dict[str, Any]]:
    rows = table.load()
    columns = {name: native(rows[name]).tolist() for name in rows.dtype.names or ()}
    for name, values in columns.items():
        if values and isinstance(values[0], bytes) and name != "details":
            columns[name] = [value.decode("unicode_escape") for value in values]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _calibration(table: Extension) -> Calibration:
    rows = table.load()
    try:
        return from_arguments({name: native(rows[name])[0] for name in rows.dtype.names or ()})
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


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
