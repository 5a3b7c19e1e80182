"""Closure phases, and the offsets that take them out of the baselines (eq. cp and RefPD).

A model of one path per telescope cannot hold a closure. So one telescope is the reference: its
baselines get no offset, and every other baseline gets the closure of its triangle with it.

Where only some pairs are measured, a tree that grows from the reference stands in for its
baselines. Every other baseline closes a *circuit* with the tree, which may be longer than three.
"""

import math

import numpy as np

from ftcore.base.baselines import baseline_matrix
from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Ints2, Struct, kernel
from ftcore.control.algebra import fill
from ftcore.control.geometry import Geometry, spanning_tree
from ftcore.control.laws import Law
from ftcore.control.sensing.sensor import phasor
from ftcore.control.sensing.window import Window, blend, clear, push
from ftcore.control.settings import ControlSettings

# Another telescope must promise this much less variance before the reference moves to it.
_SWITCH_RATIO = 0.25
# A source's closure changes over minutes, and its noise goes straight into the residual.
_ADAPTIVE_MEMORY_S = 4.0
_FEATHERWEIGHT = 1e-30


class Closures(Struct):
    """The averaged product round each circuit, of the phase's phasors or the group delay's."""

    memory_frames: float  # zero for the paper's window
    window: Window  # a row for each circuit
    legs: Ints2  # (circuits, telescopes) its baselines: first those that it runs along forwards
    forward_legs: Ints1  # (circuits,) how many
    all_legs: Ints1
    circuit: Ints2  # (references, baselines) the one that each closes
    sense: Ints2  # (references, baselines) 1 or −1 for forwards or backwards in it; 0 for none
    offset_um: Floats1  # (baselines,) Φ_CP or Ψ_CP

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        telescopes, adaptive = calibration.telescopes, Law(settings).adapts_windows
        signs, circuit, sense = _circuits(calibration)
        super().__init__(
            memory_frames=_ADAPTIVE_MEMORY_S / calibration.frame_period if adaptive else 0.0,
            window=Window(len(signs), 1 if adaptive else settings.closure_frames, 2),
            legs=np.argsort((signs - 1) % 3, axis=1, kind="stable")[:, :telescopes],
            forward_legs=(signs > 0).sum(axis=1),
            all_legs=(signs != 0).sum(axis=1),
            circuit=circuit,
            sense=sense,
            offset_um=np.zeros(signs.shape[1]),
        )


def _circuits(calibration: Calibration) -> tuple[Ints2, Ints2, Ints2]:
    """Each circuit's sign on every baseline, and then `circuit` and `sense`."""
    telescopes, measured = calibration.telescopes, calibration.measured
    differences = baseline_matrix(telescopes)
    closed = np.zeros((telescopes, len(measured), len(measured)), np.int64)
    for reference, rows in enumerate(closed):
        tree = spanning_tree(telescopes, measured, reference)
        # A baseline, less the way between its telescopes along the tree.
        np.fill_diagonal(rows, 1)
        rows[:, tree] -= np.rint(differences @ np.linalg.pinv(differences[tree])).astype(np.int64)
        rows[~measured] = 0
    sense = np.take_along_axis(closed, (closed != 0).argmax(axis=2)[:, :, None], axis=2)
    circuit, closes = np.zeros(closed.shape[:2], np.int64), sense[:, :, 0] != 0
    signs, circuit[closes] = np.unique((sense * closed)[closes], axis=0, return_inverse=True)
    return signs, circuit, sense[:, :, 0]


@kernel
def reset_closures(closures: Closures) -> None:
    fill(closures.offset_um, 0.0)
    for circuit in range(len(closures.window.count)):
        clear(closures.window, circuit)


@kernel
def inherit_closures(closures: Closures, old: Closures) -> None:
    """Hold the old angles only until the first sample, whose scale may be quite another."""
    for circuit in range(len(closures.window.count)):
        product = phasor(old.window.total, circuit)
        scale = _FEATHERWEIGHT / (math.hypot(product.real, product.imag) + 1e-250)
        closures.window.total[circuit, 0] = scale * product.real
        closures.window.total[circuit, 1] = scale * product.imag


@kernel
def add_closures(closures: Closures, phasors: Floats2, good: Bools1) -> None:
    """Average in each circuit whose baselines are all good. The others keep what they had."""
    for circuit in range(len(closures.legs)):
        product, whole = 1 + 0j, True
        for leg in range(closures.all_legs[circuit]):
            baseline = closures.legs[circuit, leg]
            factor = phasor(phasors, baseline)
            if leg >= 3:  # Or a long circuit could overflow.
                factor *= 1 / math.sqrt(factor.real**2 + factor.imag**2 + 1e-300)
            product *= factor if leg < closures.forward_legs[circuit] else factor.conjugate()
            whole &= bool(good[baseline])
        if whole:
            closures.window.sample[0] = product.real
            closures.window.sample[1] = product.imag
            if closures.memory_frames:
                blend(closures.window, circuit, closures.memory_frames)
            else:
                push(closures.window, circuit)


@kernel
def place_closures(closures: Closures, reference: int, um_per_radian: float) -> None:
    """Set each baseline's offset. The paper's four cases are this one rule."""
    for baseline in range(len(closures.offset_um)):
        angle = 0.0
        if closures.sense[reference, baseline]:
            product = phasor(closures.window.total, closures.circuit[reference, baseline])
            angle = closures.sense[reference, baseline] * math.atan2(product.imag, product.real)
        closures.offset_um[baseline] = angle * um_per_radian


@kernel
def best_reference(geometry: Geometry, power: Floats1, current: int) -> int:
    """The telescope whose tree is least noisy, given each baseline's S/N² (zero when lost)."""
    best, best_variance, current_variance = current, math.inf, math.inf
    for telescope in range(geometry.telescopes):
        variance = 0.0
        for branch in range(geometry.telescopes - 1):
            variance += 1 / (max(power[geometry.trees[telescope, branch]], 0.0) + 1e-3)
        if variance < best_variance:
            best, best_variance = telescope, variance
        if telescope == current:
            current_variance = variance
    # One lost baseline outweighs any difference in S/N, however many are lost already.
    clearly_better = best_variance < max(_SWITCH_RATIO * current_variance, current_variance - 500)
    return best if clearly_better else current
