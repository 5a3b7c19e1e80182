"""Put the routes, the pages and the guard together."""

from importlib import metadata
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from ftcore.base.errors import BusyError, FtcoreError, InputError
from ftcore.local.tracker import FringeTracker
from ftcore.server import commands, dashboard, readings, sockets
from ftcore.server.guard import Guard, refusal, warn_of_open_proxy
from ftcore.server.schemas import Problem
from ftcore.server.service import Service
from ftcore.settings.server import is_loopback

_STATIC = Path(__file__).parent / "static"
_PROBLEMS = {
    400: "The body is not JSON.",
    401: "The token is missing or wrong.",
    403: "The Host or the Origin is foreign.",
    413: "The body is too large.",
    422: "The request cannot be used. Nothing has moved.",
    429: "Too many requests.",
    503: "The tracker is not running.",
}


def create_app(tracker: FringeTracker) -> FastAPI:
    """Serve a tracker with its `server` settings. Run the app on the tracker's event loop.

    It may be made and mounted before the tracker is entered, and answers 503 until then.
    """
    app = FastAPI(
        title="ftcore",
        summary="Drive and watch a fringe tracker. Paths are in µm, and null means not known.",
        version=metadata.version("ftcore"),
        docs_url=None,  # Those pages load their scripts from the internet.
        redoc_url=None,
        responses={code: {"model": Problem, "description": why} for code, why in _PROBLEMS.items()},
    )
    app.state.service = Service(tracker)
    for module in (readings, commands, sockets, dashboard):
        app.include_router(module.router, prefix="/api")
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    for kind in (FtcoreError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _as_problem)
    settings = tracker.settings.server
    app.add_middleware(Guard, settings=settings)
    if settings.token is None and not all(map(is_loopback, settings.allowed_hosts)):
        warn_of_open_proxy("server.allowed_hosts is set, as for a proxy")
    return app


async def _as_problem(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        return refusal(422, "; ".join(map(_describe, error.errors()[:3])))
    if isinstance(error, BusyError):
        return refusal(409, str(error))
    return refusal(422 if isinstance(error, InputError) else 503, str(error))


def _describe(problem: Any) -> str:
    return f"{'.'.join(str(part)[:40] for part in problem['loc'])}: {problem['msg']}"
