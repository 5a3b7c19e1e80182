"""Look for fringes at every delay at once, by matching the phase slope across the channels.

The sum over channels alone cannot tell the central lobe from a side lobe, and the group delay
wraps. Fringe power as a function of delay peaks only where the fringes are.
"""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, store_lanes, zero_lanes
from ftcore.control.algebra import fill
from ftcore.control.geometry import Geometry
from ftcore.control.links import NOISE_POWER
from ftcore.control.sensor import Sensor
from ftcore.control.spectrum import evenness

_KEEP = 1 - 1 / 64  # Of the power, from one sample to the next.
_STEPS_PER_LOBE = 4
_MAX_STEPS = 47
_LOG_FALSE_ALARM = 18.0
_MIN_CONCENTRATION = 0.4  # Of the power that channels in perfect step would give.
_ALIAS_HANDICAP = 0.03  # Evenly spaced channels repeat exactly; take the nearest repeat.
_EVIDENCE_TO_MOVE = 170.0  # S/N² summed over samples
# Far down the envelope, a few lobes pass for the central one at a small visibility. Their channels
# are uneven, so fringes this faint must have nearly all the power that their spectrum allows.
_SUSPECT_VISIBILITY = 0.15
_SUSPECT_CONCENTRATION = 0.82


class Scan(Struct):
    centre: int  # the index of zero delay
    step_um: float
    handicap_per_step: float
    cosine: Floats2  # (channels, delays, padded)
    sine: Floats2
    power: Floats2  # (baselines, delays, padded) S/N², in a sum that forgets
    incoherent_power: Floats1  # (baselines,) the same, averaged over all delays
    full_power: Floats1  # (baselines,) what a visibility of 1 would give
    weight: Floats1  # (baselines,) the sum of the samples' weights
    squared_weight: Floats1

    # What `scan_baseline` last saw. Powers are S/N² less the noise's.
    found: bool
    is_central: bool
    delay_um: float
    peak_power: float
    central_power: float
    evidence: float
    is_suspect: bool
    concentration: float

    def __init__(self, calibration: Calibration) -> None:
        wavenumbers = 1 / calibration.wavelengths
        gaps = np.diff(np.unique(wavenumbers))
        step_um, steps, repeat_steps = 1.0, 1, 1.0  # One channel sees no delay at all.
        if len(gaps):
            step_um = 1 / (np.ptp(wavenumbers) + gaps.mean()) / _STEPS_PER_LOBE
            repeat_steps = 1 / np.median(gaps) / step_um
            steps = min(round(2 * repeat_steps), _MAX_STEPS)
        delays = (np.arange(padded(2 * steps + 1)) - steps) * step_um
        angles = 2 * np.pi * np.outer(wavenumbers - wavenumbers.mean(), delays)
        blank = np.zeros(len(calibration.baselines))
        super().__init__(
            centre=steps,
            step_um=step_um,
            handicap_per_step=_ALIAS_HANDICAP / repeat_steps,
            cosine=np.cos(angles),
            sine=np.sin(angles),
            power=np.zeros((len(blank), len(delays))),
            incoherent_power=blank,
            full_power=blank,
            weight=blank,
            squared_weight=blank,
        )


@kernel
def clear_scan(scan: Scan, baseline: int) -> None:
    fill(scan.power[baseline], 0.0)
    scan.incoherent_power[baseline] = scan.full_power[baseline] = 0.0
    scan.weight[baseline] = scan.squared_weight[baseline] = 0.0


@kernel
def scan_baseline(scan: Scan, sensor: Sensor, geometry: Geometry, baseline: int) -> None:
    """Add this frame to one baseline's scan, and find its peak."""
    _accumulate(scan, sensor.coherent[baseline], 1 / sensor.band_variance[baseline], baseline)
    _find_peak(scan, scan.power[baseline], 1 / scan.weight[baseline])
    samples = scan.weight[baseline] ** 2 / scan.squared_weight[baseline]
    scan.evidence = scan.peak_power * samples
    # Noise alone follows χ², whose tail this bounds (Laurent and Massart 2000).
    tail = _LOG_FALSE_ALARM / samples
    threshold = NOISE_POWER * (math.sqrt(2 * tail) + tail)
    in_step = sensor.channels * (
        scan.incoherent_power[baseline] / scan.weight[baseline] - NOISE_POWER
    )
    scan.found = scan.peak_power > max(threshold, _MIN_CONCENTRATION * in_step)
    scan.concentration = scan.peak_power / max(in_step * evenness(sensor.spectrum), 1e-9)
    fluxes = sensor.flux[geometry.first[baseline]] * sensor.flux[geometry.second[baseline]]
    full_power = _KEEP * scan.full_power[baseline] + fluxes / sensor.band_variance[baseline]
    scan.full_power[baseline] = full_power
    scan.is_suspect = scan.peak_power * scan.weight[baseline] < _SUSPECT_VISIBILITY**2 * full_power


@kernel
def is_central_lobe(scan: Scan) -> bool:
    """Whether the last scan shows fringes to link to."""
    return scan.found and scan.is_central and is_convincing(scan)


@kernel
def is_convincing(scan: Scan) -> bool:
    """Whether the last scan's peak is too bright, or too clean, to be a distant side lobe."""
    clean = scan.evidence > _EVIDENCE_TO_MOVE and scan.concentration > _SUSPECT_CONCENTRATION
    return clean or not scan.is_suspect


@kernel
def is_surely_a_side_lobe(scan: Scan) -> bool:
    """Whether the last scan shows that a link was a mistake."""
    margin = 1.5 / math.sqrt(max(scan.evidence, 1.0))
    uneven = scan.is_suspect and scan.concentration < _SUSPECT_CONCENTRATION - margin
    return (uneven and scan.evidence > _EVIDENCE_TO_MOVE) or is_surely_elsewhere(scan)


@kernel
def is_surely_elsewhere(scan: Scan) -> bool:
    """Whether the last scan puts the fringes off the central lobe, beyond its noise."""
    if not scan.found or scan.is_central or scan.evidence < _EVIDENCE_TO_MOVE:
        return False
    return scan.central_power < scan.peak_power * (0.97 - 3 / math.sqrt(scan.evidence))


@kernel
def _accumulate(scan: Scan, coherent: Floats2, inverse_variance: float, baseline: int) -> None:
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
        kept = add_product(zero_lanes(), _KEEP, load_lanes(scan.power, baseline, column))
        store_lanes(scan.power, baseline, column, add_product(kept, inverse_variance, squared))
    incoherent = 0.0
    for channel in range(len(coherent)):
        incoherent += (coherent[channel, 0] ** 2 + coherent[channel, 1] ** 2) * inverse_variance
    scan.incoherent_power[baseline] = _KEEP * scan.incoherent_power[baseline] + incoherent
    scan.weight[baseline] = _KEEP * scan.weight[baseline] + 1
    scan.squared_weight[baseline] = _KEEP**2 * scan.squared_weight[baseline] + 1


@kernel
def _find_peak(scan: Scan, power: Floats1, scale: float) -> None:
    scan.peak_power = scan.central_power = power[scan.centre] * scale - NOISE_POWER
    scan.delay_um = 0.0
    scan.is_central = True
    for index in range(1, 2 * scan.centre):
        before, here, after = power[index - 1], power[index], power[index + 1]
        if here <= before or here < after:
            continue
        # The top of a parabola through the three points.
        offset = (after - before) / (2 * (2 * here - before - after))
        height = (here + (after - before) * offset / 4) * scale - NOISE_POWER
        steps = index - scan.centre
        height *= 1 - scan.handicap_per_step * abs(steps)
        if abs(steps) <= 1:
            scan.central_power = max(scan.central_power, height)
        if height > scan.peak_power:
            scan.peak_power = height
            scan.delay_um = (steps + offset) * scan.step_um
            scan.is_central = abs(steps) <= 1
