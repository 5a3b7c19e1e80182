"""The V2PM, from single beams, pair scans, and the lamp's phases with every beam open."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.detector import Detector, flicker_free, ordinary
from ftcore.commissioning.pairs import PairScan, scan_pair

Complex = NDArray[np.complex128]
Announce = Callable[[str], None]

_MIN_SIGNIFICANCE = 5.0
_MAX_NOISE_FOR_FLUXES = 10.0  # How much noisier the P2VM may get, to tell the beams apart.
_MIN_ZERO_TAKES, _MAX_ZERO_TAKES = 3, 10
_ZERO_ERROR_RAD = math.tau / 1000


class Beams(NamedTuple):
    """(telescopes, channels, outputs) with one beam open at a time."""

    mean_adu: Array
    variance_adu2: Array
    lit: Mask


def measure_beams(bench: Bench, detector: Detector, frames: int, announce: Announce) -> Beams:
    beams = []
    for beam in range(bench.telescopes):
        announce(f"beam {beam + 1} alone")
        bench.light([beam])
        light, valid = detector.light(bench.hold(frames).pixels)
        light = light[valid]
        # The dark level has an error of its own, of about the same size.
        lit = light.mean(axis=0) > _MIN_SIGNIFICANCE * light.std(axis=0) * np.sqrt(2 / len(light))
        if len(dark := np.flatnonzero(~lit.any(axis=1))):
            where = "" if len(dark) == len(lit) else f" in channel {dark[0] + 1}"
            raise MeasurementError(
                f"beam {beam + 1} brings no light{where}. Check the lamp and that shutter."
            )
        beams.append((*flicker_free(light), lit))
    return Beams(*map(np.array, zip(*beams, strict=True)))


def scan_pairs(
    bench: Bench,
    detector: Detector,
    um_per_volt: Array,
    wavelengths_um: Array,
    frames: int,
    announce: Announce,
) -> list[PairScan]:
    """Only the first actuator's gain needs its sign. The pairs with it give the others theirs."""
    um_per_volt, scans = um_per_volt.copy(), []
    for pair in combinations(range(bench.telescopes), 2):
        announce(f"fringes of beams {pair[0] + 1} and {pair[1] + 1}")
        bench.light(pair)
        scans.append(scan_pair(bench, detector, pair, um_per_volt, wavelengths_um, frames))
        if pair[0] == 0:
            um_per_volt[pair[1]] = scans[-1].second_sign * abs(um_per_volt[pair[1]])
    return scans


def forward_matrix(beams: Beams, scans: list[PairScan]) -> Array:
    """Each beam's transmissions add up to 1, so that a flux is in detected electrons."""
    flux = beams.mean_adu.sum(axis=2, keepdims=True)
    pairs = combinations(range(len(flux)), 2)
    fringes = np.array(
        [
            scan.fringe_adu / np.sqrt(flux[j] * flux[k])
            for scan, (j, k) in zip(scans, pairs, strict=True)
        ]
    )
    columns = np.concatenate([beams.mean_adu / flux, fringes.real, fringes.imag])
    return _without_doubtful_fluxes(np.moveaxis(columns, 0, -1), len(flux))


def _without_doubtful_fluxes(v2pm: Array, telescopes: int) -> Array:
    """One ABCD sees only its beams' sum. Noise must not pass for a way to tell them apart."""
    summed = v2pm.copy()
    summed[:, :, :telescopes] = v2pm[:, :, :telescopes].mean(axis=2, keepdims=True)
    apart, together = (
        np.median(np.linalg.eigvalsh(matrix.mT @ matrix)[:, weakest])
        for matrix, weakest in ((v2pm, 0), (summed, telescopes - 1))
    )
    return summed if apart < together / _MAX_NOISE_FOR_FLUXES**2 else v2pm


def coherent_fluxes(light: Array, p2vm: Array, telescopes: int) -> Complex:
    """(frames, channels, baselines) Γ."""
    real, imaginary = np.split(light.swapaxes(0, 1) @ p2vm[:, telescopes:].mT, 2, axis=2)
    return np.asarray((real + 1j * imaginary).swapaxes(0, 1))


def zeroed(
    bench: Bench, detector: Detector, draft: Calibration, frames: int
) -> tuple[Array, float]:
    """Turn the phases so that the lamp, at 0 V, has none: in any channel, or round any triangle.

    The pairs were scanned one after another, so whatever drifted meanwhile is in their phases.
    Return the V2PM, and the standard error of its zero in µm, which the bench's jitter sets.
    """
    telescopes, takes, error_rad = bench.telescopes, list[Complex](), math.inf
    bench.light(range(telescopes))
    while error_rad > _ZERO_ERROR_RAD and len(takes) < _MAX_ZERO_TAKES:
        light, valid = detector.light(bench.hold(frames).pixels)
        takes.append(_references(coherent_fluxes(light[valid], draft.p2vm, telescopes), draft))
        if len(takes) >= _MIN_ZERO_TAKES:
            spread = np.angle(np.sum(takes * np.mean(takes, axis=0).conj(), axis=1))
            error_rad = math.sqrt(np.mean(spread[:, : telescopes - 1] ** 2) / (len(takes) - 1))
    phase = np.angle(np.mean(takes, axis=0))
    for baseline, (j, k) in enumerate(draft.baselines):
        if j > 0:
            phase[:, baseline] += phase[:, k - 1] - phase[:, j - 1]
    real, imaginary = np.split(draft.v2pm[:, :, telescopes:], 2, axis=2)
    fringes = (real + 1j * imaginary) * np.exp(-1j * phase[:, None])
    v2pm = np.concatenate([draft.v2pm[:, :, :telescopes], fringes.real, fringes.imag], axis=2)
    return v2pm, error_rad * draft.central_wavelength / math.tau


def _references(coherent: Complex, draft: Calibration) -> Complex:
    """The mean Γ of each baseline of beam 1, and for the others, their triangle with beam 1."""
    coherent = coherent[ordinary(np.abs(coherent) - np.median(np.abs(coherent), axis=0))]
    for baseline, (j, k) in enumerate(draft.baselines):
        if j > 0:  # Beam 1's baselines come first, so the one to beam j is number j − 1.
            coherent[..., baseline] *= coherent[..., j - 1] * coherent[..., k - 1].conj()
    return np.asarray(coherent.mean(axis=0))
