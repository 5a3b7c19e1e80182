"""What the simulator simulates."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from ftcore import Section
from ftcore_sim.presets import PRESETS
from ftcore_sim.sensor_settings import MAX_CHANNELS, Accelerometer, SensorFault, SensorRecord

MAX_SCRIPTED_EVENTS = 64
Telescopes = Annotated[tuple[Annotated[int, Field(ge=1)], ...], Field(max_length=16)]
Bounded = Annotated[float, Field(ge=-1e4, le=1e4)]
Taps = tuple[tuple[float, ...], ...]


def is_recording(path: str | Path) -> bool:
    """Whether a disturbance is a night's pseudo-open loop, which has the atmosphere in it."""
    endings = (".fits", ".fit", ".fits.gz", ".fits.z")
    return str(path).lower().endswith(endings) or os.path.isdir(os.path.expanduser(path))


class VibrationLine(Section):
    """A damped resonance, excited independently on each telescope that has it."""

    frequency_hz: float = Field(gt=0, description="The line's frequency.")
    rms_nm: float = Field(ge=0, le=1e5, description="The line's rms path on one telescope.")
    damping: float = Field(default=0.01, ge=1e-5, lt=1, description="The line's damping ratio.")
    telescopes: Telescopes = Field(
        default=(), description="The telescopes that have it, counted from 1. Empty means all."
    )


class ScriptedEvent(Section):
    """Something that happens to some telescopes, once or again and again."""

    kind: Literal[
        "jump",
        "flux_loss",
        "cosmic_ray",
        "nan_frame",
        "infinite_frame",
        "saturated_frame",
        "blank_frame",
    ] = Field(
        description="A step in path, a loss of light, a hit on a random pixel, or a spoilt frame."
    )
    at_s: float = Field(default=0.0, ge=0, le=1e9, description="When it first happens.")
    every_s: float = Field(
        default=0.0, ge=0, le=1e9, description="How often it repeats; 0 for never."
    )
    telescopes: Telescopes = Field(
        default=(), description="The telescopes that have it, counted from 1. Empty means all."
    )
    fringes: Bounded = Field(default=1.0, description="The size of a jump.")
    electrons: float = Field(default=1000.0, ge=0, le=1e12, description="The size of a cosmic ray.")
    duration_s: float = Field(default=0.1, gt=0, le=1e9, description="How long a flux loss lasts.")
    transmission: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The share of the light that is left during a flux loss.",
    )


class BadPixel(Section):
    """A pixel that cannot be believed."""

    channel: int = Field(ge=1, description="The pixel's channel, counted from 1.")
    output: int = Field(ge=1, description="The pixel's output, counted from 1.")
    kind: Literal["hot", "dead", "stuck", "saturated", "nan"] = Field(
        default="hot",
        description="A hot pixel has 300 e⁻ of dark current, and a dead one sees no light. The "
        "others give a fixed reading.",
    )


class SimSettings(Section):
    """The `sim` section. A scenario supplies whichever settings are not given."""

    scenario: Literal["ut", "at", "quiet", "faint", "binary", "h6", "heimdallr"] = Field(
        default="ut", description="The preset to start from."
    )
    seed: int = Field(default=0, ge=0, description="The same seed gives the same sky and noise.")
    lockstep: bool = Field(default=False, description="Run on simulated time, not the wall clock.")
    events: tuple[ScriptedEvent, ...] = Field(
        default=(), max_length=MAX_SCRIPTED_EVENTS, description="Scripted jumps and faults."
    )
    hidden: bool = Field(
        default=False,
        description="Offer no calibration, as on a new bench. `ftcore calibrate` must measure it.",
    )

    p2vm: Path | None = Field(
        default=None, description="A GRAVITY P2VM file, to take the combiner and the piezos from."
    )
    telescopes: int = Field(
        default=4, ge=2, le=16, description="The number of telescopes, if there is no P2VM file."
    )
    combiner: Literal["abcd", "all_in_one", "image_plane"] = Field(
        default="abcd",
        description="The combiner, if there is no P2VM file. `abcd` has four outputs for each "
        "pair, `all_in_one` one fringe pattern, and `image_plane` a 32 x 32 image.",
    )
    pairs: Literal["all", "chain", "ring", "star"] | tuple[tuple[int, int], ...] = Field(
        default="all",
        description="The pairs that the `abcd` combiner measures, by name or as [[1, 2], [2, 3]]. "
        "A star's hub is telescope 1.",
    )
    wavelengths_um: tuple[float, ...] = Field(
        default=(2.002, 2.072, 2.166, 2.267, 2.358, 2.391),
        description="Each channel's wavelength, if there is no P2VM file.",
    )
    bandwidth_um: float = Field(default=0.085, ge=0, le=10, description="The width of a channel.")
    channel_shape: Literal["boxcar", "gaussian"] = Field(
        default="boxcar",
        description="Whether a channel has sharp edges or soft ones. A Gaussian's width is at half"
        " maximum.",
    )
    frame_period_s: float | None = Field(
        default=None,
        ge=1e-4,
        le=0.1,
        description="The time between frames. Unset: that of the P2VM file, or 1.1 ms.",
    )
    mode: Literal["fast", "normal", "slow", "slowest"] = Field(
        default="normal",
        description="The mode that the camera starts in. The other settings describe the mode "
        "`normal`.",
    )
    actuator_response: Taps | None = Field(
        default=None, description="Piezo taps in µm per volt, a row for each telescope."
    )
    real_actuator_response: Taps | None = Field(
        default=None,
        description="The taps that the piezos really have, if not the calibrated ones.",
    )
    real_actuator_gain: float = Field(
        default=1.0, ge=-10, le=10, description="A factor on the taps that the piezos really have."
    )
    stroke_um: float = Field(
        default=30.0, ge=0.1, le=1e6, description="The piezos' reach from zero."
    )
    delay_line_range_um: float = Field(
        default=1e4,
        ge=0,
        le=1e8,
        description="The delay lines' reach from zero; 0 for no delay lines.",
    )
    delay_line_speed_um_per_s: float = Field(
        default=500.0, gt=0, le=1e6, description="The delay lines' top speed."
    )
    delay_line_time_s: float = Field(
        default=0.05,
        ge=1e-6,
        le=10,
        description="The time constant with which the delay lines follow a command.",
    )
    delay_line_latency_s: float = Field(
        default=0.0, ge=0, le=2, description="How long a command takes to reach the delay lines."
    )
    delay_line_period_s: float = Field(
        default=0.0,
        ge=0,
        le=2,
        description="The time between the commands that the delay lines take; 0 for every frame.",
    )
    delay_lines_report: bool = Field(
        default=True, description="Whether the delay lines tell the tracker where they are."
    )

    flux_e_per_s: float = Field(
        default=1e7,
        ge=0,
        le=1e14,
        description="The flux that is detected from each telescope. Give this or `snr`.",
    )
    snr: float | None = Field(
        default=None, gt=0, le=1e4, description="Choose the flux for this mean S/N in one frame."
    )
    background_e_per_s: float = Field(
        default=0.0,
        ge=0,
        le=1e14,
        description="Thermal light from each telescope, with no fringes.",
    )
    spectrum: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        default=(), description="The relative flux in each channel. Flat when empty."
    )
    star_diameter_mas: float = Field(
        default=0.0, ge=0, le=1e3, description="The star's diameter, as a uniform disc."
    )
    compact_share: float = Field(
        default=1.0,
        gt=0,
        le=1,
        description="The share of the light that makes fringes. The rest is a halo.",
    )
    companion_ratio: float = Field(
        default=0.0, ge=0, le=1, description="A companion's flux, divided by the star's."
    )
    companion_mas: tuple[Bounded, Bounded] = Field(
        default=(0.0, 0.0), description="The companion's offset from the star, east and north."
    )
    stations_m: tuple[tuple[Bounded, Bounded], ...] | None = Field(
        default=None, description="Telescope positions as the star sees them, east and north."
    )
    injection_rms: float = Field(
        default=0.0,
        ge=0,
        le=2,
        description="How much each beam's flux varies, as the rms of its logarithm.",
    )
    injection_time_s: float = Field(
        default=0.02, gt=0, le=10, description="The correlation time of the changes of flux."
    )
    tip_tilt_rms: float = Field(
        default=0.0,
        ge=0,
        le=10,
        description="How far each beam's image wanders on each axis, in λ/D. For `image_plane`.",
    )
    tip_tilt_time_s: float = Field(
        default=0.02, gt=0, le=10, description="The correlation time of the tip-tilt."
    )
    dropouts_per_s: float = Field(
        default=0.0, ge=0, le=100, description="How often a beam loses its light, at random."
    )
    dropout_s: float = Field(
        default=0.01, gt=0, le=1e3, description="The mean length of a drop-out."
    )

    tau0_ms: float = Field(default=4.0, ge=0.1, description="Coherence time at 500 nm.")
    atmosphere: bool = Field(default=True, description="Whether there is atmospheric piston.")
    wind_m_per_s: float = Field(default=10.0, ge=0.1, le=100, description="Wind speed.")
    outer_scale_m: float = Field(
        default=25.0, ge=1, le=1e3, description="Outer scale of turbulence."
    )
    aperture_m: float = Field(default=8.0, ge=0.1, le=100, description="Telescope diameter.")
    vibration: tuple[VibrationLine, ...] = Field(
        default=(), max_length=256, description="Vibration lines."
    )
    disturbance: Path | None = Field(
        default=None,
        description="A CSV or .npy file of paths, in place of the scenario's vibration; or a "
        "recording, in place of its atmosphere too.",
    )
    disturbance_run: str | None = Field(
        default=None,
        description="Which run to play, if `disturbance` is a folder that holds several.",
    )
    disturbance_stretch: int | str | None = Field(
        default=None,
        description="Which part of the run to play: a stretch's number, a range such as 3-5, or a "
        "target.",
    )
    disturbance_unit: Literal["m", "mm", "um", "nm"] | None = Field(
        default=None, description="The unit of the disturbance's paths, if its header gives none."
    )
    disturbance_period_s: float | None = Field(
        default=None,
        gt=0,
        description="The time between the disturbance's rows, if it has no time column.",
    )
    accelerometers: tuple[Accelerometer, ...] = Field(
        default=(), max_length=MAX_CHANNELS, description="Sensors that feel the vibration lines."
    )
    sensor_record: SensorRecord | None = Field(
        default=None,
        description="Measured accelerometers and their path, in place of the scenario's vibration.",
    )
    sensor_faults: tuple[SensorFault, ...] = Field(
        default=(), max_length=MAX_SCRIPTED_EVENTS, description="Scripted faults of the sensors."
    )
    offset_um: tuple[Bounded, ...] = Field(
        default=(), description="A fixed path on each telescope."
    )
    water_mol_per_m2: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="The rms difference in water vapour across a baseline.",
    )
    water_time_s: float = Field(
        default=10.0, ge=0.1, le=100, description="The correlation time of the water vapour."
    )
    water_ratio_scale: float = Field(
        default=1.0,
        ge=0,
        le=10,
        description="A factor on water's effect in the science bands. At 1 it follows the model.",
    )
    air_path_m: tuple[Bounded, ...] = Field(
        default=(), description="The path through dry air in each delay line, at the start."
    )
    air_path_m_per_s: tuple[Bounded, ...] = Field(
        default=(), description="How fast each path through air changes."
    )

    read_noise_e: float = Field(
        default=0.57, ge=0, le=1e4, description="The detector's read noise."
    )
    excess_noise: float = Field(
        default=1.47, ge=1, le=100, description="The detector's excess noise factor."
    )
    adu_per_electron: float = Field(default=26.4, gt=0, le=1e4, description="The detector's gain.")
    dark_adu: float = Field(default=1000.0, ge=0, description="The detector's dark level.")
    saturation_adu: float = Field(
        default=65_535.0, ge=1, le=1e15, description="The detector's highest reading."
    )
    dark_spread_adu: float = Field(
        default=0.0, ge=0, le=1e6, description="The rms of the dark level from pixel to pixel."
    )
    bad_pixels: tuple[BadPixel, ...] = Field(
        default=(), max_length=256, description="The detector's bad pixels."
    )

    lamp_level: float = Field(
        default=0.5,
        ge=0,
        le=100,
        description="The share of the detector's range that the lamp's brightest fringe fills.",
    )
    lamp_jitter_nm: float = Field(
        default=10.0, ge=0, le=1e4, description="The rms path of each of the lamp's beams."
    )

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = dict(PRESETS.get(str(given.get("scenario", "ut")).strip().lower(), {}))
        if given.get("sensor_record"):
            preset.pop("vibration", None)
            if given.get("disturbance"):
                raise ValueError("sensor_record and disturbance both give the paths; choose one")
        if given.get("disturbance"):
            preset.pop("vibration", None)
            if is_recording(str(given["disturbance"])):
                preset["atmosphere"] = False
        if given.get("flux_e_per_s") is None:
            given = {name: one for name, one in given.items() if name != "flux_e_per_s"}
        elif given.get("snr") is not None:
            raise ValueError("flux_e_per_s and snr both set the flux; set one of them to none")
        else:
            preset.pop("snr", None)
        if given.get("snr") is not None:
            preset.pop("flux_e_per_s", None)
        return preset | given

    @model_validator(mode="after")
    def _only_images_move(self) -> Self:
        if self.tip_tilt_rms and not self.makes_images:
            raise ValueError(
                "tip_tilt_rms needs the image_plane combiner; for a fibre, set injection_rms"
            )
        if self.pairs != "all" and (self.combiner != "abcd" or self.p2vm is not None):
            raise ValueError("pairs needs the abcd combiner, with no P2VM file")
        return self

    @property
    def makes_images(self) -> bool:
        return self.combiner == "image_plane" and self.p2vm is None

    @model_serializer(mode="wrap")
    def _without_unused_flux(self, dump: SerializerFunctionWrapHandler) -> Any:
        """So that what is written out reads back."""
        values = dump(self)
        if self.snr is not None:
            values.pop("flux_e_per_s", None)
        return values
