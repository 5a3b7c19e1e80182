"""Statuses and events as JSON values, and back. JSON has no NaN, so that becomes null."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from pydantic import TypeAdapter

from ftcore import events
from ftcore.events import Event
from ftcore.telemetry.status import Sources, Status

_EVENTS = {name.lower(): getattr(events, name) for name in events.__all__}


def as_plain(value: Any) -> Any:
    """Turn dataclasses, mappings and tuples into dicts and lists."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [as_plain(one) for one in value]
    if isinstance(value, Mapping):
        return {name: as_plain(one) for name, one in value.items()}
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, Event):
        return {"kind": value.kind, "is_warning": value.is_warning} | as_plain(vars(value))
    return as_plain(vars(value)) if dataclasses.is_dataclass(value) else value


def status_from_plain(values: dict[str, Any]) -> Status:
    latency = {name: math.nan if us is None else us for name, us in values["latency_us"].items()}
    status: Status = _adapter(Status).validate_python(_with_nan(values) | {"latency_us": latency})
    utc = status.utc.astimezone(UTC) if status.utc else None
    return dataclasses.replace(status, sources=Sources(status.sources), utc=utc)


def event_from_plain(values: dict[str, Any]) -> Event:
    """An event of a kind that this release does not know is a plain `Event`."""
    kind = _EVENTS.get(values["kind"].replace("_", ""), Event)
    event: Event = _adapter(kind).validate_python(_with_nan(values))
    return event


def _with_nan(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: [math.nan if one is None else one for one in value]
        if isinstance(value, list)
        else value
        for name, value in values.items()
    }


@functools.cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
