"""The route that the dashboard polls. It is released with the page, and is for nobody else."""

import json
from typing import Annotated, Any, Literal, get_args, get_origin

from fastapi import APIRouter, Query, Response

from ftcore.control.settings import ControlSettings
from ftcore.local.remarks import is_used
from ftcore.local.session import LocalSession
from ftcore.server.pixels import pixel_view
from ftcore.server.service import Served

router = APIRouter()

Count = Annotated[int, Query(ge=-1, le=2**53)]


@router.get("/display", include_in_schema=False)
async def display(
    service: Served,
    frame: Count = 0,
    event: Count = 0,
    setup: Count = -1,
    baseline: Count = -1,
    view: Literal["delays", "fringes", "pixels", "sensors"] = "delays",
    fringe_frame: Count = 0,
) -> Response:
    """All that is newer than what the page has. Only the view that it shows is computed."""
    session = service.session
    fringes = await service.waterfall.rows(session, fringe_frame) if view == "fringes" else None
    content = {
        "run": session.started_s,
        "status": service.status(),
        "closed": session.closed,
        "setup": None if setup == session.setup.serial else _setup(session),
        "events": service.events(event),
        "series": service.display.series(session, frame),
        "spectrum": service.display.spectrum(session, baseline),
        "fringes": fringes,
        "pixels": pixel_view(session) if view == "pixels" else None,
    }
    return Response(json.dumps(content), media_type="application/json")


def _setup(session: LocalSession) -> dict[str, Any]:
    """What only a command changes."""
    values = session.control.model_dump(mode="json")
    laws = _choices(ControlSettings.model_fields["law"].annotation)
    settings = [
        {
            "name": name,
            "value": values[name],
            "description": field.description,
            "choices": _choices(field.annotation),
            "laws": [law for law in laws if is_used(name, law)],
        }
        for name, field in ControlSettings.model_fields.items()
    ]
    return {
        "serial": session.setup.serial,
        "law": session.control.law,
        "frame_period_s": session.calibration.frame_period,
        "stroke_um": session.calibration.stroke,
        "plugins": list(session.restarters),
        "settings": settings,
    }


def _choices(annotation: Any) -> tuple[Any, ...]:
    if annotation is bool:
        return True, False
    return get_args(annotation) if get_origin(annotation) is Literal else ()
