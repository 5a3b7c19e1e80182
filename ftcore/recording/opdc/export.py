"""Write a recording as GRAVITY's OPDC table, for the scripts that read those."""

import gzip
import math
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import across
from ftcore.base.errors import InputError
from ftcore.base.state import IDLE, TRACKING
from ftcore.files.saving import check_output, save_bytes
from ftcore.recording import layout, open_loop, tables
from ftcore.recording.opdc import table as opdc
from ftcore.recording.opdc.table import BASELINES, BEAMS, UM_PER_RAD
from ftcore.recording.open_loop import wrap
from ftcore.recording.recording import Recording
from ftcore.telemetry.block import Telemetry

_MAX_FILE_S = 1800.0  # TIME overflows after 2147 s.
_COLUMNS = (*open_loop.COLUMNS, "state", "fallen_back", "target_um", "volts")
# In both headers, since a script may copy the table without one of them.
_VERSION_CARD = ("FORMAT", opdc.VERSION, "version of ftcore's export")
_UNITS = {
    "TIME": "us",
    "PIEZO_DL_OFFSET": "V",
    "VLTI_DL_OFFSET": "m",
    **dict.fromkeys(["OPD", "KALMAN_OPD", "KALMAN_PIEZO", opdc.TARGET_COLUMN], "rad"),
}


def export_opdc(recording: Recording, path: Path, overwrite: bool) -> list[Path]:
    """Return the files written. Each has one target and one mode, and several are numbered."""
    title, calibration = recording._contents.title, recording.stretches[0].calibration
    if calibration is None:
        raise InputError(f"{recording.files[0]} is an OPDC table already")
    if calibration.telescopes != BEAMS:
        raise InputError(
            f"OPDC is for {BEAMS} telescopes, and {title} has {calibration.telescopes}"
        )
    if not recording.frames:
        raise InputError(f"{title} has no frames")
    parts = map(Recording, recording._contents.split(lambda one: (one.target_number, one.mode)))
    pieces = [(part, *rows) for part in parts for rows in pairwise(_file_edges(part))]
    ending = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    stem = path.name.removesuffix(ending)
    paths = [path.parent / f"{stem}_{number + 1}{ending}" for number in range(len(pieces))]
    paths = paths if len(paths) > 1 else [path]
    for one in paths:
        check_output(one, overwrite, recording._contents.run_files)
    for one, piece in zip(paths, pieces, strict=True):
        content = _file(*piece)
        zipped = one.suffix.lower() == ".gz"
        save_bytes(one, gzip.compress(content, 1) if zipped else content, overwrite)
    return paths


def _file_edges(recording: Recording) -> list[int]:
    frames = recording["frame"]
    open_loop.check_order(recording._contents, frames)
    edges = [0]
    while edges[-1] < len(frames):
        end_frame = frames[edges[-1]] + math.ceil(_MAX_FILE_S / recording.frame_period)
        edges.append(int(np.searchsorted(frames, end_frame)))
    return edges


def _file(recording: Recording, start: int, stop: int) -> bytes:
    first = recording.select(slice(start, start + 1), ["utc_ns"])
    chunks = [
        tables.pack(_columns(block, first["time_s"][0], _has_kalman_law(recording, block)))
        for block in recording._blocks(_COLUMNS, start, stop)
    ]
    table_cards = tables.table_cards("OPDC", chunks[0].dtype, stop - start, _UNITS)
    return b"".join(
        [
            tables.primary_header(_cards(recording, int(first["utc_ns"][0]))),
            tables.header([*table_cards, _VERSION_CARD]),
            *(chunk.data for chunk in chunks),
            bytes(-sum(chunk.nbytes for chunk in chunks) % tables.BLOCK_BYTES),
        ]
    )


def _has_kalman_law(recording: Recording, block: Telemetry) -> NDArray[np.bool_]:
    stretches = recording._contents.stretches
    kalman = [one.settings.get("control", {}).get("law") != "integrator" for one in stretches]
    return np.array(kalman)[recording._contents.stretch_indices(block["frame"])]


def _cards(recording: Recording, start_ns: int) -> list[tables.Card]:
    assert recording.calibration is not None
    taps_rad = (recording.calibration.actuator_response / UM_PER_RAD).tolist()
    return [
        _VERSION_CARD,
        *layout.target_cards(recording.target),
        *layout.origin_cards(start_ns),
        ("SIMULATE", recording._contents.simulated, "the sky was simulated"),
        ("ESO PCR ACQ START", layout.utc_text(start_ns), "TIME counts from here"),
        ("ESO FT RATE", recording.frame_period, "[s] frame period"),
        *(
            (f"ESO FT KAL P{beam}_RESP{number}", tap, "[rad/V]")
            for beam, taps in enumerate(taps_rad, start=1)
            for number, tap in enumerate(taps, start=1)
        ),
    ]


def _columns(
    block: Telemetry, start_s: float, kalman: NDArray[np.bool_]
) -> dict[str, NDArray[Any]]:
    path_um = block["open_loop_um"] + across(block["actuator_um"] + block["delay_line_um"])
    # One NaN would spoil a script's whole spectrum, so the prediction stands in, and is flagged.
    path_um = np.where(block["usable"], path_um, block["predicted_um"])
    state = block["state"]
    flags = np.column_stack([block["locked"], block["usable"]])
    filtered = kalman & ~block["fallen_back"] & (state != IDLE)
    target_rad = -block["target_um"] / UM_PER_RAD
    steps = np.rint(target_rad / opdc.STEP_RAD).astype(np.int64) % 16
    whole = {
        "TIME": np.rint((block["time_s"] - start_s) * 1e6),
        "STATE": np.where(state == TRACKING, opdc.TRACKING_STATE, state != IDLE),
        "BASELINE_STATE": flags @ 2 ** np.arange(BEAMS + BASELINES) + filtered * 2**opdc.KALMAN_BIT,
        "STEPS": steps @ 2 ** np.array(opdc.STEP_SHIFTS) + (steps[:, -1] << opdc.OTHER_LAST_SHIFT),
    }
    real = {
        "PIEZO_DL_OFFSET": block["volts"],
        "VLTI_DL_OFFSET": -block["delay_line_um"] * 1e-6,
        "OPD": wrap(-path_um / UM_PER_RAD, math.tau),
        "KALMAN_OPD": -block["predicted_um"] / UM_PER_RAD,
        "KALMAN_PIEZO": block["actuator_um"] / UM_PER_RAD,
        opdc.TARGET_COLUMN: target_rad,
    }
    return {name: one.astype(np.int32) for name, one in whole.items()} | {
        name: one.astype(np.float32) for name, one in real.items()
    }
