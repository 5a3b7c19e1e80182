"""All of a tracker's settings, and where they come from."""

import difflib
import os
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    StringConstraints,
    model_serializer,
    model_validator,
)
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from ftcore.base.errors import InputError, suggestion
from ftcore.base.scheduling import RealtimeSettings
from ftcore.base.secrecy import without_secrets
from ftcore.base.section import Section
from ftcore.calibration.channel_settings import ChannelSettings
from ftcore.control.settings import ControlSettings
from ftcore.recording.settings import RecordSettings
from ftcore.settings.layers import merge, nest
from ftcore.settings.server import ServerSettings
from ftcore.settings.toml_file import read_toml
from ftcore.settings.typed import untyped
from ftcore.settings.validation import Model, fitted, model_within, validate

Name = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1)]

_PREFIX = "FTCORE_"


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

    model_config = SettingsConfigDict(extra="allow", frozen=True, hide_input_in_errors=True)

    version: Literal[1] = Field(default=1, description="The version of the settings format.")
    backend: Name = Field(default="sim", description="The camera and the actuators.")
    actuators: Name | None = Field(
        default=None, description="Another backend, to take the actuators from."
    )
    delay_lines: Name | None = Field(
        default=None, description="A driver of delay lines, in place of the backend's own."
    )
    calibration: Path | None = Field(
        default=None, description="A calibration file, in place of the backend's own calibration."
    )
    sensor_sources: tuple[Name, ...] = Field(
        default=(), description="Installed sources of vibration sensors, beside the backend's own."
    )
    plugins: tuple[Name, ...] = Field(
        default=(), description="The installed instruments to enable."
    )
    channels: ChannelSettings = ChannelSettings()
    control: ControlSettings = ControlSettings()
    realtime: RealtimeSettings = RealtimeSettings()
    hooks: HookSettings = HookSettings()
    server: ServerSettings = ServerSettings()
    record: RecordSettings = RecordSettings()

    def __init__(self, /, **values: Any) -> None:
        for name, value in values.items():
            if name.startswith("_") and value is not None:  # The base class would pass over it.
                raise InputError(f"unknown setting {name!r}. Give a file to Settings.load.")
        super().__init__(**values)

    @classmethod
    def load(cls, path: str | PathLike[str] | None = None, /, **overrides: Any) -> Self:
        """Take overrides first, then variables, then a TOML file. Raises `InputError`."""
        from_file = {} if path is None else read_toml(path)
        return validate(cls, merge(from_file, _environment(), overrides))

    @property
    def sections(self) -> dict[str, Any]:
        """The sections of backends and instruments, as they were given."""
        return {name: untyped(one) for name, one in (self.model_extra or {}).items()}

    def section(self, name: str, model: type[Model]) -> Model:
        """Check one of those against its model. Raises `InputError`."""
        return validate(model, (self.model_extra or {}).get(name, {}), name)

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
        return (InitSettingsSource(settings_cls, fitted(settings_cls, given)),)

    @model_validator(mode="after")
    def _extras_are_sections(self) -> Self:
        for name, section in self.sections.items():
            if not isinstance(section, Mapping):
                raise ValueError(f"unknown setting {name!r}. {suggestion(name, _all_names())}")
        return self

    @model_serializer(mode="wrap")
    def _with_sections_read(self, dump: SerializerFunctionWrapHandler) -> Any:
        return dump(self.model_copy(update=self.sections))

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        sections = without_secrets(self.sections)
        for name, value in super().__repr_args__():
            yield name, sections.get(name, value)


def _environment() -> dict[str, Any]:
    layers, known = [], set(_all_names()) - {"version"}
    for variable, text in os.environ.items():
        if variable.upper().startswith(_PREFIX) and text.strip():  # An empty one is unset.
            names = variable[len(_PREFIX) :].lower().split("__")
            # Other programs may use our prefix, so only what looks like a setting counts.
            if len(names) > 1 or difflib.get_close_matches(names[0], known, cutoff=0.85):
                layers.append(nest(names, text))
    return merge(*layers)


def _all_names() -> list[str]:
    names = []
    for name, field in Settings.model_fields.items():
        section = model_within(field.annotation)
        names += [name, *(f"{name}.{inner}" for inner in (section.model_fields if section else ()))]
    return names
