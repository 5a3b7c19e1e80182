"""Settings that are valid, but that will not do what their author most likely meant."""

import os
from collections.abc import Iterator

from ftcore.control.settings import ControlSettings
from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

_LAWS_THAT_USE = {
    "integrator_gain": ("integrator",),
    "prediction_frames": ("gravity",),
    "group_delay_frames": ("gravity", "integrator"),
    "closure_frames": ("gravity", "integrator"),
    "model_order": ("adaptive", "gravity"),
    "fit_frames": ("adaptive", "gravity"),
    "fit_period_s": ("adaptive", "gravity"),
}


def remarks(settings: Settings, registry: Registry) -> Iterator[str]:
    yield from idle_settings(settings.control)
    for name in settings.sections.keys() - set(settings.plugins):
        if registry.kinds_of(name) == ["instrument"]:
            yield f"{name} has settings, but is not enabled here; --plugin {name} would do that"
    for name in settings.sections.keys() - set(settings.sensor_sources):
        if registry.kinds_of(name) == ["sensor_source"]:
            yield f"{name} has settings, but is not among sensor_sources, so it is not read"
    sections = {name: one for name, one in registry.sections(settings).items() if one}
    for section, model in sections.items():
        for name in type(model).model_fields:
            if os.environ.get(variable := f"FTCORE_{section}_{name}".upper(), "").strip():
                meant = f"FTCORE_{section}__{name}".upper()
                yield f"{variable} is passed over. Did you mean {meant}?"


def idle_settings(control: ControlSettings) -> Iterator[str]:
    for name in _LAWS_THAT_USE:
        changed = getattr(control, name) != ControlSettings.model_fields[name].default
        if changed and not is_used(f"control.{name}", control.law):
            yield f"control.{name} has no effect on the {control.law} law"


def is_used(setting: str, law: str) -> bool:
    """Whether a setting, named with its section, bears on a run with this law."""
    return law in _LAWS_THAT_USE.get(setting.removeprefix("control."), (law,))
