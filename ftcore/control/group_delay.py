"""The group delay Ψ and its prediction, averaged over the same frames (eq. gd1, gd2, Hpsi)."""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Struct, kernel
from ftcore.control.sensor import Sensor, phasor
from ftcore.control.settings import ControlSettings
from ftcore.control.window import Window, clear, push

# A window that is still filling is believed once it has this many frames and is this precise.
_MIN_FRAMES = 8
_READY_NOISE_FRINGES = 1 / 12


class GroupDelay(Struct):
    """All delays here are counted from the setpoint, which the sensor has taken out."""

    by_wavenumber: Ints1  # (channels,) channel numbers, in rising order of 1/λ
    wavenumber_step: Floats1  # (channels − 1,)
    um_per_radian: float  # 1 / 2πΔσ at the mean step
    unit_noise_um: float  # for one frame at S/N 1
    ready_noise_um: float
    window: Window  # a row per baseline: Re Γ′ and Im Γ′ of each channel, then the prediction
    cross: Floats2  # (baselines, 2) Σ Γ′(λ+1) Γ′*(λ)
    measured_um: Floats1  # (baselines,) Ψ
    predicted_um: Floats1  # Ψ̂
    weight: Floats1  # 1/µm², or zero until ready
    ready: Bools1

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        order = np.argsort(-calibration.wavelengths)
        steps = np.diff(1 / calibration.wavelengths[order])
        span = steps.sum()
        blank = np.zeros(len(calibration.baselines))
        super().__init__(
            by_wavenumber=order,
            wavenumber_step=steps,
            um_per_radian=len(steps) / (2 * np.pi * span) if span else 0.0,
            unit_noise_um=np.sqrt(2 * len(order)) / (2 * np.pi * span) if span else np.inf,
            ready_noise_um=_READY_NOISE_FRINGES * calibration.central_wavelength,
            window=Window(len(blank), settings.group_delay_frames, 2 * len(order) + 1),
            cross=np.zeros((len(blank), 2)),
            measured_um=blank,
            predicted_um=blank,
            weight=blank,
            ready=blank,
        )


@kernel
def clear_group_delay(delay: GroupDelay, baseline: int) -> None:
    clear(delay.window, baseline)
    delay.ready[baseline] = False
    delay.weight[baseline] = 0.0


@kernel
def add_group_delay(
    delay: GroupDelay, sensor: Sensor, baseline: int, predicted_um: float, power: float
) -> None:
    """Average in one frame of a baseline whose S/N² is `power`."""
    total = phasor(sensor.band_coherent, baseline)
    unphase = total.conjugate() * (1 / math.sqrt(total.real**2 + total.imag**2 + 1e-300))
    sample = delay.window.sample
    for rank in range(sensor.channels):
        aligned = phasor(sensor.coherent[baseline], delay.by_wavenumber[rank]) * unphase
        sample[2 * rank] = aligned.real
        sample[2 * rank + 1] = aligned.imag
    sample[2 * sensor.channels] = predicted_um
    push(delay.window, baseline)
    _measure(delay, baseline)
    frames = delay.window.count[baseline]
    weight = max(power, 0.1) * frames / delay.unit_noise_um**2
    precise = frames >= _MIN_FRAMES and weight * delay.ready_noise_um**2 >= 1
    delay.ready[baseline] |= precise or frames >= delay.window.length
    delay.weight[baseline] = weight if delay.ready[baseline] else 0.0


@kernel
def _measure(delay: GroupDelay, baseline: int) -> None:
    sums = delay.window.total[baseline]
    cross = 0j
    size = stepped_size = 0.0
    for rank in range(len(delay.wavenumber_step)):
        lower = complex(sums[2 * rank], sums[2 * rank + 1])
        product = complex(sums[2 * rank + 2], sums[2 * rank + 3]) * lower.conjugate()
        modulus = math.sqrt(product.real**2 + product.imag**2)
        cross += product
        size += modulus
        # Uneven steps in wavenumber count as much as their pair of channels does in the sum.
        stepped_size += modulus * delay.wavenumber_step[rank]
    frames = delay.window.count[baseline]
    delay.cross[baseline, 0] = cross.real / frames**2
    delay.cross[baseline, 1] = cross.imag / frames**2
    um_per_radian = size / (math.tau * stepped_size) if stepped_size > 0 else 0.0
    delay.measured_um[baseline] = math.atan2(cross.imag, cross.real) * um_per_radian
    delay.predicted_um[baseline] = sums[len(sums) - 1] / frames
