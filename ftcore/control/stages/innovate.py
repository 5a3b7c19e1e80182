"""What each baseline's phase says that the estimate did not expect, and how far to believe it."""

import math

from ftcore.compiled import Floats1, kernel
from ftcore.control.algebra import fill, wrap
from ftcore.control.core import Core
from ftcore.control.finding.links import note_innovation
from ftcore.control.geometry import across, is_frontier, reach_across

_MAX_SNR = 1e4  # Keeps the ratio of weights within what doubles can factorise.
_AMPLITUDE_VARIANCE = 0.02  # How much a fringe's amplitude strays from its average, relative.
_DROPOUT_SHARE = 0.2
_OUTLIER_SIGMAS = 5.0
_SURPRISE_MEMORY_FRAMES = 100
_FAR_OUT_RAD = 1.5
_SURE_POWER = 20.0  # The S/N² above which noise alone is never that far out.


@kernel
def phase_error(core: Core, baseline: int) -> float:
    """wrap(Φ − Φ_CP − Φ̂) of eq. update, in µm."""
    phase_um = core.sensor.phase_um[baseline] - core.phase_closures.offset_um[baseline]
    expected_um = across(core.geometry, core.expected_um, baseline)
    return wrap(phase_um - expected_um, core.geometry.wavelength_um)


@kernel
def reject_outliers(core: Core) -> None:
    """Drop a baseline whose phase is wild for one frame. If it stays so, the sky has moved."""
    links = core.links
    for baseline in range(core.geometry.baselines):
        if not links.usable[baseline]:
            continue
        snr = core.sensor.frame_snr[baseline]
        noise_um2 = (core.geometry.wavelength_um / (math.tau * max(snr, 1e-3))) ** 2
        squared_um2 = phase_error(core, baseline) ** 2
        limit_um2 = _OUTLIER_SIGMAS**2 * max(links.surprise_um2[baseline], noise_um2)
        # Injection does not quadruple a fringe's power in one frame, but a cosmic ray does.
        flash = snr**2 > 4 * links.recent_power[baseline] + 2 * _OUTLIER_SIGMAS**2
        wild = squared_um2 > limit_um2 or flash
        links.usable[baseline] = links.was_wild[baseline] or not wild
        links.was_wild[baseline] = wild
        if links.usable[baseline]:
            links.recent_power[baseline] = max(snr**2, links.power[baseline])
            change_um2 = squared_um2 - links.surprise_um2[baseline]
            links.surprise_um2[baseline] += change_um2 / _SURPRISE_MEMORY_FRAMES


@kernel
def innovate(core: Core) -> None:
    """Set each baseline's innovation and its weight 1/σ² (eq. sigma). Both are zero if unusable."""
    radians_per_um = math.tau / core.geometry.wavelength_um
    far_out = False
    for baseline in range(core.geometry.baselines):
        error_um = snr = 0.0
        if core.links.usable[baseline]:
            error_um, snr = phase_error(core, baseline), core.sensor.snr[baseline]
            error_rad = error_um * radians_per_um
            note_innovation(core.links, baseline, error_rad)
            if core.law.leans_on_prediction:
                if abs(error_rad) > _FAR_OUT_RAD and core.links.power[baseline] > _SURE_POWER:
                    far_out = True
                error_rad, snr = _about_the_prediction(core, baseline, error_rad)
                error_um = error_rad / radians_per_um
            elif core.sensor.frame_snr[baseline] < _DROPOUT_SHARE * snr:
                snr = core.sensor.frame_snr[baseline]  # The average is of frames that had light.
        else:  # After a gap, a phase far from the prediction is news and no outlier.
            core.links.was_wild[baseline] = True
        core.innovation_um[baseline] = error_um
        core.weights[baseline] = (radians_per_um * min(snr, _MAX_SNR)) ** 2
    if far_out:
        _unwrap_together(core)


@kernel
def _unwrap_together(core: Core) -> None:
    """Make the innovations close around every circuit.

    Far from the prediction, as after a stall, baselines that each take their nearest fringe
    disagree. The filter would split the difference, and chase a step that never happened.
    """
    geometry, errors_um = core.geometry, core.shift_um
    radians_per_um = math.tau / geometry.wavelength_um
    fill(errors_um, math.nan)
    for telescope in range(geometry.telescopes):
        if math.isnan(errors_um[telescope]):
            errors_um[telescope] = 0.0
            while _reach_a_telescope(core, errors_um):
                pass
    for baseline in range(geometry.baselines):
        if core.links.usable[baseline]:
            agreed_um = across(geometry, errors_um, baseline)
            rest_rad = wrap((phase_error(core, baseline) - agreed_um) * radians_per_um, math.tau)
            rest_rad, _ = _about_the_prediction(core, baseline, rest_rad)
            core.innovation_um[baseline] = agreed_um + rest_rad / radians_per_um


@kernel
def _reach_a_telescope(core: Core, errors_um: Floats1) -> bool:
    """Fill in one more telescope's error, if any can be, by the baseline least in doubt."""
    best, best_um, least_um2 = -1, 0.0, math.inf
    for baseline in range(core.geometry.baselines):
        if is_frontier(core.geometry, errors_um, baseline) and core.weights[baseline] > 0:
            error_um = phase_error(core, baseline)
            doubt_um2 = error_um**2 + _OUTLIER_SIGMAS**2 / core.weights[baseline]
            if doubt_um2 < least_um2:
                best, best_um, least_um2 = baseline, error_um, doubt_um2
    if best >= 0:
        reach_across(core.geometry, errors_um, best, best_um)
    return best >= 0


@kernel
def _about_the_prediction(core: Core, baseline: int, error_rad: float) -> tuple[float, float]:
    """The innovation and the S/N of the `adaptive` law.

    A faint frame's own amplitude is mostly noise, and so is its angle. The part of Γ at right
    angles to the prediction, over the averaged amplitude, has plain Gaussian noise instead.
    """
    frame_snr = core.sensor.frame_snr[baseline]
    # An average that noise cannot reconcile with this frame is out of date.
    mean_snr = max(math.sqrt(max(core.links.power[baseline], 1.0)), frame_snr - 3)
    trust = 1 - 1 / (_AMPLITUDE_VARIANCE * mean_snr**2 + 1)
    linear_rad = frame_snr * math.sin(error_rad) / mean_snr
    return linear_rad + trust * (error_rad - linear_rad), mean_snr + trust * (frame_snr - mean_snr)
