"""Telemetry columns as JSON."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError, suggestion
from ftcore.local.session import LocalSession
from ftcore.telemetry.block import Telemetry

DEFAULT_COLUMNS = "frame,state,residual_um,snr"
MAX_VALUES = 50_000  # in one message

_MAX_COPY_BYTES = 8 * 2**20


def latest(session: LocalSession, frames: int) -> Telemetry:
    """The newest rows, or as many of them as can be copied without holding up the event loop.

    They may span a change of mode. `frame_period` is then the last row's.
    """
    ring = session.engine.telemetry
    rows = ring.latest(min(frames, _MAX_COPY_BYTES // ring.latest(0).itemsize))
    period_s, modes = session.calibration.frame_period, list(session.calibration.modes.values())
    if modes and len(rows):  # The loop may be in a mode that the session has yet to hear of.
        period_s = modes[rows["mode"][-1]].frame_period
    return Telemetry(rows, period_s, session.engine.backend.extras)


def chosen_columns(session: LocalSession, listed: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in listed.split(",")))
    known = list(latest(session, 0))
    for name in names:
        if name not in known:
            raise InputError(f"telemetry has no column {name!r:.40}. {suggestion(name, known)}")
    return names


def values_in_a_row(session: LocalSession, names: list[str]) -> int:
    block = latest(session, 0)
    return sum(math.prod(block[name].shape[1:]) for name in names)


def plain_column(values: NDArray[Any], decimals: int = 6) -> Any:
    if values.dtype.kind != "f":
        return values.tolist()
    known = np.abs(values) < 1e300
    plain = np.where(known, values, 0).round(decimals).astype(object)
    plain[~known] = None
    return plain.tolist()


def plain_block(block: Telemetry, names: list[str]) -> dict[str, Any]:
    return {name: plain_column(block[name]) for name in names}
