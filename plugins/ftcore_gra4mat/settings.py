"""The instrument's settings."""

from pathlib import Path
from typing import Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from ftcore import Section
from ftcore.air import path_per_column


class Gra4matSettings(Section):
    """The `gra4mat` section. Lists have one value for each telescope, or are empty."""

    wavelength_um: float = Field(default=3.5, description="The science wavelength, in L, M or N.")
    exposure_s: float = Field(
        default=1.0, ge=0.01, le=3600, description="The length of an exposure."
    )
    readout_s: float = Field(
        default=0.1, ge=0, le=3600, description="The pause after each exposure."
    )
    exposures: int | None = Field(
        default=None, ge=0, description="How many exposures to take. Unset: no end."
    )

    chop_hz: float = Field(
        default=0.0,
        ge=0,
        le=5,
        description="The chopping frequency; 0 for none. The star is away in the second half of "
        "each cycle.",
    )
    chop_guard_s: float = Field(
        default=0.01,
        ge=0,
        le=0.04,
        description="How long the loop holds before the star leaves, and after it returns.",
    )

    offsets_um: tuple[float, ...] = Field(
        default=(),
        description="Each telescope's setpoint, to cancel the path that the tracker does not see.",
    )
    modulation_um: tuple[tuple[float, ...], ...] = Field(
        default=(), description="Setpoints to cycle through, on top of the offsets."
    )
    modulation_frames: int = Field(
        default=10, ge=1, description="Frames spent on each row of the modulation."
    )

    air_path_m: tuple[float, ...] = Field(
        default=(), description="Air in each arm at time zero, the fixed path included."
    )
    air_path_m_per_s: tuple[float, ...] = Field(
        default=(), description="How fast each path through air changes."
    )
    air_header: Path | None = Field(
        default=None,
        description="A VLTI visitor header to take the paths through air from, in place of "
        "`air_path_m` and its rate.",
    )
    air_header_arms: tuple[PositiveInt, ...] = Field(
        default=(), description="Each telescope's arm in that header, if they are not in order."
    )
    correct_water: bool = Field(default=True, description="Correct the water vapour's dispersion.")
    water_ratio: float | None = Field(
        default=None,
        ge=-20,
        le=20,
        description="R: the science band's path for each µm of group delay less phase delay. "
        "Unset: it is computed.",
    )
    water_smoothing_s: float | None = Field(
        default=None,
        ge=0.01,
        le=100,
        description="How long the water's measurement is averaged over. Unset: its noise decides.",
    )
    max_correction_um: float = Field(
        default=6.0, gt=0, description="The dispersion offset of a telescope is clipped to this."
    )

    @field_validator("wavelength_um")
    @classmethod
    def _air_is_known_there(cls, wavelength_um: float) -> float:
        path_per_column("water", wavelength_um)
        return wavelength_um

    @model_validator(mode="after")
    def _air_has_one_source(self) -> Self:
        if self.air_header and (self.air_path_m or self.air_path_m_per_s):
            raise ValueError("give air_header, or air_path_m and air_path_m_per_s, but not both")
        if self.air_header_arms and not self.air_header:
            raise ValueError("air_header_arms needs air_header")
        if len(set(self.air_header_arms)) < len(self.air_header_arms):
            raise ValueError("air_header_arms names an arm twice")
        return self
