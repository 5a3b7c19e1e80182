"""One frame's pixels to fluxes, phase delays and S/N."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import flux_balance
from ftcore.compiled import Floats1, Floats2, Floats3, Ints2, Struct, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, store_lanes, zero_lanes
from ftcore.control.algebra import fill, mean
from ftcore.control.geometry import Geometry
from ftcore.control.laws import Law
from ftcore.control.sensing.spectrum import Spectrum, update_spectrum
from ftcore.control.sensing.window import Window, push
from ftcore.control.settings import ControlSettings

_MAX_ELECTRONS = 1e15  # Beyond any detector, and far from overflowing a triple product.
_MIN_VARIANCE = 1e-6  # e⁻², so that a blank pixel with no read noise divides safely


class PixelMap(Struct):
    """A matrix for each channel, which skips the pixels that a block of results does not use."""

    matrix: Floats3  # (channels, outputs, results, padded)
    first_output: Ints2  # (channels, blocks of results)
    end_output: Ints2
    result: Floats2  # (channels, results, padded)

    def __init__(self, rows: NDArray[np.float64]) -> None:
        """`rows` is (channels, results, outputs)."""
        channels, results, outputs = rows.shape
        matrix = np.zeros((channels, outputs, padded(results)))
        matrix[:, :, :results] = rows.transpose(0, 2, 1)
        size = np.abs(matrix).reshape(channels, outputs, -1, LANES).max(axis=3)
        used = size > 1e-12 * size.max(axis=1, keepdims=True)
        super().__init__(
            matrix=matrix,
            first_output=used.argmax(axis=1),
            end_output=(outputs - used[:, ::-1].argmax(axis=1)) * used.any(axis=1),
            result=np.zeros((channels, padded(results))),
        )


class Sensor(Struct):
    channels: int
    excess_noise: float
    read_variance: float
    p2vm: PixelMap  # to Re Γ and Im Γ of each baseline in turn, then each telescope's F
    noise_map: PixelMap  # pixel variances to ½ Var Re Γ + ½ Var Im Γ, then Var F
    pixel_variance: Floats2  # (channels, outputs)
    background: Floats2  # (channels, outputs) electrons
    bad_pixels: Ints2  # (channels, outputs) 1 where the pixel is to be ignored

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
        ratio = calibration.central_wavelength / calibration.wavelengths
        super().__init__(
            telescopes,
            channels=channels,
            excess_noise=calibration.excess_noise,
            read_variance=max(calibration.read_noise**2, _MIN_VARIANCE),
            p2vm=PixelMap(np.concatenate([interleaved, flux], axis=1)),
            noise_map=PixelMap(np.concatenate([(real**2 + imaginary**2) / 2, flux**2], axis=1)),
            pixel_variance=np.zeros((channels, outputs)),
            background=np.broadcast_to(background, (channels, outputs)),
            bad_pixels=calibration.bad_pixels,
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
    """Zero the bad pixels. Return False if any other is NaN, infinite or absurd."""
    absurd = 0
    for channel in range(pixels.shape[0]):
        for output in range(pixels.shape[1]):
            electrons = 0.0 if sensor.bad_pixels[channel, output] else pixels[channel, output]
            pixels[channel, output] = electrons
            absurd += not abs(electrons) < _MAX_ELECTRONS
    return absurd == 0


@kernel
def apply_map(pixel_map: PixelMap, pixels: Floats2) -> None:
    for channel in range(len(pixels)):
        matrix = pixel_map.matrix[channel]
        for block in range(pixel_map.first_output.shape[1]):
            first = pixel_map.first_output[channel, block]
            total = zero_lanes()
            # Saying that the index is not negative spares numba's test for wrap-around.
            for output in range(max(first, 0), pixel_map.end_output[channel, block]):
                lanes = load_lanes(matrix, output, block * LANES)
                total = add_product(total, pixels[channel, output], lanes)
            store_lanes(pixel_map.result, channel, block * LANES, total)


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
def sense(sensor: Sensor, geometry: Geometry, pixels: Floats2) -> None:
    """Measure everything that one frame of (channels, outputs) electrons can tell."""
    for channel in range(pixels.shape[0]):
        for output in range(pixels.shape[1]):
            photon_variance = sensor.excess_noise * max(pixels[channel, output], 0.0)
            sensor.pixel_variance[channel, output] = photon_variance + sensor.read_variance
            pixels[channel, output] -= sensor.background[channel, output]  # Its noise stays.
    apply_map(sensor.p2vm, pixels)  # eq. P2VM
    apply_map(sensor.noise_map, sensor.pixel_variance)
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
            sensor.flux[telescope] += sensor.p2vm.result[channel, first_flux + telescope]
            variance += sensor.noise_map.result[channel, geometry.baselines + telescope]
        sensor.flux_snr[telescope] = sensor.flux[telescope] / math.sqrt(variance)


@kernel
def _measure_spectrum(sensor: Sensor, geometry: Geometry) -> None:
    first_flux, baselines = 2 * geometry.baselines, geometry.baselines
    for channel in range(sensor.channels):
        fluxes = sensor.p2vm.result[channel, first_flux : first_flux + geometry.telescopes]
        sensor.spectrum.frame_flux[channel] = mean(fluxes)
        sensor.spectrum.frame_variance[channel] = mean(sensor.noise_map.result[channel, :baselines])
    update_spectrum(sensor.spectrum)


@kernel
def _measure_baseline(sensor: Sensor, geometry: Geometry, baseline: int) -> None:
    """The phase delay (eq. pd) and one frame's term of the S/N (eq. snr_interf)."""
    first = sensor.corrector[geometry.first[baseline]]
    second = sensor.corrector[geometry.second[baseline]]
    raw = sensor.p2vm.result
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
        variance += weight**2 * sensor.noise_map.result[channel, baseline]
    sensor.band_coherent[baseline, 0] = total.real
    sensor.band_coherent[baseline, 1] = total.imag
    sensor.band_variance[baseline] = variance
    angle = math.atan2(total.imag, total.real)
    sensor.phase_um[baseline] = angle * geometry.wavelength_um / math.tau
    sensor.frame_snr[baseline] = math.sqrt((total.real**2 + total.imag**2) / variance)
    sensor.snr_window.sample[baseline] = sensor.frame_snr[baseline]
