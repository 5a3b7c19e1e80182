"""Shake the actuators by a little, and follow the fringes."""

import math
from typing import NamedTuple

import numpy as np

from ftcore.calibration import Calibration
from ftcore.commissioning.bench import Array, Bench, Mask
from ftcore.commissioning.combiner import coherent_fluxes
from ftcore.commissioning.detector import Detector

_STEP_CHANCE = 0.2  # Rare enough that slow responses show too.


class Steps(NamedTuple):
    """Changes from the frame before, which drift and the wrapping of phase leave alone."""

    volts: Array  # (frames, telescopes)
    path_um: Array  # (frames, baselines)
    follows: Mask
    seen: Mask  # This frame and the one before were both valid.


def probe(
    bench: Bench,
    detector: Detector,
    draft: Calibration,
    size_volts: Array,
    random: np.random.Generator,
    frames: int,
) -> Steps:
    """Flip every actuator at random between two levels."""
    size_volts = np.min([size_volts, bench.step_volts / 2, bench.max_volts], axis=0)
    flips = np.cumsum(random.random((frames, bench.telescopes)) < _STEP_CHANCE, axis=0)
    take = bench.play(size_volts * (-1.0) ** flips)
    light, valid = detector.light(take.pixels)
    coherent = coherent_fluxes(light, draft.p2vm, bench.telescopes)
    # Channels are added before the angle is taken, or a faint lamp would shrink the steps. The
    # principal component lines them up, however far the lamp is from the P2VM's zero.
    by_baseline = coherent.transpose(2, 1, 0)
    shape = np.linalg.eigh(by_baseline @ by_baseline.conj().mT).eigenvectors[:, :, -1]
    band = np.einsum("fcb,bc->fb", coherent, shape.conj())
    wavenumber = np.abs(shape) ** 2 @ (1 / draft.wavelengths)
    path_um = np.angle(band[1:] * band[:-1].conj()) / (math.tau * wavenumber)
    return Steps(np.diff(take.volts, axis=0), path_um, take.follows[1:], valid[1:] & valid[:-1])
