"""All of a tracker's settings, and where they come from."""

import difflib
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from ftcore.base.errors import suggestion
from ftcore.base.scheduling import RealtimeSettings
from ftcore.base.section import Section
from ftcore.control.settings import ControlSettings
from ftcore.recording.settings import RecordSettings
from ftcore.settings.layers import merge, nest
from ftcore.settings.server import ServerSettings
from ftcore.settings.toml_file import read_toml
from ftcore.settings.validation import Model, model_within, validate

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
        from_file = {} if path is None else read_toml(path)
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


def _environment() -> dict[str, Any]:
    layers, known = [], set(_all_names()) - {"version"}
    for variable, text in os.environ.items():
        if variable.upper().startswith(_PREFIX):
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
