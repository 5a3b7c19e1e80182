"""Print docs/settings.md from the settings models."""

import json
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from ftcore import ControlSettings, Settings
from ftcore.base.scheduling import RealtimeSettings
from ftcore.calibration.channel_settings import ChannelSettings, Region
from ftcore.recording.settings import RecordSettings
from ftcore.settings import HookSettings
from ftcore.settings.server import ServerSettings
from ftcore_gra4mat import Gra4matSettings
from ftcore_isio.settings import IsioSettings, SensorStreamSettings
from ftcore_replay import ReplaySettings
from ftcore_rmn.settings import RingSettings
from ftcore_sim import (
    Accelerometer,
    BadPixel,
    ScriptedEvent,
    SensorFault,
    SensorRecord,
    SimSettings,
    VibrationLine,
)
from ftcore_vlti import VltiSettings

INTRODUCTION = """# Settings

This page lists every setting. [Your first run](first-run.md#settings) says how to give them.
In `sim`, a [scenario](simulator.md#scenarios) replaces some of these defaults.
"""
SECTIONS = {
    "Top level": Settings,
    "control": ControlSettings,
    "realtime": RealtimeSettings,
    "hooks": HookSettings,
    "server": ServerSettings,
    "record": RecordSettings,
    "channels": ChannelSettings,
    "Each of channels.regions": Region,
    "isio": IsioSettings,
    "rmn": RingSettings,
    "sim": SimSettings,
    "Each of sim.vibration": VibrationLine,
    "Each of sim.accelerometers": Accelerometer,
    "sim.sensor_record": SensorRecord,
    "Each of sim.sensor_faults": SensorFault,
    "Each of sim.events": ScriptedEvent,
    "Each of sim.bad_pixels": BadPixel,
    "isio_sensors": SensorStreamSettings,
    "vlti": VltiSettings,
    "replay": ReplaySettings,
    "gra4mat": Gra4matSettings,
}
SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤", "max_length": "length ≤"}


def number(limit):
    short = f"{limit:g}"
    return short if float(short) == limit else str(limit)


def row(name, field):
    default = "required" if field.is_required() else f"`{json.dumps(field.default)}`"
    allowed = [
        f"{sign}\N{NO-BREAK SPACE}{number(getattr(limit, key))}"
        for limit in field.metadata
        for key, sign in SIGNS.items()
        if getattr(limit, key, None) is not None
    ]
    for kind in (field.annotation, *get_args(field.annotation)):
        allowed += map(str, get_args(kind)) if get_origin(kind) is Literal else []
    default = default.replace("`null`", "unset")
    return f"| `{name}` | {default} | {', '.join(allowed)} | {field.description} |"


def page():
    lines = [INTRODUCTION]
    for title, model in SECTIONS.items():
        lines += [f"## {title}", "", "| Name | Default | Allowed | Meaning |", "| --- " * 4 + "|"]
        fields = model.model_fields.items()
        lines += [row(*item) for item in fields if not isinstance(item[1].default, BaseModel)]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
