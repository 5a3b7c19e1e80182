"""The V2PM, from single beams, pair scans, and the lamp's phases with every beam open."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ftcore.base.baselines import baseline_matrix, pairs
from ftcore.calibration import Calibration
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.detector import Detector, flicker_free, ordinary
from ftcore.commissioning.fringes import Complex
from ftcore.commissioning.pairs import (
    PairScan,
    check_pairs,
    scan_pair,
    shows_fringes,
    signs_along,
    strongest_tree,
)

Announce = Callable[[str], None]

_MIN_SIGNIFICANCE = 5.0
_PAIRWISE_SHARE = 0.9  # of a pixel's fringes that are of one baseline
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
        beams.append(beam_alone(beam, light[valid]))
    return Beams(*map(np.array, zip(*beams, strict=True)))


def beam_alone(beam: int, light: Array) -> tuple[Array, Array, Mask]:
    """One row of `Beams`."""
    # The dark level has an error of its own, of about the same size.
    lit = light.mean(axis=0) > _MIN_SIGNIFICANCE * light.std(axis=0) * np.sqrt(2 / len(light))
    if len(dark := np.flatnonzero(~lit.any(axis=1))):
        where = "" if len(dark) == len(lit) else f" in channel {dark[0] + 1}"
        raise MeasurementError(
            f"beam {beam + 1} brings no light{where}. Check the lamp and that shutter."
        )
    return *flicker_free(light), lit


def scan_pairs(
    bench: Bench,
    detector: Detector,
    lit: Mask,
    um_per_volt: Array,
    first_sign: float,
    wavelengths_um: Array,
    frames: int,
    announce: Announce,
) -> list[PairScan]:
    """`um_per_volt` has the sizes of the gains. The pairs carry the first's sign to the others."""
    (first, second), found = pairs(bench.telescopes), []
    absent = PairScan.not_combined(lit.shape[1:])
    for j, k in zip(first.tolist(), second.tolist(), strict=True):
        announce(f"fringes of beams {j + 1} and {k + 1}")
        if (lit[j] & lit[k]).any():
            bench.light((j, k))
            found.append(scan_pair(bench, detector, (j, k), um_per_volt, wavelengths_um, frames))
        else:
            found.append((absent, 1.0))
    scans, relative_signs = zip(*found, strict=True)
    snr = np.array([scan.snr for scan in scans])
    combined = shows_fringes(np.array([scan.fringe_adu for scan in scans]), snr)
    check_pairs(combined, snr, bench.telescopes)
    tree = strongest_tree(snr * combined, bench.telescopes)
    signs = signs_along(tree, np.array(relative_signs), first_sign)
    return [
        (scan if sign > 0 else scan.mirrored()) if is_combined else absent
        for scan, sign, is_combined in zip(scans, signs[first], combined, strict=True)
    ]


def share_out(light_adu: Array, fringes_adu: Complex, telescopes: int) -> tuple[Array, bool]:
    """Guess each beam's part of the light of them all. Also return whether that went by pairs.

    Where each pixel shows one pair, a beam is taken to be split evenly among its pairs. Otherwise
    all get the same.
    """
    power = np.abs(fringes_adu) ** 2
    if telescopes == 2 or power.max(axis=0).sum() < _PAIRWISE_SHARE * power.sum():
        return np.tile(light_adu / telescopes, (telescopes, 1, 1)), False
    parts = np.abs(baseline_matrix(telescopes))
    parts /= parts[power.any(axis=(1, 2))].sum(axis=0)
    parts /= parts.sum(axis=1, keepdims=True)
    return np.moveaxis(parts[power.argmax(axis=0)], -1, 0) * light_adu * power.any(axis=0), True


def forward_matrix(beams_adu: Array, scans: list[PairScan]) -> Array:
    """Each beam's transmissions add up to 1, so that a flux is in detected electrons."""
    flux = beams_adu.sum(axis=2, keepdims=True)
    if len(dark := np.flatnonzero(~(flux > 0).all(axis=(0, 2)))):
        raise MeasurementError(f"channel {dark[0] + 1} has no light above the dark level")
    first, second = pairs(len(flux))
    fringes = np.array([scan.fringe_adu for scan in scans]) / np.sqrt(flux[first] * flux[second])
    return np.moveaxis(np.concatenate([beams_adu / flux, fringes.real, fringes.imag]), 0, -1)


def coherent_fluxes(light: Array, p2vm: Array, telescopes: int) -> Complex:
    """(frames, channels, baselines) Γ."""
    real, imaginary = np.split(light.swapaxes(0, 1) @ p2vm[:, telescopes:].mT, 2, axis=2)
    return np.asarray((real + 1j * imaginary).swapaxes(0, 1))


def zeroed(
    bench: Bench, detector: Detector, draft: Calibration, frames: int, counts: range
) -> tuple[Array, float]:
    """Turn the phases so that the lamp, at 0 V, has none: in any channel, or round any triangle.

    The pairs were scanned one after another, so whatever drifted meanwhile is in their phases.
    It averages a number of takes within `counts`, until that is exact enough.
    Return the V2PM, and the standard error of its zero in µm, which the bench's jitter sets.
    """
    telescopes, takes, error_rad = bench.telescopes, list[Complex](), math.inf
    tree = strongest_tree(draft.measured.astype(float), telescopes)
    incidence = baseline_matrix(telescopes)
    # (baselines, tree): the way along the tree between the ends of each baseline outside it
    routes = np.rint(incidence @ np.linalg.pinv(incidence[tree]))
    routes[tree] = 0
    bench.light(range(telescopes))
    while error_rad > _ZERO_ERROR_RAD and len(takes) < max(counts):
        light, valid = detector.light(bench.hold(frames).pixels)
        coherent = coherent_fluxes(light[valid], draft.p2vm, telescopes)
        takes.append(_references(coherent, tree, routes))
        if len(takes) in counts:
            spread = np.angle(np.sum(takes * np.mean(takes, axis=0).conj(), axis=1))
            error_rad = math.sqrt(np.mean(spread[:, tree] ** 2) / (len(takes) - 1))
    phase = np.angle(np.mean(takes, axis=0))
    phase += phase[:, tree] @ routes.T
    real, imaginary = np.split(draft.v2pm[:, :, telescopes:], 2, axis=2)
    fringes = (real + 1j * imaginary) * np.exp(-1j * phase[:, None])
    v2pm = np.concatenate([draft.v2pm[:, :, :telescopes], fringes.real, fringes.imag], axis=2)
    return v2pm, error_rad * draft.central_wavelength / math.tau


def _references(coherent: Complex, tree: list[int], routes: Array) -> Complex:
    """The mean Γ of each baseline of the tree, and for the others, the loop that they close."""
    coherent = coherent[ordinary(np.abs(coherent) - np.median(np.abs(coherent), axis=0))]
    for baseline, branch in np.argwhere(routes):
        along = coherent[..., tree[branch]]
        coherent[..., baseline] *= along.conj() if routes[baseline, branch] > 0 else along
    return np.asarray(coherent.mean(axis=0))
