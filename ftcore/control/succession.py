"""Change the settings, the star or the camera's mode between two frames.

A new `Core` is made off the loop's thread. The loop then has it take over from the old one, which
keeps all that still holds: the mirrors always, and the lock unless the light itself has changed.
"""

import math
from collections.abc import Callable

import numpy as np

from ftcore.compiled import Ints2, Mailbox, Struct, kernel
from ftcore.compiled.inheritance import are_alike, make_copies, plan_copies
from ftcore.compiled.memory import copy_words
from ftcore.control.algebra import fill, fill_rows
from ftcore.control.core import Core, rest_on_mirrors, unlink
from ftcore.control.driving.response import Response
from ftcore.control.estimating.history import History
from ftcore.control.estimating.kalman import doubt_offset, inherit_estimate
from ftcore.control.finding.route import fit_lap_to_limits, forget_light
from ftcore.control.finding.white_light import forget_zero
from ftcore.control.laws import Law
from ftcore.control.sensing.closure import inherit_closures
from ftcore.control.setup import Setup
from ftcore.control.stages.acquire import forget_fringes
from ftcore.control.stages.guard import allow_for_taps

_UNKNOWN_OFFSET_FRINGES = 0.25
_SETTLING_FRAMES = 100  # Until new windows have filled, their noise could pass for a jump.


class Reign(Struct):
    """One `Core`, and how it is to take over."""

    serial: int  # of its setup
    new_star: bool
    new_mode: bool
    relinks: bool  # The fringes must be found again, though the mirrors stay.
    new_model: bool
    new_windows: bool
    copies: Ints2
    core: Core
    models: Mailbox

    def __init__(self, core: Core, copies: Ints2 | None = None, **changes: int) -> None:
        copies = np.zeros((0, 3), np.int64) if copies is None else copies
        super().__init__(core=core, models=Mailbox(core.model), copies=copies, **changes)


def plan_reign(
    running: Core, old: Setup, new: Setup, make: Callable[[Setup, History | None], Core]
) -> Reign:
    """`make` gives a new `Core`, with a history to share if there is one."""
    new_mode, new_star = new.mode != old.mode, new.targets != old.targets
    relinks = new_mode or new_star or new.background_e is not old.background_e
    same_history = (
        not new_mode
        and new.control.fit_frames == old.control.fit_frames
        and Law(new.control).predicts == Law(old.control).predicts
    )
    twin = make(old, running.history)
    core = make(new, running.history if same_history else None)
    new_model = new_mode or not (
        are_alike(twin.model, core.model) and are_alike(twin.law, core.law)
    )
    windows = ("phase_closures", "group_closures", "group_delay")
    new_windows = relinks or not all(are_alike(getattr(twin, n), getattr(core, n)) for n in windows)
    anew = ["history"]
    anew += windows if new_windows else ()
    anew += ("sensor", "scan", "envelope") if relinks else ()
    anew += ("model", "offered_model", "watchdog", "feedforward", "rivals") if new_model else ()
    return Reign(
        core,
        plan_copies(running, twin, core, [getattr(core, name) for name in anew]),
        serial=new.serial,
        new_star=new_star,
        new_mode=new_mode,
        relinks=relinks,
        new_model=new_model,
        new_windows=new_windows,
    )


@kernel
def take_over(reign: Reign, old: Core) -> None:
    """Between the old one's `prepare` and the new one's `respond`."""
    core = reign.core
    make_copies(reign.copies)
    copy_words(old.orders.words, core.orders.words)
    fit_lap_to_limits(core.search, core.links.in_use)
    if not core.sensor.spectrum.weighs_channels:
        fill(core.sensor.spectrum.weight, 1.0)
        core.sensor.spectrum.gain = 1.0
    if reign.new_mode:
        _keep_mirrors(core, old)
    if reign.new_model:
        _start_filter(core, old, reign.new_mode)
    if reign.new_star:
        forget_fringes(core)
        forget_zero(core.white_light)
        fill(core.white_light.dispersion_um, math.nan)
    elif reign.new_windows:
        inherit_closures(core.phase_closures, old.phase_closures)
        inherit_closures(core.group_closures, old.group_closures)
        core.white_light.settling_frames = 0 if reign.relinks else _SETTLING_FRAMES
    if reign.relinks:
        forget_light(core.search)
        for baseline in range(core.geometry.baselines):
            unlink(core, baseline)


@kernel
def _keep_mirrors(core: Core, old: Core) -> None:
    """They have stood still while the camera changed, and the same volts are to hold them."""
    actuators = core.actuators
    fill(core.delay_lines.velocity_um, 0.0)
    for telescope in range(core.geometry.telescopes):
        scale = actuators.um_per_volt[telescope] / old.actuators.um_per_volt[telescope]
        actuators.volts[telescope] = old.actuators.volts[telescope]
        actuators.written_um[telescope] = scale * old.actuators.written_um[telescope]
        _settle(actuators.response, old.actuators.response, telescope, scale)
        _settle(core.setpoint.response, old.setpoint.response, telescope, 1.0)
        _settle(core.offsets, old.offsets, telescope, 1.0)


@kernel
def _settle(response: Response, old: Response, telescope: int, scale: float) -> None:
    fill(response.recent_um[telescope], scale * old.recent_um[telescope, 0])


@kernel
def _start_filter(core: Core, old: Core, new_mode: bool) -> None:
    core.watchdog.episode = old.watchdog.episode + old.watchdog.fallen_back
    core.model.episode, core.model.serial = core.watchdog.episode, old.model.serial
    core.kalman.rung, core.kalman.roughness = 0, 0.0
    if core.law.predicts and old.law.predicts and not new_mode:
        inherit_estimate(core.kalman, old.kalman)
        allow_for_taps(core, old.model, core.model)
    else:
        rest_on_mirrors(core, 1.0)
        fill_rows(core.integrator.outstanding.recent_um, 0.0)
        doubt_offset(core.kalman, (_UNKNOWN_OFFSET_FRINGES * core.geometry.wavelength_um) ** 2)
