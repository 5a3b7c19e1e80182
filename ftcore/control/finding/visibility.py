"""How bright each baseline's white-light fringe is, and so which fringes are too faint to be it.

Every other lobe is fainter than the central one by a factor that the channels set. Until the
central one has been seen, the star may be a point, and only fringes that bright are believed.
"""

import math

from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import flux_balance, pools_fluxes, separates_fluxes
from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore.control.algebra import fill
from ftcore.control.finding.links import NOISE_POWER
from ftcore.control.finding.lobes import Lobes
from ftcore.control.settings import ControlSettings

_MEMORY_S = 5.0
_FORGET_AFTER_S = 10.0  # Longer than a chop, and shorter than a change of star.
_MAX_KNOWN_SHARE = 0.8
_SLIP_SHARE = 0.8  # Of that: a loop that has slipped to another lobe sits on its very top.
_SLIP_FRAMES = 24.0
_FADE_S = 0.25  # Longer than the injection's dips.
_STEADY_FLUX_SHARE = 0.6
# With only sums of the fluxes, the others' light makes a baseline seem brighter or fainter.
_SUMMED_FLUX_DOUBT = 1.5


class Visibility(Struct):
    unknown_floor: float
    fluxes_are_pooled: bool
    telescopes: int
    flux_doubt: float  # that `unknown_floor` allows for
    known_share: float
    slip_share: float
    fade_share: float  # Where fluxes are in doubt, a smaller fall must last longer. Otherwise zero.
    fade_frames: float
    repeat_um: float
    fade_um: float
    keep: float
    forget_frames: int
    power: Floats1  # (baselines,) S/N² on the white-light fringe, in a sum that forgets
    unit_power: Floats1  # the same for a visibility of 1; zero where nothing is known
    weight: Floats1
    seen_frame: Ints1
    shortfall: Floats1  # about how many frames have lately been too faint
    fading: Floats1  # the same, by `fade_share`

    def __init__(self, calibration: Calibration, settings: ControlSettings, lobes: Lobes) -> None:
        doubt = 1.0 if separates_fluxes(calibration) else _SUMMED_FLUX_DOUBT
        never_brighter = flux_balance(calibration)[calibration.measured].all()
        known_share = min(lobes.sure_share, _MAX_KNOWN_SHARE)
        flux_doubt = 1.0 if never_brighter else doubt
        super().__init__(
            len(calibration.baselines),
            unknown_floor=lobes.sure_share * (settings.max_visibility * flux_doubt),
            fluxes_are_pooled=pools_fluxes(calibration),
            telescopes=calibration.telescopes,
            flux_doubt=flux_doubt,
            known_share=known_share,
            slip_share=_SLIP_SHARE * known_share / doubt**2,
            fade_share=_SLIP_SHARE * known_share * (doubt > 1),
            fade_frames=max(_FADE_S / calibration.frame_period, _SLIP_FRAMES),
            repeat_um=lobes.repeat_um,
            fade_um=lobes.fade_um,
            keep=1 - calibration.frame_period / _MEMORY_S,
            forget_frames=round(_FORGET_AFTER_S / calibration.frame_period),
        )


@kernel
def forget_visibilities(visibility: Visibility) -> None:
    fill(visibility.unit_power, 0.0)


@kernel
def is_known(visibility: Visibility, baseline: int, frame: int) -> bool:
    recent = frame - visibility.seen_frame[baseline] <= visibility.forget_frames
    return bool(recent and visibility.unit_power[baseline] > 0)


@kernel
def learn_visibility(
    visibility: Visibility, baseline: int, frame: int, power: float, unit_power: float
) -> None:
    """Start again from one measure of the white-light fringe's S/N², and of a point's."""
    visibility.power[baseline] = power
    visibility.unit_power[baseline] = unit_power
    visibility.weight[baseline] = 1.0
    visibility.seen_frame[baseline] = frame


@kernel
def believable_above(
    visibility: Visibility, baseline: int, frame: int, target_um: float, apart: float
) -> float:
    """The visibility that only the white-light fringe can exceed.

    `apart` is one that two other telescopes have. The light in their fringes is not this pair's.
    """
    if is_known(visibility, baseline, frame):
        share = visibility.known_share * _envelope(visibility, target_um)
        return share * math.sqrt(_squared(visibility, baseline))
    # A setpoint moves an alias towards the middle of the envelope.
    nearer = 2 * abs(target_um) / visibility.repeat_um
    floor = visibility.unknown_floor
    if visibility.fluxes_are_pooled:
        floor *= min(max(visibility.telescopes / 2 - apart, 1.0) / visibility.flux_doubt, 1.0)
    return floor + max(1 - floor, 0.0) * nearer


@kernel
def has_slipped(
    visibility: Visibility, baseline: int, frame_snr: float, unit_power: float, target_um: float
) -> bool:
    """Whether a linked baseline's fringes have faded while its light has not."""
    usual_power = visibility.unit_power[baseline] / visibility.weight[baseline]
    shortfall, fading = visibility.shortfall, visibility.fading
    if unit_power > _STEADY_FLUX_SHARE * usual_power:
        envelope, squared = _envelope(visibility, target_um), _squared(visibility, baseline)
        least_power = (visibility.slip_share * envelope) ** 2 * squared * unit_power
        shortfall[baseline] = _add_shortfall(shortfall[baseline], least_power, frame_snr)
        if visibility.fade_share:
            least_power = (visibility.fade_share * envelope) ** 2 * squared * unit_power
            fading[baseline] = _add_shortfall(fading[baseline], least_power, frame_snr)
    if shortfall[baseline] < _SLIP_FRAMES and fading[baseline] < visibility.fade_frames:
        return False
    shortfall[baseline] = fading[baseline] = 0.0
    return True


@kernel
def _add_shortfall(shortfall: float, least_power: float, frame_snr: float) -> float:
    sigmas = (least_power + NOISE_POWER - frame_snr**2) / (2 * math.sqrt(least_power + 1))
    return max(shortfall + min(max(sigmas, -4.0), 1.0), 0.0)


@kernel
def follow_visibility(
    visibility: Visibility, baseline: int, frame: int, frame_snr: float, unit_power: float
) -> None:
    """Average in a frame on the white-light fringe, unless it may be the start of a slip."""
    visibility.seen_frame[baseline] = frame
    is_fading = visibility.fading[baseline] > visibility.fade_frames / 4
    if visibility.shortfall[baseline] < _SLIP_FRAMES / 4 and not is_fading:
        keep = visibility.keep
        visibility.power[baseline] = keep * visibility.power[baseline] + frame_snr**2 - NOISE_POWER
        visibility.unit_power[baseline] = keep * visibility.unit_power[baseline] + unit_power
        visibility.weight[baseline] = keep * visibility.weight[baseline] + 1


@kernel
def _squared(visibility: Visibility, baseline: int) -> float:
    squared = visibility.power[baseline] / max(visibility.unit_power[baseline], 1e-9)
    return float(min(max(squared, 0.0), 1.0))


@kernel
def _envelope(visibility: Visibility, delay_um: float) -> float:
    """No more than what is left of the fringes at this delay, for channels of any shape."""
    return max(1 - 3.6 * (delay_um / visibility.fade_um) ** 2, 0.1)
