"""Follow a sky that shakes. Fall back from a loop that amplifies, until the cause is known."""

import math

from ftcore.compiled import kernel
from ftcore.compiled.memory import copy_words
from ftcore.control.core import Core
from ftcore.control.driving.response import through
from ftcore.control.estimating.kalman import follow_gusts, shift_disturbance
from ftcore.control.estimating.model import Model, plain_rung
from ftcore.control.estimating.watchdog import (
    has_caught_up,
    hear_trial,
    is_gentle,
    set_fallback,
    watch,
)
from ftcore.control.stages.feed import adopt_sensed, choose_ladder
from ftcore.control.stages.innovate import phase_error


@kernel
def adopt_model(core: Core) -> None:
    """Take up the offered model, unless it was fitted to frames from before a fall."""
    if core.offered_model.episode != core.watchdog.episode:
        return
    if core.watchdog.fallen_back:
        _recover(core)
    copy_words(core.offered_model.words, core.model.words)
    adopt_sensed(core)


@kernel
def _recover(core: Core) -> None:
    set_fallback(core.watchdog, False)
    core.kalman.rung, core.kalman.roughness = 0, 0.0
    allow_for_taps(core, core.model, core.offered_model)


@kernel
def allow_for_taps(core: Core, old: Model, new: Model) -> None:
    """New taps put the mirrors elsewhere, which is no news of the paths."""
    response = core.actuators.response
    for telescope in range(core.geometry.telescopes):
        core.shift_um[telescope] = through(old.taps, response, telescope)
        core.shift_um[telescope] -= through(new.taps, response, telescope)
    shift_disturbance(core.kalman, core.shift_um)


@kernel
def guard(core: Core) -> None:
    """Judge how well this frame was predicted, and choose the model's rung for the next."""
    if not core.watchdog.fallen_back:
        _watch_baselines(core)
    if is_gentle(core.watchdog):
        core.kalman.rung = plain_rung(core.model)
    else:
        follow_gusts(core.kalman, core.model)
        choose_ladder(core)


@kernel
def _watch_baselines(core: Core) -> None:
    watchdog = core.watchdog
    for baseline in range(core.geometry.baselines):
        weight, error_um = core.weights[baseline], math.nan
        gap = core.links.linked[baseline] and weight == 0
        if has_caught_up(watchdog, baseline, gap) and weight > 0:
            # Not the innovation, which on a faint star stays small however wrong the filter is.
            error_um = phase_error(core, baseline)
        if watchdog.on_trial:
            if baseline == watchdog.suspect:
                hear_trial(watchdog, error_um)
        elif math.isfinite(error_um):
            watch(watchdog, baseline, error_um, 1 / weight)
