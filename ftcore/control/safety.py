"""Fall back to a gentle integrator when the loop amplifies, and return once the cause is known."""

from ftcore.compiled import kernel
from ftcore.compiled.memory import copy_words
from ftcore.control.algebra import clamp, copy_rows, fill_rows, mean
from ftcore.control.core import Core
from ftcore.control.geometry import across
from ftcore.control.integrator import integrate
from ftcore.control.response import delivered
from ftcore.control.watchdog import is_amplifying, set_fallback

# After the search or a correction has moved the mirrors, the residual is not the loop's fault.
_GRACE_FRAMES = 5


@kernel
def adopt_model(core: Core) -> None:
    """Take up the offered model, unless it was fitted to frames from before a fall."""
    offered, watchdog = core.offered_model, core.watchdog
    if offered.episode != watchdog.episode:
        return
    copy_words(offered.words, core.model.words)
    if watchdog.fallen_back:
        set_fallback(watchdog, False)


@kernel
def guard(core: Core) -> None:
    """Watch the residual, or while fallen back, integrate it."""
    geometry, residual_um = core.geometry, core.residual_um
    squared = total_weight = baselines = 0.0
    for baseline in range(geometry.baselines):
        residual_um[baseline] = (
            across(geometry, core.expected_um, baseline)
            + core.innovation_um[baseline]
            - across(geometry, core.target_um, baseline)
        )
        squared += core.weights[baseline] * residual_um[baseline] ** 2
        total_weight += core.weights[baseline]
        baselines += core.weights[baseline] > 0
    if core.watchdog.fallen_back:
        _integrate(core)
    elif total_weight > 0 and core.frame > core.shifted_frame + _GRACE_FRAMES:
        noise_um2 = baselines / total_weight
        if core.saturated_frames == 0 and is_amplifying(
            core.watchdog, squared / total_weight, noise_um2, core.model.tolerance
        ):
            _fall_back(core)


@kernel
def _integrate(core: Core) -> None:
    geometry, outstanding_um = core.geometry, core.shift_um
    # Commands are divided by the measured gain. That may be what is wrong, so never rely on it
    # to be low.
    restraint = 1.0
    for telescope in range(geometry.telescopes):
        outstanding_um[telescope] = delivered(core.integrator.outstanding, telescope)
        restraint = min(restraint, core.model.actuator_gain[telescope])
    for baseline in range(geometry.baselines):
        error_um = core.residual_um[baseline] - across(geometry, outstanding_um, baseline)
        core.residual_um[baseline] = restraint * clamp(error_um, geometry.wavelength_um)
    integrate(core.integrator, geometry, core.residual_um, core.weights)


@kernel
def _fall_back(core: Core) -> None:
    """The filter goes on estimating, with the cautious first model, but no longer commands."""
    set_fallback(core.watchdog, True)
    model = core.model
    model.noise_share = 1.0
    copy_rows(model.safe_transition, model.transition)
    copy_rows(model.safe_process_noise, model.process_noise)
    command_um = core.integrator.command_um
    for telescope in range(core.geometry.telescopes):
        command_um[telescope] = core.actuator_um[telescope] - core.expected_um[telescope]
    common_um = mean(command_um)
    for telescope in range(core.geometry.telescopes):
        command_um[telescope] -= common_um
    fill_rows(core.integrator.outstanding.recent_um, 0.0)
