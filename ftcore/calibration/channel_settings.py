"""Where the channels are in a camera's images."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ftcore.base.section import Section
from ftcore.calibration.limits import MAX_CHANNELS, MAX_OUTPUTS

Index = Annotated[int, Field(ge=0, le=2**20)]


class Region(Section):
    """A rectangle of pixels."""

    image: int = Field(default=1, ge=1, description="Which of the camera's images, from 1.")
    x: Index = Field(default=0, description="The region's first column, from 0.")
    y: Index = Field(default=0, description="The region's first row, from 0.")
    width: int | None = Field(
        default=None, ge=1, description="The number of columns. Unset: as far as the edge."
    )
    height: int | None = Field(
        default=None, ge=1, description="The number of rows. Unset: as far as the edge."
    )


class ChannelSettings(Section):
    """The `channels` section, for a backend that gives images."""

    wavelengths_um: tuple[float, ...] = Field(
        default=(),
        max_length=MAX_CHANNELS,
        description="Each channel's wavelength. Unset: those of the calibration.",
    )
    bandwidths_um: tuple[float, ...] = Field(
        default=(),
        max_length=MAX_CHANNELS,
        description="Each channel's width. The loop locks sooner if it knows them.",
    )
    regions: tuple[Region, ...] = Field(
        default=(), max_length=MAX_OUTPUTS, description="The pixels to use. Unset: every image."
    )
    dispersion: Literal["none", "x", "y"] | None = Field(
        default=None,
        description="What makes a channel: a whole region (`none`), each column (`x`) or each row "
        "(`y`). Unset: the first of these that gives a channel for each wavelength.",
    )
    bin_x: int = Field(default=1, ge=1, le=64, description="Columns that are summed into one.")
    bin_y: int = Field(default=1, ge=1, le=64, description="Rows that are summed into one.")
    mask: Path | None = Field(
        default=None,
        description="A FITS image with 0 at each pixel to leave out. It may hold one mask for each"
        " of the camera's images.",
    )
    counter_pixels: tuple[tuple[Index, Index], ...] = Field(
        default=(),
        max_length=64,
        description="The [x, y] of each pixel that holds a number, and no light.",
    )
    counter: Literal["frames", "reads"] | None = Field(
        default=None,
        description="What the first counter pixel counts: frames, or reads since the last reset.",
    )
    difference_reads: bool = Field(
        default=False,
        description="Subtract each read from the next, for a camera with non-destructive reads.",
    )
    spoilt_reads: int = Field(
        default=0, ge=0, le=100, description="Reads to skip after each reset."
    )
    saturation_adu: float | None = Field(
        default=None, ge=1, le=1e15, description="The level at which one of the pixels clips."
    )
    excess_noise: float = Field(
        default=1.0,
        ge=1,
        le=100,
        description="The excess noise factor of the avalanche gain, for `ftcore calibrate`.",
    )
    dark_adu: float | None = Field(
        default=None,
        description="What one pixel reads with no light, if the bench has no shutters.",
    )
    adu_per_electron: float | None = Field(
        default=None, gt=0, description="The camera's gain, if the bench has no shutters."
    )
    read_noise: float | None = Field(
        default=None,
        ge=0,
        description="One pixel's read noise in electrons, if the bench has no shutters.",
    )

    @model_validator(mode="after")
    def _counter_is_there(self) -> Self:
        if self.counter and not self.counter_pixels:
            raise ValueError("a counter needs its place in counter_pixels")
        if self.spoilt_reads and not (self.difference_reads or self.counter == "reads"):
            raise ValueError("spoilt_reads needs counter = 'reads' or difference_reads")
        return self
