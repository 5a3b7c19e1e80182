"""The bodies of requests and responses."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ftcore.base.checks import MAX_NAME_LETTERS
from ftcore.base.scheduling import Scheduling
from ftcore.base.state import State
from ftcore.calibration.limits import MAX_TELESCOPES
from ftcore.control.settings import MAX_FRAMES_PER_SAMPLE, MAX_WAVEFORM_SAMPLES
from ftcore.telemetry.status import SensorStatus, SourceStatus

PerTelescope = Annotated[list[float], Field(min_length=2, max_length=MAX_TELESCOPES)]
Unknowable = list[float | None]


class Body(BaseModel):
    """Nothing is coerced: "1" and true are not numbers."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class ClientBody(Body):
    client: str = Field(
        default="http",
        min_length=1,
        max_length=MAX_NAME_LETTERS,
        description="The source that this is asked for as. Sources are summed.",
    )


class WaveformBody(Body):
    samples: list[PerTelescope] = Field(min_length=1, max_length=MAX_WAVEFORM_SAMPLES)
    frames_per_sample: int = Field(default=1, ge=1, le=MAX_FRAMES_PER_SAMPLE)
    start_frame: int = Field(default=0, ge=0, le=2**53)


class SetpointBody(ClientBody):
    setpoint: PerTelescope | WaveformBody | None = Field(
        description="µm for each telescope, a waveform, or null to withdraw it.",
        examples=[[0.5, 0, 0, 0]],
    )


class DispersionBody(ClientBody):
    curvature: PerTelescope | None = Field(default=None, description="rad for each telescope.")
    offset: PerTelescope | None = Field(default=None, description="µm for each telescope.")

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.model_fields_set.isdisjoint({"curvature", "offset"}):
            raise ValueError("give curvature or offset; null withdraws one")
        return self


class MobilityBody(ClientBody):
    mobility: bool = Field(description="False freezes, for one lease. Repeat it to renew.")


class ExposureBody(ClientBody):
    telescopes: list[int] | None = Field(
        default=None,
        min_length=2,
        max_length=MAX_TELESCOPES,
        description="Those to judge it on, from 1. By default, all that count.",
    )


class RehearsalBody(Body):
    kind: Literal["jump", "dropout"]
    telescope: int = Field(default=1, ge=1, le=MAX_TELESCOPES, description="Counted from 1.")


class Problem(BaseModel):
    error: str


class Applied(BaseModel):
    frame: int = Field(description="The first frame with the change in force.")


class Leased(Applied):
    id: str | None = Field(description="Null if nothing is frozen.")
    lease_s: float = Field(description="It ends unless it is renewed within this time.")


class ExposureReport(BaseModel):
    start_frame: int
    end_frame: int
    frames: int
    locked_share: float
    fringe_jumps: int
    residual_nm: Unknowable
    start_utc: datetime | None
    end_utc: datetime | None
    seconds: float
    target: str | None
    mode: str | None
    telescopes: list[int]
    baseline_locked_share: list[float]
    fringe_count: list[int]
    wavelength_um: float
    contrast: list[float | None] = Field(
        description="Of each baseline, at that wavelength. Null if it is not measured."
    )


class Released(Applied):
    exposure: ExposureReport | None


class LatencyReport(BaseModel):
    p50: float | None
    p99: float | None
    max: float | None


class StatusReport(BaseModel):
    """`ftcore.Status`, and the number of frames so far."""

    state: State
    frame: int
    frames: int
    time_s: float
    missed_frames: int
    invalid_frames: int
    fringe_jumps: int
    model_fits: int
    setpoint: list[float]
    mobility: bool
    hold: bool
    sources: dict[str, SourceStatus]
    locked: list[bool]
    actuator_um: Unknowable
    dispersion_um: Unknowable
    snr: Unknowable
    residual_nm: Unknowable
    true_residual_nm: Unknowable | None
    latency_us: LatencyReport
    scheduling: Scheduling
    fringe_count: list[int]
    utc: datetime | None
    stale: bool
    telescopes: list[int]
    delay_line_um: Unknowable
    target: str | None
    mode: str | None
    best_mode: str | None
    recording: bool
    sensors: SensorStatus | None


class InstrumentReport(BaseModel):
    backend: str
    law: str
    telescopes: int
    baselines: list[list[int]] = Field(description="Telescopes counted from 1.")
    measured: list[bool] = Field(description="Whether the combiner measures each baseline.")
    separates_fluxes: bool = Field(description="If not, each telescope's flux is an estimate.")
    wavelengths_um: list[float]
    fringe_um: float
    frame_period_s: float
    stroke_um: float | None
    delay_line_range_um: float
    modes: list[str]
    can_record: bool = Field(description="Whether the settings name a folder.")
    simulated: bool = Field(description="Whether /api/simulate can be used.")
    columns: list[str] = Field(description="Of the telemetry.")


class EventReport(BaseModel):
    """Each kind has further fields of its own."""

    model_config = ConfigDict(extra="allow")

    number: int
    unix_time_s: float
    kind: str
    frame: int
    message: str
    is_warning: bool
