"""The routes that move something. Each returns once the loop has done it."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from pydantic import create_model

from ftcore.base.checks import telescope_numbers
from ftcore.base.errors import InputError
from ftcore.base.setpoints import Dispersion, Waveform
from ftcore.runtime.commands import COMMANDS, Command
from ftcore.server.clients import Lease
from ftcore.server.schemas import (
    Applied,
    ClientBody,
    DispersionBody,
    ExposureBody,
    ExposureReport,
    Leased,
    MobilityBody,
    Problem,
    RehearsalBody,
    Released,
    SetpointBody,
    WaveformBody,
)
from ftcore.server.service import Served, Service
from ftcore.telemetry.json_values import as_plain

router = APIRouter()


@router.post("/start")
async def start(service: Served) -> Applied:
    """Close the loop: search, then track."""
    return Applied(frame=await service.session.acknowledgement(service.session.set_closed(True)))


@router.post("/stop")
async def stop(service: Served) -> Applied:
    """Open the loop. The actuators ramp to zero. No rate limit applies."""
    return Applied(frame=await service.session.acknowledgement(service.session.set_closed(False)))


@router.post("/setpoint")
async def set_setpoint(body: SetpointBody, service: Served) -> Applied:
    """Replace this client's setpoint."""
    given, session = body.setpoint, service.session
    wanted = Waveform(**given.model_dump()) if isinstance(given, WaveformBody) else given
    receipt = service.clients.change(body.client, session.arbiter.check_setpoint(wanted))
    return Applied(frame=await session.acknowledgement(receipt, slews=True))


@router.post("/dispersion")
async def set_dispersion(body: DispersionBody, service: Served) -> Applied:
    """Replace this client's dispersion correction."""
    changes = service.session.arbiter.check_dispersion(Dispersion(body.curvature, body.offset))
    receipt = service.clients.change(body.client, changes)
    return Applied(frame=await service.session.acknowledgement(receipt, slews=True))


@router.post("/mobility")
async def set_mobility(body: MobilityBody, service: Served) -> Leased:
    """Freeze the closure reference and the choice of fringe, or let them go."""
    clients = service.clients
    lease = clients.freeze_of(body.client)
    if not body.mobility:
        return await _leased(service, lease or clients.take(body.client, "freeze"))
    receipt = clients.release(lease) if lease else service.session.post()
    frame = await service.session.acknowledgement(receipt)
    return Leased(frame=frame, id=None, lease_s=service.settings.lease_s)


@router.post("/holds")
async def begin_hold(service: Served, body: ClientBody | None = None) -> Leased:
    """Ignore the frames and coast, as for a chop, for as long as the lease lasts."""
    return await _leased(service, service.clients.take((body or ClientBody()).client, "hold"))


@router.post("/exposures")
async def begin_exposure(service: Served, body: ExposureBody | None = None) -> Leased:
    """Freeze mobility, and keep figures of how well the fringes are held."""
    body, count = body or ExposureBody(), service.session.calibration.telescopes
    telescopes = body.telescopes and telescope_numbers(body.telescopes, count)
    return await _leased(service, service.clients.take(body.client, "exposure", telescopes))


@router.put("/leases/{lease_id}", responses={404: {"model": Problem}})
async def renew_lease(lease_id: str, service: Served) -> Leased:
    """Keep a freeze, a hold or an exposure for another `lease_s`."""
    return await _leased(service, _lease(service, lease_id))


@router.delete("/leases/{lease_id}", responses={404: {"model": Problem}})
async def end_lease(
    lease_id: str,
    service: Served,
    wavelength_um: Annotated[float | None, Query(ge=0.1, le=1000)] = None,
) -> Released:
    """End a freeze, a hold or an exposure. An exposure's figures come back.

    Its contrast is for `wavelength_um`, or else for the tracker's own band.
    """
    wavelength_um = wavelength_um or service.session.calibration.central_wavelength
    lease = _lease(service, lease_id)
    frame = await service.session.acknowledgement(service.clients.release(lease))
    if (exposure := lease.exposure) is None:
        return Released(frame=frame, exposure=None)
    report = ExposureReport(
        start_frame=exposure.start_frame,
        end_frame=exposure.start_frame + exposure.frames - 1,
        frames=exposure.frames,
        locked_share=exposure.locked_share,
        fringe_jumps=exposure.fringe_jumps,
        residual_nm=as_plain(exposure.residual_nm.tolist()),
        start_utc=exposure.start_utc,
        end_utc=exposure.end_utc,
        seconds=exposure.seconds,
        target=exposure.target,
        mode=exposure.mode,
        telescopes=list(exposure.telescopes),
        baseline_locked_share=exposure.baseline_locked_share.tolist(),
        fringe_count=list(exposure.fringe_count),
        wavelength_um=wavelength_um,
        contrast=as_plain(exposure.contrast(wavelength_um).tolist()),
    )
    return Released(frame=frame, exposure=report)


@router.post("/simulate")
async def simulate(body: RehearsalBody, service: Served) -> Applied:
    """Have the simulator make a fringe jump or a drop-out."""
    session = service.session
    if (rehearse := getattr(session.engine.backend, "rehearse", None)) is None:
        raise InputError("the backend is not a simulator")
    rehearse(body.kind, body.telescope)
    return Applied(frame=session.frame + 1)


def _add_route(kind: type[Command]) -> None:
    """Its body is the command and the client's name. One with no required field is optional."""
    model = create_model(f"{kind.__name__}Body", __base__=(kind, ClientBody))
    is_needed = any(field.is_required() for field in model.model_fields.values())

    async def steer(service: Served, body: Any = None) -> Applied:
        body = body or model()
        return Applied(frame=await service.clients.steer(body.client, body))

    steer.__annotations__["body"] = model if is_needed else model | None
    steer.__defaults__ = None if is_needed else (None,)
    refused: dict[int | str, Any] = {
        409: {"model": Problem, "description": "It cannot be done now."}
    }
    router.post(kind.route, name=kind.verb, description=kind.__doc__, responses=refused)(steer)


for _kind in COMMANDS.values():
    _add_route(_kind)


def _lease(service: Service, lease_id: str) -> Lease:
    if lease_id not in service.clients.leases:
        raise HTTPException(404, "there is no such lease; it may have run out")
    return service.clients.leases[lease_id]


async def _leased(service: Service, lease: Lease) -> Leased:
    service.clients.renew(lease)
    frame = await service.session.acknowledgement(lease.receipt)
    return Leased(frame=frame, id=lease.id, lease_s=service.settings.lease_s)
