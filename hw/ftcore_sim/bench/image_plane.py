"""The beams' fields, added up in the image plane. No V2PM is used, and none would be exact.

Tip and tilt move each beam's image, and each pixel sees the fringes' envelope at its own delay.
"""

import math

import numpy as np

from ftcore import Calibration
from ftcore.compiled import Floats1, Floats2, Floats3, Struct, kernel
from ftcore_sim.bench.holes import Holes, airy
from ftcore_sim.bench.instrument import CONTRAST
from ftcore_sim.bench.optics import Beams, Optics, cohere, envelope, group_delay_um, light_channel
from ftcore_sim.bench.star import Star
from ftcore_sim.light.shaped_noise import ShapedNoise, advance_noise
from ftcore_sim.randomness import Random
from ftcore_sim.settings import SimSettings

_AIRY_STEPS = 64  # in the table, for each (λ/D)²
_AIRY_REACH = 8  # λ/D, beyond which a beam brings under 1e-4 of its peak
_ENVELOPE_STEPS = 32  # in the table, for each lobe


class ImagePlane(Struct):
    in_use: bool
    pixels: Floats2  # (2, outputs)
    resolution: Floats1  # (channels,) λ/D in pixels
    peak: Floats1
    contrast: Floats2  # (channels, baselines)
    airy: Floats1  # against the radius squared
    amplitude: Floats3  # (channels, telescopes, outputs)
    carrier_real: Floats3  # the phasor of the path to each pixel
    carrier_imaginary: Floats3
    path_steps: Floats2  # (telescopes, outputs) that path, in steps of `envelope`
    step_um: float
    envelope: Floats1  # scratch: one baseline's, over the delays that the image spans
    tip_tilt: ShapedNoise  # pixels: x and y of each telescope in turn
    is_tilted: bool

    def __init__(
        self,
        settings: SimSettings,
        calibration: Calibration,
        step_s: float,
        first_step_s: float | None,
    ) -> None:
        knees = [(1 / (math.tau * settings.tip_tilt_time_s), 2.0)]
        random = Random(settings.seed, "tip-tilt")
        tip_tilt = ShapedNoise(2 * calibration.telescopes, knees, step_s, random, first_step_s)
        if not settings.makes_images:
            unused = dict.fromkeys(("pixels", "contrast", "path_steps"), np.zeros((1, 1)))
            for name in ("amplitude", "carrier_real", "carrier_imaginary"):
                unused[name] = np.zeros((1, 1, 1))
            super().__init__(1, tip_tilt=tip_tilt, **unused)
            return
        holes, wavelengths = Holes(settings), calibration.wavelengths
        tip_tilt.set_rms(settings.tip_tilt_rms * holes.resolution.mean())
        carrier = np.exp(2j * np.pi * holes.path_um / wavelengths[:, None, None])
        widest_um = np.ptp(holes.path_um, axis=0).max()
        lobes = widest_um * settings.bandwidth_um / wavelengths.min() ** 2
        steps = math.ceil(_ENVELOPE_STEPS * lobes) + 1
        super().__init__(
            in_use=True,
            pixels=holes.pixels,
            resolution=holes.resolution,
            peak=holes.peak,
            contrast=CONTRAST * holes.pixel_contrast,
            airy=np.r_[airy(np.sqrt(np.arange(_AIRY_STEPS * _AIRY_REACH**2) / _AIRY_STEPS)), 0, 0],
            amplitude=np.broadcast_to(holes.amplitude[:, None], carrier.shape),
            carrier_real=carrier.real,
            carrier_imaginary=carrier.imag,
            path_steps=holes.path_um * steps / widest_um,
            step_um=widest_um / steps,
            envelope=np.zeros(2 * steps + 3),
            tip_tilt=tip_tilt,
        )


@kernel
def add_images(
    plane: ImagePlane, optics: Optics, beams: Beams, star: Star, electrons: Floats2
) -> None:
    """Add one part of the exposure to each pixel's expected electrons."""
    advance_noise(plane.tip_tilt)
    tilted = plane.tip_tilt.drive > 0 and not beams.from_lamp
    for channel in range(len(electrons)):
        image = electrons[channel]
        light_channel(optics, beams, star, channel)
        for telescope in range(len(beams.path_um)):
            if tilted or plane.is_tilted:
                _move_image(plane, channel, telescope, tilted)
            flux, amplitude = optics.flux[telescope], plane.amplitude[channel, telescope]
            for pixel in range(len(image)):
                image[pixel] += flux * amplitude[pixel] ** 2
        for baseline in range(len(optics.first)):
            delay_um, middle = group_delay_um(optics, beams, baseline), len(plane.envelope) // 2
            for step in range(len(plane.envelope)):
                there_um = delay_um + (step - middle) * plane.step_um
                plane.envelope[step] = envelope(optics, channel, there_um)
            coherent = cohere(optics, beams, star, channel, baseline, 1.0)
            coherent *= 2 * plane.contrast[channel, baseline]
            _add_fringes(
                plane, channel, optics.first[baseline], optics.second[baseline], coherent, image
            )
    plane.is_tilted = tilted


@kernel
def _move_image(plane: ImagePlane, channel: int, telescope: int, tilted: bool) -> None:
    """A beam tilts about the middle of its own hole, so its fringes stay where they are."""
    centre_x = tilted * plane.tip_tilt.value[2 * telescope]
    centre_y = tilted * plane.tip_tilt.value[2 * telescope + 1]
    x, y, amplitude = plane.pixels[0], plane.pixels[1], plane.amplitude[channel, telescope]
    steps, peak = _AIRY_STEPS / plane.resolution[channel] ** 2, plane.peak[channel]
    table = plane.airy
    for pixel in range(len(amplitude)):
        place = steps * ((x[pixel] - centre_x) ** 2 + (y[pixel] - centre_y) ** 2)
        amplitude[pixel] = peak * _between(table, min(place, len(table) - 2.0))


@kernel
def _add_fringes(
    plane: ImagePlane, channel: int, j: int, k: int, coherent: complex, image: Floats1
) -> None:
    """Re(E_j E_k*) at each pixel, under the envelope."""
    real, imaginary = plane.carrier_real[channel], plane.carrier_imaginary[channel]
    amplitude, path_steps, table = plane.amplitude[channel], plane.path_steps, plane.envelope
    middle = len(table) // 2
    for pixel in range(len(image)):
        cosine = real[j, pixel] * real[k, pixel] + imaginary[j, pixel] * imaginary[k, pixel]
        sine = imaginary[j, pixel] * real[k, pixel] - real[j, pixel] * imaginary[k, pixel]
        fringe = coherent.real * cosine - coherent.imag * sine
        fringe *= _between(table, middle + path_steps[j, pixel] - path_steps[k, pixel])
        image[pixel] += amplitude[j, pixel] * amplitude[k, pixel] * fringe


@kernel
def _between(table: Floats1, place: float) -> float:
    index = max(int(place), 0)
    return float(table[index] + (place - index) * (table[index + 1] - table[index]))
