"""The routes that move nothing."""

import json
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from ftcore.base.errors import InputError
from ftcore.calibration.fluxes import separates_fluxes
from ftcore.server.columns import (
    DEFAULT_COLUMNS,
    MAX_VALUES,
    chosen_columns,
    latest,
    plain_block,
    values_in_a_row,
)
from ftcore.server.schemas import EventReport, InstrumentReport, StatusReport
from ftcore.server.service import Served

router = APIRouter()


@router.get("/status", response_model=StatusReport)
async def status(service: Served) -> Any:
    """The newest frame, with averages over the last half second."""
    return service.status()


@router.get("/instrument")
async def instrument(service: Served) -> InstrumentReport:
    """What the tracker is made of. Only a command changes any of it."""
    session = service.session
    calibration = session.calibration
    return InstrumentReport(
        backend=session.settings.backend,
        law=session.control.law,
        telescopes=calibration.telescopes,
        baselines=[[j + 1, k + 1] for j, k in calibration.baselines],
        measured=calibration.measured.tolist(),
        separates_fluxes=separates_fluxes(calibration),
        wavelengths_um=calibration.wavelengths.tolist(),
        fringe_um=calibration.central_wavelength,
        frame_period_s=calibration.frame_period,
        stroke_um=calibration.stroke,
        delay_line_range_um=session.engine.backend.delay_line_range_um,
        modes=list(calibration.modes),
        can_record=session.settings.record.directory is not None,
        simulated=hasattr(session.engine.backend, "rehearse"),
        columns=list(latest(session, 0)),
    )


@router.get("/control")
async def control(service: Served) -> dict[str, Any]:
    """The control settings in force."""
    return service.session.control.model_dump(mode="json")


@router.get("/events", response_model=list[EventReport])
async def events(service: Served, after: Annotated[int, Query(ge=0)] = 0) -> Any:
    """The last 200 events, or those of them whose number is over `after`."""
    return service.events(after)


@router.get("/telemetry", response_model=dict[str, list[Any]])
async def telemetry(
    service: Served,
    columns: str = DEFAULT_COLUMNS,
    frames: Annotated[int, Query(ge=1, le=4096)] = 100,
) -> Response:
    """The newest rows of some columns, named with commas between them."""
    names = chosen_columns(service.session, columns)
    if frames * values_in_a_row(service.session, names) > MAX_VALUES:
        raise InputError(f"that is over the limit of {MAX_VALUES} values; use the WebSocket")
    block = latest(service.session, frames)
    return Response(json.dumps(plain_block(block, names)), media_type="application/json")
