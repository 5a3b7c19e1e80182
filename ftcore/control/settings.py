"""Settings of the control law."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ftcore.base.section import Section
from ftcore.calibration.limits import MAX_TELESCOPES

MAX_CURVATURE_RAD = 1e4
MAX_WAVEFORMS = 4
MAX_WAVEFORM_SAMPLES = 512
MAX_FRAMES_PER_SAMPLE = 1_000_000


class ControlSettings(Section):
    """The `control` section. The defaults need no tuning from S/N 2 to S/N 1000."""

    law: Literal["adaptive", "gravity", "integrator"] = Field(
        default="adaptive", description="The control law."
    )
    telescopes: tuple[int, ...] | None = Field(
        default=None,
        min_length=2,
        max_length=MAX_TELESCOPES,
        description="The telescopes to use, counted from 1. The rest are neither searched for nor "
        "tracked.",
    )
    integrator_gain: float | None = Field(
        default=None,
        gt=0,
        le=2,
        description="The integrator's gain. By default, 40 % of its stability limit.",
    )

    snr_frames: int = Field(
        default=3,
        ge=1,
        le=1000,
        description="How many frames the S/N is averaged over, as in the GRAVITY+ paper.",
    )
    group_delay_frames: int = Field(
        default=150,
        ge=1,
        le=5000,
        description="How many frames the group delay is averaged over. `adaptive` ignores it.",
    )
    closure_frames: int = Field(
        default=350,
        ge=1,
        le=5000,
        description="How many frames the closure phases are averaged over. `adaptive` ignores it.",
    )
    white_light: bool = Field(
        default=True,
        description="Correct fringe jumps. When off, only acquisition centres the fringes.",
    )

    prediction_frames: int | None = Field(
        default=None,
        ge=1,
        le=32,
        description="How far ahead `gravity` predicts. By default, the actuators' mean delay.",
    )
    model_order: int | None = Field(
        default=None,
        ge=8,
        le=64,
        description="How many past frames the model of the disturbance uses. Unset: 22 for "
        "`gravity`, up to 39 for `adaptive`.",
    )
    fit_frames: int = Field(
        default=10_000,
        ge=1000,
        le=100_000,
        description="Frames that each model fit looks back over.",
    )
    fit_period_s: float = Field(default=5.0, ge=0.1, description="Time between model fits.")

    search_delay_s: float = Field(
        default=1.0,
        ge=0,
        le=1e6,
        description="How long to wait for lost fringes before searching. On a bright star, the "
        "first search waits a tenth of it.",
    )
    search_range_um: float = Field(
        default=200.0,
        gt=0,
        le=1e5,
        description="How far each telescope may be off. A baseline is searched to twice that.",
    )
    search_fringes_per_frame: float = Field(
        default=0.2,
        gt=0,
        le=0.2,
        description="Top speed of the search. A faint star or slow hardware makes it slower.",
    )
    max_visibility: float = Field(
        default=1.0,
        ge=0.001,
        le=1,
        description="The star's highest visibility on any baseline, if you know it. Fringes about "
        "that strong are then locked at once, with no search nearby for stronger ones.",
    )

    command_slew_um: float = Field(
        default=4.0,
        gt=0,
        le=1e4,
        description="Largest change of one actuator's command in a frame.",
    )
    setpoint_limit_um: float = Field(
        default=10.0,
        gt=0,
        le=1e3,
        description="Largest setpoint of one telescope, all sources summed.",
    )
    setpoint_slew_um: float = Field(
        default=0.5,
        gt=0,
        le=1e3,
        description="Largest change of one telescope's setpoint in a frame.",
    )
    offload_time_s: float | None = Field(
        default=None,
        ge=0.1,
        description="Time constant of the offload to delay lines, if there are any. Unset: 2 s, "
        "or 0.1 s for a stroke under ±9 µm.",
    )
    offload_speed_um_per_s: float = Field(
        default=50.0, ge=0, description="Fastest offload to the delay lines. Zero turns it off."
    )
    delay_line_lag_s: float | None = Field(
        default=None,
        ge=0,
        le=2,
        description="The most that the delay lines may lag the position that they report, or their "
        "command if they report none. Unset: 0, or 0.2 s for a stroke under ±9 µm.",
    )

    modulation_um: tuple[tuple[float, ...], ...] = Field(
        default=(),
        max_length=MAX_WAVEFORM_SAMPLES,
        description="Setpoints to cycle through. Each row has one value for each telescope. Off "
        "when empty.",
    )
    modulation_frames: int = Field(
        default=1,
        ge=1,
        le=MAX_FRAMES_PER_SAMPLE,
        description="Frames spent on each row of the modulation.",
    )

    @model_validator(mode="after")
    def _modulation_is_a_table(self) -> Self:
        if len({len(row) for row in self.modulation_um}) > 1:
            raise ValueError("the rows of modulation_um differ in length")
        return self
