"""Closure phases, and the offsets that take them out of the baselines (eq. cp and RefPD).

A model of one path per telescope cannot hold a closure. So one telescope is the reference: its
baselines get no offset, and every other baseline gets the closure of its triangle with it.
"""

import math
from itertools import combinations

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints2, Struct, kernel
from ftcore.control.algebra import fill
from ftcore.control.geometry import Geometry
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
    """The averaged triple products of one kind of phasor: the phase's, or the group delay's."""

    memory_frames: float  # zero for the paper's window
    window: Window  # a row for each triangle
    closing_triangle: Ints2  # (references, baselines), or −1 on the reference's own baselines
    offset_um: Floats1  # (baselines,) Φ_CP or Ψ_CP

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        telescopes, adaptive = calibration.telescopes, Law(settings).adapts_windows
        pairs = list(combinations(range(telescopes), 2))
        triples = {
            frozenset(triple): row for row, triple in enumerate(combinations(range(telescopes), 3))
        }
        super().__init__(
            memory_frames=_ADAPTIVE_MEMORY_S / calibration.frame_period if adaptive else 0.0,
            window=Window(len(triples), 1 if adaptive else settings.closure_frames, 2),
            closing_triangle=[
                [triples.get(frozenset((reference, *pair)), -1) for pair in pairs]
                for reference in range(telescopes)
            ],
            offset_um=np.zeros(len(pairs)),
        )


@kernel
def reset_closures(closures: Closures) -> None:
    fill(closures.offset_um, 0.0)
    for triangle in range(len(closures.window.count)):
        clear(closures.window, triangle)


@kernel
def inherit_closures(closures: Closures, old: Closures) -> None:
    """Hold the old angles only until the first sample, whose scale may be quite another."""
    for triangle in range(len(closures.window.count)):
        product = phasor(old.window.total, triangle)
        scale = _FEATHERWEIGHT / (math.hypot(product.real, product.imag) + 1e-250)
        closures.window.total[triangle, 0] = scale * product.real
        closures.window.total[triangle, 1] = scale * product.imag


@kernel
def add_closures(closures: Closures, geometry: Geometry, phasors: Floats2, good: Bools1) -> None:
    """Average in each triangle whose baselines are all good. The others keep what they had."""
    for triangle in range(len(geometry.triangles)):
        jk = geometry.triangles[triangle, 0]
        kl = geometry.triangles[triangle, 1]
        jl = geometry.triangles[triangle, 2]
        if good[jk] and good[kl] and good[jl]:
            product = phasor(phasors, jk) * phasor(phasors, kl) * phasor(phasors, jl).conjugate()
            closures.window.sample[0] = product.real
            closures.window.sample[1] = product.imag
            if closures.memory_frames:
                blend(closures.window, triangle, closures.memory_frames)
            else:
                push(closures.window, triangle)


@kernel
def place_closures(
    closures: Closures, geometry: Geometry, reference: int, um_per_radian: float
) -> None:
    """Set each baseline's offset. The paper's four cases are this one rule."""
    for baseline in range(geometry.baselines):
        triangle = closures.closing_triangle[reference, baseline]
        angle = 0.0
        if triangle >= 0:
            product = phasor(closures.window.total, triangle)
            angle = math.atan2(product.imag, product.real)
            if geometry.first[baseline] < reference < geometry.second[baseline]:
                angle = -angle  # The triangle runs along this baseline backwards.
        closures.offset_um[baseline] = angle * um_per_radian


@kernel
def best_reference(geometry: Geometry, power: Floats1, current: int) -> int:
    """The telescope whose baselines are least noisy, given each one's S/N² (zero when lost)."""
    best, best_variance, current_variance = current, math.inf, math.inf
    for telescope in range(geometry.telescopes):
        variance = 0.0
        for baseline in range(geometry.baselines):
            if geometry.first[baseline] == telescope or geometry.second[baseline] == telescope:
                variance += 1 / (max(power[baseline], 0.0) + 1e-3)
        if variance < best_variance:
            best, best_variance = telescope, variance
        if telescope == current:
            current_variance = variance
    # One lost baseline outweighs any difference in S/N, however many are lost already.
    clearly_better = best_variance < max(_SWITCH_RATIO * current_variance, current_variance - 500)
    return best if clearly_better else current
