"""All of a tracker's settings, and where they come from."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, Field, StringConstraints, ValidationError, model_validator
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from ftcore.control.settings import ControlSettings
from ftcore.errors import InputError, suggestion
from ftcore.files import read_text
from ftcore.recording.settings import RecordSettings
from ftcore.scheduling import RealtimeSettings
from ftcore.section import Section
from ftcore.server_settings import ServerSettings

Model = TypeVar("Model", bound=BaseModel)
Name = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1)]

_PREFIX = "FTCORE_"
_MAX_FILE_BYTES = 2**20
_LEVELS_OF_FIELDS = 2  # Sections and their settings. Deeper names may be a table's own keys.


class HookSettings(Section):
    """The `hooks` section: how instrument plugins are called."""

    poll_hz: float = Field(
        default=100.0, ge=1, le=1000, description="How often the hooks are polled."
    )
    timeout_s: float = Field(
        default=1.0, ge=0.01, le=3600, description="A hook that takes longer is set aside."
    )
    blocking_s: float = Field(
        default=0.1, gt=0, description="A hook that blocks for longer is named in a warning."
    )


class Settings(BaseSettings):
    """Arguments come first, then `FTCORE_*` variables, then the defaults.

    Any other keyword is the section of a backend or an instrument, as in `sim={"seed": 3}`. The
    tracker checks those against their plugins' models before it opens any hardware.
    """

    model_config = SettingsConfigDict(extra="allow", frozen=True)

    version: Literal[1] = Field(default=1, description="The version of the settings format.")
    backend: Name = Field(default="sim", description="The camera and the actuators.")
    actuators: Name | None = Field(
        default=None, description="Another backend, to take the actuators from."
    )
    calibration: Path | None = Field(
        default=None, description="A calibration file, in place of the backend's own calibration."
    )
    plugins: tuple[Name, ...] = Field(
        default=(), description="The installed instruments to enable."
    )
    control: ControlSettings = ControlSettings()
    realtime: RealtimeSettings = RealtimeSettings()
    hooks: HookSettings = HookSettings()
    server: ServerSettings = ServerSettings()
    record: RecordSettings = RecordSettings()

    @classmethod
    def load(cls, path: str | PathLike[str] | None = None, /, **overrides: Any) -> Self:
        """Take overrides first, then variables, then a TOML file. Raises `InputError`."""
        from_file = {} if path is None else _read_toml(path)
        return validate(cls, merge(from_file, _environment(), overrides))

    @property
    def sections(self) -> dict[str, Any]:
        """The sections of backends and instruments, as they were given."""
        return dict(self.model_extra or {})

    def section(self, name: str, model: type[Model]) -> Model:
        """Check one of those against its model. Raises `InputError`."""
        return validate(model, self.sections.get(name, {}), name)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # The stock source ignores variables for sections that the model does not declare.
        given = merge(_environment(), getattr(init_settings, "init_kwargs", {}))
        return (InitSettingsSource(settings_cls, given),)

    @model_validator(mode="after")
    def _extras_are_sections(self) -> Self:
        for name, section in self.sections.items():
            if not isinstance(section, Mapping):
                raise ValueError(f"unknown setting {name!r}. {suggestion(name, _all_names())}")
        return self


def validate(model: type[Model], values: Mapping[str, Any], section: str = "") -> Model:
    """Build a model, or raise one `InputError` that names every setting at fault."""
    spelling = {name.lower(): name for name in model.model_fields}
    if model.model_config.get("extra") is None:  # pydantic would pass over a misspelt name.
        for name in values.keys() - spelling.keys():
            raise InputError(f"unknown setting {section}.{name}. {suggestion(name, spelling)}")
    try:
        return model(**_respell(model, values))
    except ValidationError as error:
        problems = [_describe(model, section, problem) for problem in error.errors()]
        raise InputError("; ".join(dict.fromkeys(problems))) from None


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
        if isinstance(value, Mapping):
            under = merged.get(name)
            value = _overlay(under if isinstance(under, Mapping) else {}, value, level + 1)
        merged[name] = value
    return merged


def _respell(annotation: Any, value: Any) -> Any:
    """Spell the names of models' fields as the models do, and leave all other keys alone."""
    model = _model_within(annotation)
    if model is None or not isinstance(value, Mapping | list | tuple):
        return value
    if not isinstance(value, Mapping):
        return [_respell(_holder_within(annotation), item) for item in value]
    if annotation is not model:
        inner, origin = _holder_within(annotation), get_origin(annotation)
        if isinstance(origin, type) and issubclass(origin, Mapping):
            return {key: _respell(inner, one) for key, one in value.items()}
        return _respell(inner, value)
    fields = {name.lower(): (name, one.annotation) for name, one in model.model_fields.items()}
    respelt = {}
    for given, one in value.items():
        name, inner = fields.get(str(given).lower(), (str(given).lower(), None))
        respelt[name] = _respell(inner, one)
    return respelt


def _holder_within(annotation: Any) -> Any:
    return next(filter(_model_within, get_args(annotation)), annotation)


def nest(names: list[str], text: str) -> dict[str, Any]:
    """Turn ["control", "law"] and "gravity" into nested tables. Lists and tables are TOML."""
    value: Any = text.strip()
    if value.lower() in ("none", "null"):
        value = None
    elif value[:1] in ("[", "{", '"', "'"):
        try:
            value = tomllib.loads(f"value = {value}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{'.'.join(names)}: {text!r:.80} is not TOML: {error}") from None
    elif [name.lower() for name in names] == ["plugins"]:
        value = [name for name in value.split(",") if name.strip()]
    for name in reversed(names):
        value = {name.strip(): value}
    return dict(value)


def _environment() -> dict[str, Any]:
    layers = []
    for variable, text in os.environ.items():
        if variable.upper().startswith(_PREFIX):
            names = variable[len(_PREFIX) :].lower().split("__")
            # Other programs may use our prefix, so only what looks like a setting counts.
            if len(names) > 1 or difflib.get_close_matches(names[0], _all_names(), cutoff=0.85):
                layers.append(nest(names, text))
    return merge(*layers)


def _read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, _MAX_FILE_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _all_names() -> list[str]:
    names = []
    for name, field in Settings.model_fields.items():
        section = _model_within(field.annotation)
        names += [name, *(f"{name}.{inner}" for inner in (section.model_fields if section else ()))]
    return names


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)


def _describe(model: type[BaseModel], section: str, problem: Any) -> str:
    name = ".".join(str(part) for part in (section, *problem["loc"]) if part != "")
    if problem["type"] == "extra_forbidden":
        for part in problem["loc"][:-1]:
            if part in model.model_fields:
                model = _model_within(model.model_fields[part].annotation) or model
        return f"unknown setting {name}. {suggestion(problem['loc'][-1], model.model_fields)}"
    reason = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return f"{name} must be set"
    if name.endswith("token") or (
        isinstance(problem["input"], Mapping) and problem["type"] == "value_error"
    ):
        return f"{name}: {reason}" if name else str(reason)
    return f"{name} = {problem['input']!r:.60}: {reason[0].lower()}{reason[1:]}"
