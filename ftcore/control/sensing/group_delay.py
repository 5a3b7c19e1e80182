"""The group delay Ψ and its prediction, averaged over the same frames (eq. gd1, gd2, Hpsi)."""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Struct, kernel
from ftcore.control.laws import Law
from ftcore.control.sensing.sensor import Sensor, phasor
from ftcore.control.sensing.window import Window, blend, clear, push
from ftcore.control.settings import ControlSettings

_MIN_FRAMES = 8
_READY_NOISE_FRINGES = 1 / 12
_MIN_MEMORY_FRAMES = 3.0
_MAX_MEMORY_FRAMES = 1000.0
_SCATTER_WINDOWS = 60
_MAX_NOISE_FACTOR = 30.0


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

    # For the adaptive window
    memory_frames: Floats1
    noise_sum: Floats1  # the variance of the total, whose samples each have 1
    noise_factor: Floats1  # the variance seen, over the variance in theory

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        order = np.argsort(-calibration.wavelengths)
        steps = np.diff(1 / calibration.wavelengths[order])
        span = steps.sum()
        blank = np.zeros(len(calibration.baselines))
        super().__init__(
            len(calibration.baselines),
            by_wavenumber=order,
            wavenumber_step=steps,
            um_per_radian=len(steps) / (2 * np.pi * span) if span else 0.0,
            unit_noise_um=np.sqrt(2 * len(order)) / (2 * np.pi * span) if span else np.inf,
            ready_noise_um=_READY_NOISE_FRINGES * calibration.central_wavelength,
            window=Window(
                len(blank),
                1 if Law(settings).adapts_windows else settings.group_delay_frames,
                2 * len(order) + 1,
            ),
            cross=np.zeros((len(blank), 2)),
            noise_factor=blank + 1,
        )


@kernel
def clear_group_delay(delay: GroupDelay, baseline: int) -> None:
    clear(delay.window, baseline)
    delay.ready[baseline] = False
    delay.weight[baseline] = delay.noise_sum[baseline] = 0.0


@kernel
def add_to_fixed_window(
    delay: GroupDelay, sensor: Sensor, baseline: int, predicted_um: float, power: float
) -> None:
    """The paper's average, for one frame of a baseline whose S/N² is `power`."""
    total = phasor(sensor.band_coherent, baseline)
    unphase = total.conjugate() * (1 / math.sqrt(total.real**2 + total.imag**2 + 1e-300))
    _stage(delay, sensor.coherent[baseline], unphase, predicted_um)
    push(delay.window, baseline)
    _measure(delay, baseline)
    frames = delay.window.count[baseline]
    weight = max(power, 0.1) * frames / delay.unit_noise_um**2
    length = delay.window.length
    _judge(delay, baseline, weight, frames >= min(_MIN_FRAMES, length), frames >= length)


@kernel
def add_to_adaptive_window(
    delay: GroupDelay,
    sensor: Sensor,
    baseline: int,
    expected_rad: float,
    predicted_um: float,
    power: float,
) -> None:
    """An average only as long as the S/N needs.

    The phase taken out is the expected one. A frame's own phase shares its noise, which at low
    S/N pulls the group delay towards zero.
    """
    unit_variance_um2 = delay.unit_noise_um**2 * delay.noise_factor[baseline] / max(power, 0.1)
    memory = unit_variance_um2 / (2 * delay.ready_noise_um**2)
    memory = min(max(memory, _MIN_MEMORY_FRAMES), _MAX_MEMORY_FRAMES)
    noise_scale = 1 / math.sqrt(sensor.band_variance[baseline])
    unphase = complex(noise_scale * math.cos(expected_rad), -noise_scale * math.sin(expected_rad))
    _stage(delay, sensor.coherent[baseline], unphase, predicted_um)
    _tame_outlying_channel(delay, power)
    blend(delay.window, baseline, memory)
    delay.memory_frames[baseline] = memory
    delay.noise_sum[baseline] = (1 - 1 / memory) ** 2 * delay.noise_sum[baseline] + 1
    _measure(delay, baseline)
    # The S/N that the window really has, so that it counts for little through a dip in flux.
    in_phase = 0.0
    for rank in range(sensor.channels):
        in_phase += delay.window.total[baseline, 2 * rank]
    weight = max(in_phase, 0.0) ** 2 / delay.noise_sum[baseline]
    weight /= delay.unit_noise_um**2 * delay.noise_factor[baseline]
    frames = delay.window.count[baseline]
    _judge(delay, baseline, weight, frames >= 0.9 * _MIN_MEMORY_FRAMES, frames >= 0.7 * memory)


@kernel
def note_scatter(delay: GroupDelay, baseline: int, deviation_um: float) -> None:
    """Learn how much noisier than theory the group delay is, as for an uneven spectrum."""
    factor = delay.noise_factor[baseline]
    chi2 = min(deviation_um**2 * delay.weight[baseline], 9.0)
    factor += factor * (chi2 - 1) / (_SCATTER_WINDOWS * delay.memory_frames[baseline])
    delay.noise_factor[baseline] = min(max(factor, 1.0), _MAX_NOISE_FACTOR)


@kernel
def _stage(delay: GroupDelay, coherent: Floats2, unphase: complex, predicted_um: float) -> None:
    sample = delay.window.sample
    for rank in range(len(coherent)):
        aligned = phasor(coherent, delay.by_wavenumber[rank]) * unphase
        sample[2 * rank] = aligned.real
        sample[2 * rank + 1] = aligned.imag
    sample[2 * len(coherent)] = predicted_um


@kernel
def _tame_outlying_channel(delay: GroupDelay, power: float) -> None:
    """A cosmic ray lands in one channel, where it would look like a steep slope of phase."""
    sample, channels = delay.window.sample, len(delay.by_wavenumber)
    total = largest = 0.0
    for rank in range(channels):
        squared = sample[2 * rank] ** 2 + sample[2 * rank + 1] ** 2
        total += squared
        largest = max(largest, squared)
    ceiling = 4 * max(total - largest, power / channels) / max(channels - 1, 1) + 20 / channels
    if largest > ceiling:
        for rank in range(channels):
            if sample[2 * rank] ** 2 + sample[2 * rank + 1] ** 2 >= 0.999 * largest:
                sample[2 * rank] *= math.sqrt(ceiling / largest)
                sample[2 * rank + 1] *= math.sqrt(ceiling / largest)


@kernel
def _judge(delay: GroupDelay, baseline: int, weight: float, begun: bool, full: bool) -> None:
    """A window that is still filling is believed as soon as it is precise enough."""
    delay.ready[baseline] |= begun and (full or weight * delay.ready_noise_um**2 >= 1)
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
