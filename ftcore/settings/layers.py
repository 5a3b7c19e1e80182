"""Settings from flags, variables and files, as nested tables that are laid over one another."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from ftcore.settings.typed import Typed, as_table

_LEVELS_OF_FIELDS = 2  # Sections and their settings. Deeper names may be a table's own keys.


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Lay each set of settings over the ones before it, with settings' names in lower case."""
    merged: dict[str, Any] = {}
    for layer in layers:
        merged = _overlay(merged, layer, 0)
    return merged


def _overlay(below: Mapping[str, Any], layer: Mapping[str, Any], level: int) -> dict[str, Any]:
    merged = dict(below)
    # A variable has no case to give, and must still replace a key from the file.
    spelling = {name.lower(): name for name in below if name not in layer}
    for name, value in layer.items():
        name = str(name).lower() if level < _LEVELS_OF_FIELDS else str(name)
        if name not in below and (earlier := spelling.pop(name.lower(), None)):
            if name.islower():
                name = earlier
            else:
                merged[name] = merged.pop(earlier)
        if isinstance(value, BaseModel):
            value = {field: getattr(value, field) for field in value.model_fields_set}
        under = as_table(old := merged.get(name))
        is_repeated = isinstance(old, Typed) and isinstance(value, Typed) and old == value
        if level == 0 or (isinstance(under, Mapping) and not is_repeated):
            value = as_table(value)
        if isinstance(value, Mapping):
            value = _overlay(under if isinstance(under, Mapping) else {}, value, level + 1)
        merged[name] = value
    return merged


def nest(names: list[str], text: str) -> dict[str, Any]:
    """Turn ["control", "law"] and "gravity" into nested tables."""
    value: Any = Typed(text.strip())
    if [name.lower() for name in names] == ["plugins"]:
        value = value.read("plugins", list)
        if isinstance(value, str):
            value = [name for name in value.split(",") if name.strip()]
    for name in reversed(names):
        value = {name.strip(): value}
    return dict(value)
