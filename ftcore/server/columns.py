"""Telemetry columns as JSON."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.errors import InputError, suggestion
from ftcore.runtime.local_session import LocalSession
from ftcore.telemetry.block import Telemetry

DEFAULT_COLUMNS = "frame,state,residual_um,snr"


def latest(session: LocalSession, frames: int) -> Telemetry:
    rows = session.engine.telemetry.latest(frames)
    return Telemetry(rows, session.calibration.frame_period, session.engine.backend.extras)


def chosen_columns(session: LocalSession, listed: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in listed.split(",")))
    known = list(latest(session, 0))
    for name in names:
        if name not in known:
            raise InputError(f"telemetry has no column {name!r:.40}. {suggestion(name, known)}")
    return names


def plain_column(values: NDArray[Any], decimals: int = 6) -> Any:
    if values.dtype.kind != "f":
        return values.tolist()
    known = np.abs(values) < 1e300
    plain = np.where(known, values, 0).round(decimals).astype(object)
    plain[~known] = None
    return plain.tolist()


def plain_block(block: Telemetry, names: list[str]) -> dict[str, Any]:
    return {name: plain_column(block[name]) for name in names}
