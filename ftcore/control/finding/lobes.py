"""What a set of channels can tell of the delay, and which lobes could pass for the central one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import pools_fluxes

# Past its first null, no channel's envelope comes near this. A boxcar's reaches 0.22.
SIDE_LOBE_VISIBILITY = 0.3

_STEPS_PER_LOBE = 4
_MAX_STEPS = 47
_UNKNOWN_WIDTH = 0.5  # Of the channels' spacing. Too narrow a guess costs only time.
_MIN_WIDTH = 0.25
_MISTAKABLE = 0.55  # Of the scan's peak, in amplitude: noise can put such a lobe on top.
_MARGIN = 1.4  # For errors in the flux, the spectrum and the channels' shape.
_SHARES = (0.15, 0.95)  # Below the first, a P2VM's cross-talk could pass for fringes.
_PLAIN_VISIBILITY = 0.55  # A fainter top may be an average over a pass that had no light.


class Lobes(NamedTuple):
    step_um: float  # of the delay scan
    steps: int  # either side of zero
    repeat_um: float  # to the first alias, where the channels are in step again
    fade_um: float  # to the first null of a channel's envelope
    sure_share: float  # of the star's visibility: only the central lobe is brighter
    # Where a telescope can go dark unseen, that passes for the end of the fringes' envelope.
    least_seen_once: float = 0.0  # A top of a lower visibility must be seen on two passes.


def describe_lobes(calibration: Calibration) -> Lobes:
    wavenumbers = 1 / calibration.wavelengths
    gaps = np.diff(np.unique(wavenumbers))
    if not len(gaps):  # One channel sees no delay at all, so every fringe is as good.
        return Lobes(1.0, 1, 1e6, 1e6, 0.0)
    gap = float(np.median(gaps))
    step_um = float(1 / (np.ptp(wavenumbers) + gaps.mean()) / _STEPS_PER_LOBE)
    steps = min(round(2 / gap / step_um), _MAX_STEPS)
    widths = np.full(len(wavenumbers), _UNKNOWN_WIDTH * gap)
    if calibration.bandwidths is not None:
        widths = np.abs(calibration.bandwidths) * wavenumbers**2
    lobes = Lobes(step_um, steps, 1 / gap, 1 / max(float(widths.mean()), _MIN_WIDTH * gap), 0.0)
    impostor = _brightest_impostor(lobes, wavenumbers, widths)
    share = min(_MARGIN * impostor, (1 + impostor) / 2)
    if pools_fluxes(calibration):
        alias = abs(float(np.sinc(lobes.repeat_um / lobes.fade_um)))
        least = max(_PLAIN_VISIBILITY, min(_MARGIN * alias, (1 + alias) / 2))
        lobes = lobes._replace(least_seen_once=least)
    return lobes._replace(sure_share=float(np.clip(share, *_SHARES)))


def _brightest_impostor(
    lobes: Lobes, wavenumbers: NDArray[np.float64], widths: NDArray[np.float64]
) -> float:
    """The visibility of a point source, at the worst delay where the scan could say zero."""
    # Nearer lobes than these are in the scan together with the true one, which is higher.
    nearest_um = min(lobes.repeat_um / 2, lobes.steps * lobes.step_um)
    delays_um = np.linspace(nearest_um, 5 * max(lobes.fade_um, lobes.repeat_um), 1000)[:, None]
    scanned_um = lobes.step_um * np.arange(-lobes.steps, lobes.steps + 1)
    trials = np.exp(-2j * np.pi * np.outer(wavenumbers, scanned_um)) / len(wavenumbers)
    cycles = delays_um * widths
    boxcar, gaussian = np.sinc(cycles), np.exp(-((np.pi * cycles) ** 2) / (4 * np.log(2)))
    brightest = 0.0
    for envelope in (boxcar, gaussian):
        fringes = envelope * np.exp(2j * np.pi * delays_um * wavenumbers)
        scans = np.abs(np.einsum("dc,cs->ds", fringes, trials))
        central = scans[:, lobes.steps - 1 : lobes.steps + 2].max(axis=1)
        mistaken = central >= _MISTAKABLE * scans.max(axis=1)
        brightest = max(brightest, float(central[mistaken].max(initial=0.0)))
    return brightest
