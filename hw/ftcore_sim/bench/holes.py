"""An image-plane combiner's geometry: the beams pass through holes side by side, to one focus."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from ftcore import InputError
from ftcore_sim.settings import SimSettings

Array = NDArray[np.float64]

IMAGE_SHAPE = (32, 32)
# Heimdallr's, from asgard-vlti/dcs: the µm of path that each hole's position adds for each pixel
# along a row and a column, when the shortest wavelength is 2.1 µm.
_HOLES_UM = 24 * np.array([(-0.00792, 0.019), (-0.0085, -0.01484), (0, 0), (0.0213, -0.00015)])
_DIAMETER_UM = 24 * 0.009
_SHORTEST_UM = 2.1


class Holes:
    """Other wavelengths get another focal length, so that their fringes are as well sampled."""

    def __init__(self, settings: SimSettings) -> None:
        if settings.telescopes > len(_HOLES_UM):
            raise InputError(f"sim: the image-plane combiner has only {len(_HOLES_UM)} holes")
        wavelengths = np.array(settings.wavelengths_um)
        scale = wavelengths.min() / _SHORTEST_UM
        holes_um = scale * _HOLES_UM[: settings.telescopes]
        rows, columns = np.indices(IMAGE_SHAPE).reshape(2, -1)
        self.pixels = np.array([columns - IMAGE_SHAPE[1] // 2, rows - IMAGE_SHAPE[0] // 2], float)
        """(2, outputs): x and y from the centre, row by row."""
        self.path_um = holes_um @ self.pixels
        """(telescopes, outputs): what each beam gains on its way to each pixel."""
        self.resolution = wavelengths / (scale * _DIAMETER_UM)
        """(channels,): λ/D in pixels."""
        separations_um = np.array([one - other for one, other in combinations(holes_um, 2)])
        self.pixel_contrast = np.sinc(separations_um / wavelengths[:, None, None]).prod(axis=2)
        """(channels, baselines): what is left of the fringes, averaged over a square pixel."""
        amplitude = airy(np.hypot(*self.pixels) / self.resolution[:, None])
        self.peak = 1 / np.linalg.norm(amplitude, axis=1)
        """(channels,): the central amplitude of a beam that brings the image one electron."""
        self.amplitude = self.peak[:, None] * amplitude
        """(channels, outputs), with no tip or tilt."""


def airy(radius: Array) -> Array:
    """A round hole's field, this many λ/D from the centre of its image."""
    angle = np.pi * radius + 1e-9
    return np.asarray(2 * j1(angle) / angle)


def image_plane_combiner(settings: SimSettings, contrast: float) -> Array:
    """(channels, outputs, telescopes²) on the white-light fringe, with every beam centred."""
    holes, wavelengths = Holes(settings), np.array(settings.wavelengths_um)[:, None, None]
    delays_um = np.transpose([one - other for one, other in combinations(holes.path_um, 2)])
    cycles = delays_um * settings.bandwidth_um / wavelengths**2
    envelope = np.sinc(cycles)
    if settings.channel_shape == "gaussian":
        envelope = np.exp(-((np.pi * cycles) ** 2) / (4 * np.log(2)))
    fringes = np.exp(2j * np.pi * delays_um / wavelengths) * envelope
    fringes *= 2 * contrast * holes.pixel_contrast[:, None]
    fluxes = np.ones((*holes.amplitude.shape, settings.telescopes))
    return np.asarray(
        holes.amplitude[:, :, None] ** 2 * np.dstack([fluxes, fringes.real, -fringes.imag])
    )
