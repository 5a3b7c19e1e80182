"""Look for fringes at every delay at once, by matching the phase slope across the channels.

The sum over channels alone cannot tell the central lobe from a side lobe, and the group delay
wraps. Fringe power against delay peaks where the fringes are, and again at each alias.
"""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Struct, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, store_lanes, zero_lanes
from ftcore.control.algebra import fill
from ftcore.control.finding.links import NOISE_POWER
from ftcore.control.finding.lobes import SIDE_LOBE_VISIBILITY, Lobes
from ftcore.control.geometry import Geometry
from ftcore.control.sensing.sensor import Sensor, full_power
from ftcore.control.sensing.spectrum import evenness

MEMORY_SAMPLES = 64.0
_LOG_FALSE_ALARM = 18.0
_SURE_SIGMAS = 4.5
_MIN_CONCENTRATION = 0.3  # Of the power that channels in perfect step would give.
_ALIAS_HANDICAP = 0.03  # Evenly spaced channels repeat exactly; take the nearest repeat.
_RIVAL_WITHIN_REPEATS = 0.75
_EVIDENCE_TO_MOVE = 170.0  # S/N² summed over samples
_FLASH_SHARE = 0.8
_MAX_FLOOR_POWER = 1.0  # Up to this, power at every delay is noise that the calibration lacks.


class Scan(Struct):
    centre: int  # the index of zero delay
    step_um: float
    handicap_per_step: float
    rival_steps: int
    cosine: Floats2  # (channels, delays, padded)
    sine: Floats2
    power: Floats2  # (baselines, delays, padded) S/N², in a sum that forgets
    incoherent_power: Floats1  # (baselines,) the same, averaged over all delays
    full_power: Floats1  # (baselines,) what a visibility of 1 would give
    weight: Floats1  # (baselines,) the sum of the samples' weights
    squared_weight: Floats1
    flashed: Bools1

    # What `scan_baseline` last saw. Powers are S/N² less the noise's.
    found: bool
    is_central: bool
    delay_um: float
    peak_power: float
    central_power: float
    rival_power: float  # of the highest other peak that is no alias
    unit_power: float  # at a visibility of 1
    samples: float
    frame_power: float  # of that frame alone, were its channels in step
    frame_variance: float

    def __init__(self, calibration: Calibration, lobes: Lobes) -> None:
        wavenumbers = 1 / calibration.wavelengths
        delays = (np.arange(padded(2 * lobes.steps + 1)) - lobes.steps) * lobes.step_um
        angles = 2 * np.pi * np.outer(wavenumbers - wavenumbers.mean(), delays)
        repeat_steps = lobes.repeat_um / lobes.step_um
        super().__init__(
            len(calibration.baselines),
            centre=lobes.steps,
            step_um=lobes.step_um,
            handicap_per_step=_ALIAS_HANDICAP / repeat_steps,
            rival_steps=int(_RIVAL_WITHIN_REPEATS * repeat_steps),
            cosine=np.cos(angles),
            sine=np.sin(angles),
            power=np.zeros((len(calibration.baselines), len(delays))),
        )


@kernel
def clear_scan(scan: Scan, baseline: int) -> None:
    fill(scan.power[baseline], 0.0)
    scan.incoherent_power[baseline] = scan.full_power[baseline] = 0.0
    scan.weight[baseline] = scan.squared_weight[baseline] = 0.0


@kernel
def scan_baseline(
    scan: Scan, sensor: Sensor, geometry: Geometry, baseline: int, memory: float
) -> bool:
    """Add this frame to one baseline's scan, and find its peak. False for a cosmic ray."""
    coherent, scale = sensor.coherent[baseline], 1 / sensor.band_variance[baseline]
    incoherent = brightest = 0.0
    for channel in range(len(coherent)):
        power = (coherent[channel, 0] ** 2 + coherent[channel, 1] ** 2) * scale
        incoherent += power
        brightest = max(brightest, power)
    lone = sensor.channels > 1 and brightest > _FLASH_SHARE * incoherent
    flash = lone and incoherent > 4 * fringe_power(scan, baseline) + 20
    scan.flashed[baseline] = flash and not scan.flashed[baseline]
    if scan.flashed[baseline] or sensor.spectrum.flash:
        return False

    keep = 1 - 1 / memory
    _accumulate(scan, coherent, scale, baseline, keep)
    unit_power = full_power(sensor, geometry, baseline)
    scan.incoherent_power[baseline] = keep * scan.incoherent_power[baseline] + incoherent
    scan.full_power[baseline] = keep * scan.full_power[baseline] + unit_power
    scan.weight[baseline] = keep * scan.weight[baseline] + 1
    scan.squared_weight[baseline] = keep**2 * scan.squared_weight[baseline] + 1
    scan.samples = scan.weight[baseline] ** 2 / scan.squared_weight[baseline]
    scan.unit_power = max(scan.full_power[baseline], 0.0) / scan.weight[baseline]
    in_step = sensor.channels * evenness(sensor.spectrum)
    scan.frame_power = in_step * (incoherent - NOISE_POWER)
    scan.frame_variance = 4 * in_step * max(incoherent - 1, 1.0)
    _find_peak(scan, scan.power[baseline], 1 / scan.weight[baseline])
    scan.found = _is_a_fringe(scan, fringe_power(scan, baseline), in_step, sensor.channels)
    return True


@kernel
def _is_a_fringe(scan: Scan, mean_power: float, in_step: float, channels: int) -> bool:
    """Whether the peak is more than noise, given the mean power over all delays."""
    floor_power = (in_step * mean_power - scan.peak_power) / max(in_step - 1, 0.5)
    floor_power = min(max(floor_power, 0.0), _MAX_FLOOR_POWER)
    # Noise alone follows χ², whose tail this bounds (Laurent and Massart 2000).
    tail = _LOG_FALSE_ALARM / scan.samples
    threshold = floor_power + (NOISE_POWER + floor_power) * (math.sqrt(2 * tail) + tail)
    return scan.peak_power > max(threshold, _MIN_CONCENTRATION * channels * mean_power)


@kernel
def fringe_power(scan: Scan, baseline: int) -> float:
    """A baseline's mean S/N² in one channel, whatever its delay."""
    return float(
        max(scan.incoherent_power[baseline] / max(scan.weight[baseline], 1.0) - NOISE_POWER, 0.0)
    )


@kernel
def latest_fringe_power(scan: Scan, sensor: Sensor, baseline: int) -> float:
    """The same, but from this frame alone if that baseline's scan has only just begun."""
    if scan.weight[baseline] > 2:
        return fringe_power(scan, baseline)
    coherent, power = sensor.coherent[baseline], 0.0
    for channel in range(len(coherent)):
        power += coherent[channel, 0] ** 2 + coherent[channel, 1] ** 2
    return float(power / sensor.band_variance[baseline] - NOISE_POWER)


@kernel
def outshines(scan: Scan, visibility: float) -> bool:
    """Whether the last scan's peak is surely brighter than fringes of this visibility."""
    power = visibility**2 * scan.unit_power
    return scan.peak_power > power + _SURE_SIGMAS * _noise(scan, power)


@kernel
def has_one_peak(scan: Scan) -> bool:
    """Near a null, a star's fringes change sign across the band, and peak either side of zero."""
    if scan.rival_power < scan.peak_power / 2:
        return scan.found
    lead = scan.peak_power - scan.rival_power
    clear = lead > _SURE_SIGMAS * _noise(scan, scan.peak_power)
    return scan.found and clear and outshines(scan, SIDE_LOBE_VISIBILITY)


@kernel
def is_surely_elsewhere(scan: Scan) -> bool:
    """Whether the last scan puts the fringes off the central lobe, beyond its noise."""
    evidence = scan.peak_power * scan.samples
    if not scan.found or scan.is_central or evidence < _EVIDENCE_TO_MOVE:
        return False
    return scan.central_power < scan.peak_power * (0.97 - 3 / math.sqrt(evidence))


@kernel
def _noise(scan: Scan, power: float) -> float:
    """The rms error of the scan, where it has this power."""
    return 2 * math.sqrt((power + 1) / scan.samples)


@kernel
def _accumulate(scan: Scan, coherent: Floats2, scale: float, baseline: int, keep: float) -> None:
    for column in range(0, scan.power.shape[1], LANES):
        real = imaginary = zero_lanes()
        for channel in range(len(coherent)):
            cosine = load_lanes(scan.cosine, channel, column)
            sine = load_lanes(scan.sine, channel, column)
            real = add_product(real, coherent[channel, 0], cosine)
            real = add_product(real, coherent[channel, 1], sine)
            imaginary = add_product(imaginary, coherent[channel, 1], cosine)
            imaginary = add_product(imaginary, -coherent[channel, 0], sine)
        squared = add_product(add_product(zero_lanes(), real, real), imaginary, imaginary)
        kept = add_product(zero_lanes(), keep, load_lanes(scan.power, baseline, column))
        store_lanes(scan.power, baseline, column, add_product(kept, scale, squared))


@kernel
def _find_peak(scan: Scan, power: Floats1, scale: float) -> None:
    scan.peak_power = scan.central_power = power[scan.centre] * scale - NOISE_POWER
    scan.delay_um = 0.0
    peak = scan.centre
    for index in range(1, 2 * scan.centre):
        if not _is_a_top(power, index):
            continue
        # The top of a parabola through the three points.
        before, here, after = power[index - 1], power[index], power[index + 1]
        offset = (after - before) / (2 * (2 * here - before - after))
        height = (here + (after - before) * offset / 4) * scale - NOISE_POWER
        steps = index - scan.centre
        height *= 1 - scan.handicap_per_step * abs(steps)
        if abs(steps) <= 1:
            scan.central_power = max(scan.central_power, height)
        if height > scan.peak_power:
            scan.peak_power = height
            scan.delay_um = (steps + offset) * scan.step_um
            peak = index
    scan.is_central = abs(peak - scan.centre) <= 1
    rival = 0.0
    last = min(peak + scan.rival_steps, 2 * scan.centre - 1)
    for index in range(max(peak - scan.rival_steps, 1), last + 1):
        if abs(index - peak) > 1 and _is_a_top(power, index):
            rival = max(rival, power[index])
    scan.rival_power = rival * scale - NOISE_POWER


@kernel
def _is_a_top(power: Floats1, index: int) -> bool:
    return bool(power[index] > power[index - 1] and power[index] >= power[index + 1])
