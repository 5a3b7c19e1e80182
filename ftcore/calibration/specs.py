"""What a backend can say of a bench that nobody has calibrated yet."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from ftcore.base.checks import finite_array, flag, number_between, whole_number
from ftcore.base.errors import InputError
from ftcore.base.units import in_unit
from ftcore.calibration.calibration import checked_wavelengths
from ftcore.calibration.limits import MAX_IMAGE_PIXELS, MAX_OUTPUTS, MAX_TELESCOPES


@dataclass(frozen=True, eq=False)
class CameraSpec:
    """The shape and rate of a camera's frames. The names are those of `Calibration`.

    `dark_adu`, `adu_per_electron` and `read_noise` are for a bench that cannot be made dark, where
    `ftcore calibrate` would have to estimate them.
    """

    telescopes: int
    wavelengths: ArrayLike
    outputs: int
    frame_period: float
    _: KW_ONLY
    saturation_adu: float | None = None
    excess_noise: float = 1.0
    polarisation: ArrayLike | None = None
    bandwidths: ArrayLike | None = None
    dark_adu: ArrayLike | None = None
    adu_per_electron: float | None = None
    read_noise: float | None = None
    bad_pixels: ArrayLike | None = None

    def __post_init__(self) -> None:
        _convert(self, wavelengths="um", bandwidths="um", frame_period="s", saturation_adu="adu")
        _convert(self, excess_noise="", polarisation="")
        _convert(self, dark_adu="adu", adu_per_electron="adu / electron", read_noise="electron")
        whole_number("telescopes", self.telescopes, 2, MAX_TELESCOPES)
        channels = len(checked_wavelengths(self.wavelengths))
        if self.bandwidths is not None:
            finite_array("bandwidths", self.bandwidths, {"channels": channels})
        whole_number("outputs", self.outputs, 3, MAX_OUTPUTS)
        number_between("frame_period (s)", self.frame_period, 1e-5, 0.5)
        number_between("excess_noise", self.excess_noise, 1, 100)
        if self.saturation_adu is not None:
            number_between("saturation_adu", self.saturation_adu, 1, 1e15)
        if self.polarisation is not None:
            finite_array("polarisation", self.polarisation, {"outputs": self.outputs})
        frame: dict[str, int | None] = {"channels": channels, "outputs": self.outputs}
        if self.bad_pixels is not None:
            finite_array("bad_pixels", np.add(self.bad_pixels, 0), frame)
        if self.dark_adu is not None:
            finite_array("dark_adu", self.dark_adu, {} if np.isscalar(self.dark_adu) else frame)
        if self.adu_per_electron is not None:
            number_between("adu_per_electron", self.adu_per_electron, 1e-9, 1e9)
        if self.read_noise is not None:
            number_between("read_noise (e⁻)", self.read_noise, 0, 1e6)


@dataclass(frozen=True, eq=False)
class ImageSpec:
    """A camera that gives whole images. The `channels` settings say where the channels are.

    Args:
        shapes: The (rows, columns) of each image. `pixels` holds them end to end, row by row.
        frame_period: Seconds from one frame to the next.
        saturation_adu: The level at which a pixel clips.
    """

    telescopes: int
    shapes: Sequence[tuple[int, int]]
    frame_period: float
    _: KW_ONLY
    saturation_adu: float | None = None

    def __post_init__(self) -> None:
        _convert(self, frame_period="s", saturation_adu="adu")
        whole_number("telescopes", self.telescopes, 2, MAX_TELESCOPES)
        number_between("frame_period (s)", self.frame_period, 1e-5, 0.5)
        if self.saturation_adu is not None:
            number_between("saturation_adu", self.saturation_adu, 1, 1e15)
        finite_array("shapes", self.shapes, {"images": None, "sides": 2})
        vars(self)["shapes"] = [
            tuple(whole_number("an image's side", side, 1, MAX_IMAGE_PIXELS) for side in shape)
            for shape in self.shapes
        ]
        if self.pixels > MAX_IMAGE_PIXELS:
            raise InputError(f"{self.pixels:,} pixels is over the limit of {MAX_IMAGE_PIXELS:,}")

    @property
    def pixels(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)


@dataclass(frozen=True)
class ActuatorSpec:
    """What is safe to send. No command goes beyond it, whatever a calibration says.

    Args:
        max_volts: The largest command, either side of zero.
        max_step_volts: The largest change of a command in one frame.
        inverted: Positive volts shorten telescope 1's path. Fringes alone cannot tell.
    """

    telescopes: int
    max_volts: float
    max_step_volts: float
    _: KW_ONLY
    inverted: bool = False

    def __post_init__(self) -> None:
        _convert(self, max_volts="V", max_step_volts="V")
        whole_number("telescopes", self.telescopes, 2, MAX_TELESCOPES)
        number_between("max_volts", self.max_volts, 1e-9, 1e9)
        number_between("max_step_volts", self.max_step_volts, self.max_volts / 1000, 1e9)
        flag("inverted", self.inverted)


def _convert(spec: object, **units: str) -> None:
    for name, unit in units.items():
        vars(spec)[name] = in_unit(name, getattr(spec, name), unit)
