"""Version 2 of the recording format, as it is written. docs/recordings.md describes it."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.secrecy import without_secrets
from ftcore.calibration import arguments_of
from ftcore.control.setup import Setup
from ftcore.events import Event, ExposureEnded
from ftcore.recording.growing import RESERVED
from ftcore.recording.tables import Card, escaped, pack, table, texts
from ftcore.telemetry.block import Telemetry

CONTENT = "ftcore recording"
VERSION = 2
FILE_PREFIX = "ftcore_"
GAP = np.dtype([("first_frame", np.int64), ("frames", np.int64), ("unrecorded", np.int64)])

_CREATOR = f"ftcore {metadata.version('ftcore')}"
_UNIX_EPOCH_MJD = 40_587
_MAX_TEXT = 2000  # Escaped, that is still under the 28,799 bytes of a cell that CFITSIO reads.
_NARROW = {"pixels_adu": np.float32, "sensor_verdict": np.uint8}
_UNITS_BY_ENDING = {
    "_um": "um",
    "_nm": "nm",
    "_ns": "ns",
    "_s": "s",
    "_adu": "adu",
    "_mol_per_m2": "mol/m2",
    "volts": "V",
    "wavelengths": "um",
    "bandwidths": "um",
    "stroke": "um",
    "actuator_response": "um/V",
    "frame_period": "s",
}


def utc_text(utc_ns: int) -> str:
    time = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=utc_ns // 1000)
    return time.strftime("%Y-%m-%dT%H:%M:%S.%f")


def origin_cards(utc_ns: int) -> list[Card]:
    return [
        ("CREATOR", _CREATOR, ""),
        ("TIMESYS", "UTC", ""),
        ("DATE-OBS", utc_text(utc_ns), "of this file's first row"),
        ("MJD-OBS", round(_UNIX_EPOCH_MJD + utc_ns / 86_400e9, 10), ""),
    ]


def target_cards(target: str | None) -> list[Card]:
    return [("OBJECT", target, "")] if target else []


def units_of(names: Iterable[str]) -> dict[str, str]:
    return {
        name: unit
        for name in names
        for ending, unit in _UNITS_BY_ENDING.items()
        if name.endswith(ending) and not name.endswith(f"_per{ending}")
    }


def frame_rows(block: Telemetry) -> NDArray[np.void]:
    columns: dict[str, NDArray[Any]] = {}
    narrow = {name: kind for name, kind in _NARROW.items() if name not in block._extras}
    for name, column in ({"utc_ns": block["utc_ns"]} | dict(block)).items():
        stored = re.sub(r"[^a-z0-9_]", "_", name.lower())[:48] or "_"  # A backend names its own.
        while stored in columns or stored == RESERVED:
            stored += "_"
        if 0 not in column.shape[1:]:
            columns[stored] = column.astype(narrow[name]) if name in narrow else column
    return pack(columns | {RESERVED: np.zeros(block.frames, np.int64)})


def fixed_tables(in_force: Mapping[str, Any], setup: Setup, period_since_frame: int) -> bytes:
    in_force = {**in_force, "control": setup.control.model_dump(mode="json")}
    lines = json.dumps(without_secrets(in_force), indent=1).encode().splitlines()
    fields = {
        name: np.asarray(value)[None]
        for name, value in arguments_of(setup.calibration).items()
        if value is not None and np.size(value)
    }
    settings = table("SETTINGS", {"json": texts(lines)}, {})
    mode = setup.calibration.modes.get(setup.mode or "")
    observed: dict[str, NDArray[Any]] = {
        "setup": np.array([setup.serial]),
        "target_number": np.array([setup.targets]),
        "target": texts([escaped(setup.target or "")]),
        "mode": texts([escaped(setup.mode or "")]),
        "exposure_s": np.array([mode.exposure_s if mode else setup.calibration.frame_period]),
        "period_since_frame": np.array([period_since_frame]),
        "background_e": np.broadcast_to(setup.background_e, setup.calibration.dark_adu.shape)[None],
    }
    sensors = {
        "telescope": np.array(setup.sensors),
        "name": texts(map(escaped, setup.sensor_names)),
    }
    return (
        settings
        + table("CALIBRATION", fields, units_of(fields))
        + table("SETUP", observed, units_of(observed))
        + (table("SENSORS", sensors, {}) if setup.sensors else b"")
    )


def event_tables(events: Sequence[Event], baselines: int) -> bytes:
    log: dict[str, NDArray[Any]] = {
        "frame": np.array([event.frame for event in events], np.int64),
        "kind": texts(escaped(event.kind) for event in events),
        "is_warning": np.array([event.is_warning for event in events], bool),
        "message": texts(escaped(event.message[:_MAX_TEXT]) for event in events),
        "details": texts(map(_details, events)),
    }
    ended = [event for event in events if isinstance(event, ExposureEnded)]
    exposures: dict[str, NDArray[Any]] = {
        "source": texts(escaped(one.source[:_MAX_TEXT]) for one in ended),
        "start_frame": np.array([one.start_frame for one in ended], np.int64),
        "end_frame": np.array([one.frame for one in ended], np.int64),
        "locked_share": np.array([one.locked_share for one in ended], float),
        "fringe_jumps": np.array([one.fringe_jumps for one in ended], np.int64),
        "residual_nm": np.array([one.residual_nm for one in ended], float).reshape(-1, baselines),
    }
    return table("EVENTS", log, {}) + table("EXPOSURES", exposures, units_of(exposures))


def gap_table(gaps: NDArray[np.void], ended: bool) -> bytes:
    cards: list[Card] = [("ENDED", ended, "the tracker shut down at the end of this file")]
    return table("GAPS", {name: gaps[name] for name in GAP.names or ()}, {}, cards)


def _details(event: Event) -> bytes:
    fields = {
        name: value[:_MAX_TEXT] if isinstance(value, str) else value
        for name, value in vars(event).items()
        if name not in ("frame", "message")
    }
    return json.dumps(fields, default=lambda value: np.asarray(value).tolist()).encode()
