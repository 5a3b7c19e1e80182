"""What a piston scan tells of a detector that cannot be made dark, and what must be assumed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ftcore.commissioning.bench import Array, Mask, MeasurementError
from ftcore.commissioning.piston_scan import PistonScan

_FAR_SHARE = 0.03  # of the brightest pixel's fringes
_MIN_FAR_SHARE, _MIN_FAR_PIXELS = 0.1, 8  # in each channel
_CONTRAST_SPREAD = 0.1  # from one pixel to another
_BINS = 24
_MAX_BIN_WEIGHT = 5000  # readings. Beyond that, the law's own error is the greater.
_NOISY_RATIO = 3.0
_ASSUMED_READ_NOISE_E = 1.0
DARK_TOLERANCE = 0.05  # of the light, by which a dark level may lie above the fringes' minima


class Estimate(NamedTuple):
    facts: dict[str, Any]  # arguments of `Calibration`
    faults: dict[str, Mask]
    notes: list[str]  # how each figure was come by
    warnings: list[str]


class _NoiseLaw(NamedTuple):
    """The variance in ADU² against the level, which the lamp's flicker bends upwards."""

    floor_adu: float
    at_floor: float
    slope: float
    curve: float

    def __call__(self, level_adu: Array | float) -> Array:
        above = np.subtract(level_adu, self.floor_adu)
        return np.asarray(self.at_floor + self.slope * above + self.curve * above.clip(min=0) ** 2)


def lit_share(scan: PistonScan, level_adu: Array, dark_adu: Array) -> Array:
    """(baselines,) the light on each one's pixels, to that in the scan. NaN if not combined."""
    weight = np.abs(scan.fringes_adu) ** 2
    now, then = (np.sum(weight * (one - dark_adu), (1, 2)) for one in (level_adu, scan.mean_adu))
    return np.asarray(now / np.where(weight.any(axis=(1, 2)), then, np.nan))


def is_dark(scan: PistonScan, level_adu: Array) -> bool:
    """No pixel can read less with light than without."""
    return not np.nanmax(lit_share(scan, level_adu, scan.lowest_adu)) > DARK_TOLERANCE


def estimate_detector(
    scan: PistonScan, good: Mask, given: Mapping[str, Any], excess_noise: float
) -> Estimate:
    """`given` has whichever of `dark_adu`, `adu_per_electron` and `read_noise` are known."""
    notes, warnings = [], []
    far_adu = _dark_from_far_pixels(scan, good)
    if "dark_adu" in given:
        dark_adu = np.broadcast_to(given["dark_adu"], good.shape).astype(float)
        if not is_dark(scan, dark_adu):
            raise MeasurementError(
                f"the dark level is given as {np.median(dark_adu[good]):.5g} ADU, but the fringes "
                f"go down to {_minimum_adu(scan):.5g} ADU"
            )
        notes.append("dark level: as given")
    elif far_adu is not None:
        dark_adu = far_adu
        notes.append(
            "dark level: measured on the pixels with hardly any fringes. Any stray light on "
            "them counts as dark."
        )
    else:
        dark_adu = np.zeros(good.shape)  # until the noise has told
    has_dark = "dark_adu" in given or far_adu is not None
    law = _fit_noise(scan, good, dark_adu, has_dark)

    gain = given.get("adu_per_electron") or law.slope / excess_noise or 1.0
    if "adu_per_electron" in given:
        notes.append("gain: as given")
    elif law.slope:
        notes.append("gain: measured, from how the noise grows with the fringes' light")
    else:
        notes.append(
            "gain: assumed to be 1 ADU/e⁻, since no photon noise shows. Fluxes are then in ADU, "
            "and a star far brighter than the lamp gets too low an S/N or too high."
        )

    read_noise_e = given.get("read_noise")
    if read_noise_e is not None:
        notes.append("read noise: as given")
    elif far_adu is not None or not law.slope:
        read_noise_e = math.sqrt(law(0.0).clip(min=0)) / gain
        notes.append("read noise: measured on the faintest pixels")
    elif "dark_adu" in given:
        read_noise_e = max(math.sqrt(law(0.0).clip(min=0)) / gain, _ASSUMED_READ_NOISE_E)
        notes.append("read noise: the noise extrapolated to the dark level, and at least 1 e⁻")
    else:
        read_noise_e = _ASSUMED_READ_NOISE_E
        notes.append("read noise: assumed to be 1 e⁻, since it cannot be told from the dark level")

    if not has_dark:
        level_adu = most_adu = _minimum_adu(scan)
        if law.slope:
            photons_adu = (law.at_floor - (read_noise_e * gain) ** 2) / law.slope
            level_adu = min(law.floor_adu - photons_adu, most_adu)
        dark_adu[:] = level_adu
        how = "where the photon noise would vanish" if law.slope else "the fringes' minimum"
        notes.append(f"dark level: assumed to be {how}, and the same in every pixel")
        warnings.append(
            f"no pixel is ever dark, so the dark level of {level_adu:.5g} ADU is an estimate, and "
            f"the fringes say only that it is under {most_adu:.5g} ADU. Any error biases a faint "
            "star's flux, visibility and S/N, and a dark that differs between pixels can put it on "
            "the wrong fringe. Give the camera's dark_adu, or use --by-hand."
        )
    elif far_adu is not None:
        gap_adu = np.median((far_adu - dark_adu)[good])
        if abs(gap_adu) > max(read_noise_e, 1.0) * gain:
            warnings.append(
                f"the pixels with no fringes read {gap_adu:+.4g} ADU from the dark level given"
            )

    facts = {"dark_adu": dark_adu, "adu_per_electron": gain, "read_noise": read_noise_e}
    shift_adu = dark_adu if has_dark else 0.0
    return Estimate(facts, _faults(scan, good, law(scan.mean_adu - shift_adu)), notes, warnings)


def _minimum_adu(scan: PistonScan) -> float:
    weight = np.square(np.abs(scan.fringes_adu)).sum(axis=0)
    return float(np.average(scan.lowest_adu, weights=weight))


def _dark_from_far_pixels(scan: PistonScan, good: Mask) -> Array | None:
    """On an image, the light goes with the size of the fringes, down to nearly nothing.

    What a pixel reads beyond that is its own dark level where it is faint, and light where bright.
    """
    sizes = np.abs(scan.fringes_adu).sum(axis=0)
    far = good & (sizes < _FAR_SHARE * sizes.max(axis=1, keepdims=True))
    if (far.sum(axis=1) < np.maximum(_MIN_FAR_SHARE * good.sum(axis=1), _MIN_FAR_PIXELS)).any():
        return None

    def typical(values: Array, among: Mask) -> Array:
        return np.array([[np.median(row[kept])] for row, kept in zip(values, among, strict=True)])

    light_adu = np.zeros(good.shape)
    for _ in range(3):
        level_adu = typical(scan.mean_adu - light_adu, far)
        light_adu = sizes * typical(
            (scan.mean_adu - level_adu) / sizes.clip(min=1e-100), good & ~far
        )
    if not is_dark(scan, level_adu):  # Outputs that show one beam alone have no fringes either.
        return None
    beyond_adu = scan.mean_adu - level_adu - light_adu
    spread = (1.48 * typical(np.abs(beyond_adu), far)) ** 2 + 1e-300
    share = spread / (spread + (_CONTRAST_SPREAD * light_adu) ** 2)
    share[beyond_adu > light_adu + np.sqrt(scan.noise_adu2.mean(axis=0).clip(min=0))] = 1  # hot
    return np.asarray(level_adu + share * beyond_adu)


def _fit_noise(scan: PistonScan, good: Mask, dark_adu: Array, has_dark: bool) -> _NoiseLaw:
    """Against the level above `dark_adu`. The slope is zero if no photon noise shows."""
    law = _binned_fit(scan, good, dark_adu, has_dark)
    faults = _faults(scan, good, law(scan.mean_adu - dark_adu))
    return _binned_fit(scan, good & ~np.any(list(faults.values()), axis=0), dark_adu, has_dark)


def _binned_fit(scan: PistonScan, used: Mask, dark_adu: Array, has_dark: bool) -> _NoiseLaw:
    levels, squares = (scan.fitted_adu - dark_adu)[:, used], scan.noise_adu2[:, used]
    floor_adu, top_adu = np.quantile(levels[:: 1 + levels.size // 200_000], [0.002, 0.9995])
    # Only the fit's errors go below the dark. Levels as faint as those are pooled, so they cancel.
    doubt_adu = max(-floor_adu, 0.0) * has_dark
    floor_adu += doubt_adu
    span_adu = max(top_adu - floor_adu, 1e-300)
    shares = ((levels - floor_adu) / span_adu).ravel()
    bins = (_BINS * np.sqrt(shares.clip(0, 1))).astype(int)  # Finest where it is faintest.
    bins[shares < 2 * doubt_adu / span_adu] = 0
    counts = np.bincount(bins)
    filled = counts > 0
    share, variance = (
        np.bincount(bins, values)[filled] / counts[filled] for values in (shares, squares.ravel())
    )
    terms, expected = np.vander(share, 3, increasing=True), np.abs(variance)
    for _ in range(3):
        weight = np.sqrt(counts[filled].clip(max=_MAX_BIN_WEIGHT)) / (expected + 1e-12)
        found = nnls(terms * weight[:, None], variance * weight)[0]
        expected = np.maximum(terms @ found, np.abs(variance) / 2)
    at_floor, slope, curve = found
    shows = slope > 0.2 * at_floor and slope / span_adu > 1e-6
    return _NoiseLaw(floor_adu, at_floor, shows * slope / span_adu, curve / span_adu**2)


def _faults(scan: PistonScan, good: Mask, expected: Array) -> dict[str, Mask]:
    variance = scan.noise_adu2.mean(axis=0)
    rounding = 0.25 if expected[good].max() > 1 else 0.0  # It may hide a faint pixel's noise.
    return {
        "hot or noisy": good & (variance > _NOISY_RATIO**2 * np.maximum(expected, rounding)),
        "stuck": good & (variance < 1e-4 * expected) & (expected > 0.25),
    }
