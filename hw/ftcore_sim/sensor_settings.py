"""The simulator's vibration sensors, and what can go wrong with them."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ftcore import Section

MAX_CHANNELS = 64
MAX_LATENCY_S = 0.1
Numbers = Annotated[tuple[Annotated[int, Field(ge=1)], ...], Field(max_length=MAX_CHANNELS)]


class _Readout(Section):
    noise: float = Field(
        default=0.1, ge=0, le=1e3, description="White noise in a reading, over the signal's rms."
    )
    latency_s: float = Field(
        default=0.0, ge=0, le=MAX_LATENCY_S, description="A reading's age when the frame ends."
    )


class Accelerometer(_Readout):
    """A sensor on the vibration lines. Each telescope that has it gives a channel."""

    telescopes: Numbers = Field(
        default=(), description="The telescopes that have it, counted from 1. Empty means all."
    )
    gain: float = Field(
        default=1.0, ge=-1e12, le=1e12, description="The sensor's reading for 1 m/s²."
    )
    share: float = Field(
        default=1.0, ge=0, le=1, description="The share of the lines' power that the sensor feels."
    )
    band_hz: tuple[float, float] = Field(
        default=(0.0, 1e4), description="The sensor feels only the lines between these frequencies."
    )


class SensorRecord(_Readout):
    """Measured accelerations, played in a loop along with the path that they imply."""

    file: Path = Field(description="A .npy or .npz file of (samples, telescopes, sensors).")
    array: str | None = Field(
        default=None, description="Which array to read, if a .npz file has several."
    )
    period_s: float = Field(ge=1e-5, le=0.1, description="The time between samples.")
    weights: tuple[Annotated[float, Field(ge=-1e6, le=1e6)], ...] = Field(
        min_length=1,
        max_length=MAX_CHANNELS,
        description="For each sensor, the path's acceleration in m/s² for a reading of 1.",
    )
    high_pass_hz: float = Field(
        default=8.0,
        gt=0,
        description="The frequency at which a high-pass filter halves the path's amplitude.",
    )
    unsensed: Numbers = Field(
        default=(),
        description="Sensors whose motion is in the path, but whose readings the tracker does not "
        "get. They are counted from 1.",
    )
    gain_spread: float = Field(
        default=1.0,
        ge=1,
        le=1e9,
        description="Above 1, each channel gets a random sign, and a gain within this factor of 1.",
    )


class SensorFault(Section):
    """Something that goes wrong with some channels."""

    kind: Literal["dead", "stuck", "lost", "reversed", "noise", "glitch", "stop"] = Field(
        description="`dead` reads zero, `stuck` the last value, `lost` NaN, `reversed` the "
        "opposite sign, and `noise` white noise of the same size. `glitch` leaps by 100,000 times "
        "the rms for a frame. `stop` ends the whole source."
    )
    channels: Numbers = Field(
        default=(), description="The channels that have the fault, counted from 1. Empty means all."
    )
    at_s: float = Field(default=0.0, ge=0, le=1e9, description="When it first happens.")
    every_s: float = Field(
        default=0.0, ge=0, le=1e9, description="How often it repeats; 0 for never."
    )
    duration_s: float = Field(default=1e9, gt=0, le=1e9, description="How long it lasts.")
