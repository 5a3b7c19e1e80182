"""One frame's pixels to fluxes, phase delays and S/N."""

import math
from typing import Any

import numpy as np

from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import flux_balance
from ftcore.compiled import Bools1, Floats1, Floats2, Floats3, Struct, kernel
from ftcore.compiled.jit import summing_kernel
from ftcore.compiled.lanes import padded
from ftcore.compiled.memory import flat
from ftcore.compiled.struct import Singles2
from ftcore.control.algebra import fill, mean
from ftcore.control.geometry import Geometry
from ftcore.control.laws import Law
from ftcore.control.sensing.pixel_maps import (
    MIN_IMAGE_OUTPUTS,
    ImageMap,
    PixelMap,
    map_image,
    map_pixels,
)
from ftcore.control.sensing.spectrum import Spectrum, update_spectrum
from ftcore.control.sensing.window import Window, push
from ftcore.control.settings import ControlSettings

_MAX_ELECTRONS = 1e15  # Beyond any detector, and far from overflowing a triple product.
_MIN_VARIANCE = 1e-6  # e⁻², so that a blank pixel with no read noise divides safely
_SINGLE_PRECISION = 1e-7
_NOISE_TOLERANCE = 0.05  # In an image, every baseline's noise comes from much the same pixels.


class Sensor(Struct):
    channels: int
    excess_noise: float
    read_variance: float
    bad_pixels: Bools1  # channel by channel

    # Either these or the next five have any channels.
    p2vm: PixelMap
    noise_map: PixelMap
    background: Floats2  # (channels, outputs) electrons
    light: Floats2  # (channels, outputs) less the background
    light_variance: Floats2
    image_p2vm: ImageMap
    image_noise_map: ImageMap
    image_background: Singles2
    image: Singles2
    image_variance: Singles2

    parts: Floats2  # (channels, padded) Re Γ and Im Γ of each baseline, then each telescope's F
    variances: Floats2  # (channels, padded) ½ Var Re Γ + ½ Var Im Γ, then Var F

    curvature_shape: Floats1  # (channels,) (1 − λ0/λ)²
    wavenumber_offset: Floats1  # (channels,) 1/λ − 1/λ0
    corrected_curvature: Floats1  # (telescopes,) what `corrector` was made for
    corrected_target: Floats1
    corrector: Floats3  # (telescopes, channels, 2) unit phasors

    coherent: Floats3  # (baselines, channels, 2) Γ after the dispersion correction
    band_coherent: Floats2  # (baselines, 2) ΣΓ over channels
    band_variance: Floats1  # (baselines,) of each part of ΣΓ
    phase_um: Floats1  # (baselines,) Φ
    frame_snr: Floats1  # (baselines,) of this frame alone
    snr: Floats1  # (baselines,)
    snr_window: Window
    flux: Floats1  # (telescopes,) in the units of the v2pm
    flux_snr: Floats1
    balance: Floats1  # (baselines,) see `flux_balance`
    spectrum: Spectrum

    def __init__(
        self, calibration: Calibration, settings: ControlSettings, background: Floats2 | float = 0.0
    ) -> None:
        telescopes, baselines = calibration.telescopes, len(calibration.baselines)
        channels, outputs, _ = calibration.v2pm.shape
        flux, real, imaginary = np.split(calibration.p2vm, [telescopes, telescopes + baselines], 1)
        interleaved = np.stack([real, imaginary], axis=2).reshape(channels, -1, outputs)
        p2vm = np.concatenate([interleaved, flux], axis=1)
        noise_map = np.concatenate([(real**2 + imaginary**2) / 2, flux**2], axis=1)
        images = channels * (outputs >= MIN_IMAGE_OUTPUTS)
        light, image = np.zeros((channels - images, outputs)), np.zeros((images, outputs))
        background = np.broadcast_to(background, (channels, outputs))
        ratio = calibration.central_wavelength / calibration.wavelengths
        super().__init__(
            telescopes,
            channels=channels,
            excess_noise=calibration.excess_noise,
            read_variance=max(calibration.read_noise**2, _MIN_VARIANCE),
            bad_pixels=calibration.bad_pixels.ravel(),
            p2vm=PixelMap(p2vm[images:]),
            noise_map=PixelMap(noise_map[images:]),
            background=background[images:],
            light=light,
            light_variance=light,
            image_p2vm=ImageMap(p2vm[:images], _SINGLE_PRECISION),
            image_noise_map=ImageMap(noise_map[:images], _NOISE_TOLERANCE),
            image_background=background[:images],
            image=image,
            image_variance=image,
            parts=np.zeros((channels, padded(p2vm.shape[1]))),
            variances=np.zeros((channels, padded(noise_map.shape[1]))),
            curvature_shape=(1 - ratio) ** 2,
            wavenumber_offset=(ratio - 1) / calibration.central_wavelength,
            corrector=np.broadcast_to([1.0, 0.0], (telescopes, channels, 2)),
            coherent=np.zeros((baselines, channels, 2)),
            band_coherent=np.zeros((baselines, 2)),
            band_variance=np.ones(baselines),
            phase_um=np.zeros(baselines),
            frame_snr=np.zeros(baselines),
            snr=np.zeros(baselines),
            snr_window=Window(1, settings.snr_frames, baselines),
            balance=flux_balance(calibration),
            spectrum=Spectrum(channels, weighs_channels=Law(settings).weighs_channels),
        )


@kernel
def phasor(pairs: Floats2, index: int) -> complex:
    return complex(pairs[index, 0], pairs[index, 1])


@kernel
def full_power(sensor: Sensor, geometry: Geometry, baseline: int) -> float:
    """The S/N² that this frame's fluxes would give at a visibility of 1."""
    first, second = sensor.flux[geometry.first[baseline]], sensor.flux[geometry.second[baseline]]
    fluxes, balance = first * second, sensor.balance[baseline]
    if balance:  # The most that the product can be, so a side lobe never seems brighter than it is.
        fluxes = (balance * first + second / balance) ** 2 / 4
    return float(sensor.spectrum.gain**2 * fluxes / sensor.band_variance[baseline])


@kernel
def screen(sensor: Sensor, pixels: Floats2) -> bool:
    """Take (channels, outputs) electrons. Return False if a good one is NaN, infinite or absurd."""
    if len(sensor.image):
        return _screen(sensor, pixels, sensor.image_background, sensor.image, sensor.image_variance)
    return _screen(sensor, pixels, sensor.background, sensor.light, sensor.light_variance)


@summing_kernel
def _screen(sensor: Sensor, frame: Floats2, sky: Any, lights: Any, variances: Any) -> bool:
    """All in the precision of the last three, since single goes twice as fast."""
    pixels, background, light, variance = flat(frame), flat(sky), flat(lights), flat(variances)
    real, bad = light.dtype.type, sensor.bad_pixels
    total = real(0)
    excess_noise, read_variance = real(sensor.excess_noise), real(sensor.read_variance)
    for pixel in range(len(pixels)):
        light[pixel] = pixels[pixel]
    for pixel in range(len(pixels)):
        electrons = light[pixel]
        electrons = real(0) if bad[pixel] else electrons
        total += abs(electrons)
        photons = (electrons + abs(electrons)) * real(0.5)  # Those over zero, with no branch.
        variance[pixel] = excess_noise * photons + read_variance
        light[pixel] = electrons - background[pixel]  # Its noise stays.
    return bool(total < _MAX_ELECTRONS)


@kernel
def set_corrector(sensor: Sensor, curvature_rad: Floats1, target_um: Floats1) -> None:
    """Prepare to take out the curvature D·(1 − λ0/λ)², and the setpoint's slope across the band.

    Without the second, a setpoint of a few fringes would cost S/N on the fringes' envelope.
    """
    for telescope in range(len(target_um)):
        curvature, target = curvature_rad[telescope], target_um[telescope]
        if (
            curvature == sensor.corrected_curvature[telescope]
            and target == sensor.corrected_target[telescope]
        ):
            continue
        sensor.corrected_curvature[telescope] = curvature
        sensor.corrected_target[telescope] = target
        for channel in range(sensor.channels):
            angle = curvature * sensor.curvature_shape[channel]
            angle += math.tau * sensor.wavenumber_offset[channel] * target
            sensor.corrector[telescope, channel, 0] = math.cos(angle)
            sensor.corrector[telescope, channel, 1] = -math.sin(angle)


@kernel
def sense(sensor: Sensor, geometry: Geometry) -> None:
    """Measure everything that the frame which was last screened can tell."""
    map_pixels(sensor.p2vm, sensor.light, sensor.parts)  # eq. P2VM
    map_pixels(sensor.noise_map, sensor.light_variance, sensor.variances)
    for channel in range(len(sensor.image)):
        map_image(sensor.image_p2vm, channel, sensor.image[channel], sensor.parts[channel])
        variance = sensor.image_variance[channel]
        map_image(sensor.image_noise_map, channel, variance, sensor.variances[channel])
    _measure_fluxes(sensor, geometry)
    if mean(sensor.flux_snr) > 1:
        _measure_spectrum(sensor, geometry)
    else:
        sensor.spectrum.flash = False
    for baseline in range(geometry.baselines):
        if geometry.measured[baseline]:
            _measure_baseline(sensor, geometry, baseline)
    push(sensor.snr_window, 0)
    for baseline in range(geometry.baselines):
        sensor.snr[baseline] = sensor.snr_window.total[0, baseline] / sensor.snr_window.count[0]


@kernel
def _measure_fluxes(sensor: Sensor, geometry: Geometry) -> None:
    first_flux = 2 * geometry.baselines
    fill(sensor.flux, 0.0)
    for telescope in range(geometry.telescopes):
        variance = 0.0
        for channel in range(sensor.channels):
            sensor.flux[telescope] += sensor.parts[channel, first_flux + telescope]
            variance += sensor.variances[channel, geometry.baselines + telescope]
        sensor.flux_snr[telescope] = sensor.flux[telescope] / math.sqrt(variance)


@kernel
def _measure_spectrum(sensor: Sensor, geometry: Geometry) -> None:
    first_flux, baselines = 2 * geometry.baselines, geometry.baselines
    for channel in range(sensor.channels):
        fluxes = sensor.parts[channel, first_flux : first_flux + geometry.telescopes]
        sensor.spectrum.frame_flux[channel] = mean(fluxes)
        sensor.spectrum.frame_variance[channel] = mean(sensor.variances[channel, :baselines])
    update_spectrum(sensor.spectrum)


@kernel
def _measure_baseline(sensor: Sensor, geometry: Geometry, baseline: int) -> None:
    """The phase delay (eq. pd) and one frame's term of the S/N (eq. snr_interf)."""
    first = sensor.corrector[geometry.first[baseline]]
    second = sensor.corrector[geometry.second[baseline]]
    raw = sensor.parts
    total = 0j
    variance = 0.0
    for channel in range(sensor.channels):
        weight = sensor.spectrum.weight[channel]
        coherent = complex(
            weight * raw[channel, 2 * baseline], weight * raw[channel, 2 * baseline + 1]
        )
        coherent *= phasor(first, channel) * phasor(second, channel).conjugate()
        sensor.coherent[baseline, channel, 0] = coherent.real
        sensor.coherent[baseline, channel, 1] = coherent.imag
        total += coherent
        variance += weight**2 * sensor.variances[channel, baseline]
    sensor.band_coherent[baseline, 0] = total.real
    sensor.band_coherent[baseline, 1] = total.imag
    sensor.band_variance[baseline] = variance
    angle = math.atan2(total.imag, total.real)
    sensor.phase_um[baseline] = angle * geometry.wavelength_um / math.tau
    sensor.frame_snr[baseline] = math.sqrt((total.real**2 + total.imag**2) / variance)
    sensor.snr_window.sample[baseline] = sensor.frame_snr[baseline]
