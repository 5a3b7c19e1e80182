"""Tell a loop that amplifies from a sky that shakes, by a trial: ease off for a moment.

In closed loop the two look alike. But through a wrong response it is the commands that keep
surprising the filter, and that stops when they turn gentle. The sky takes no notice.
"""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore.control.algebra import clamp, fill

# An error here is a baseline's phase less the filter's prediction of it.
_ALARM_FRINGES = 1 / 7
_ALARM_FRAMES = 25
_MOST_ALARMS_IN_A_FRAME = 3.0  # So one glitch cannot raise the alarm: only something that lasts.
_RECENT_FRAMES = 8
_STALE_FRAMES = 3  # The most that the filter is allowed, to catch up after a gap.

_SETTLING_FRAMES = 8
_WITNESS_FRAMES = 16
_LONGEST_TRIAL_FRAMES = 80
_CALMED_SHARE = 0.45  # of the errors' power
_LOST_FRINGES = 0.2  # rms. A prediction that knows nothing is out by 0.29.
# A burst may happen to end during one trial, but it does not start again with the law.
_STRIKES = 2
_STRIKE_MEMORY_FRAMES = 2000
# Below this S/N, noise alone may calm the errors, and the trial itself may throw the fringes off.
_FAINT_SNR = 4.0
_PATIENCE = 2.0  # Once the sky is blamed, the next trial waits for this much more power.
_PATIENCE_FRAMES = 2000

_DITHER_FRINGES = 1 / 25


class Watchdog(Struct):
    on_trial: bool
    fallen_back: bool
    episode: int  # counts each fall and each recovery
    trials: int

    alarm_um2: float
    stale_frames: Ints1  # (baselines,) until the errors count again
    excess_um2: Floats1  # (baselines,) smoothed power of the errors, well beyond the noise
    recent_um2: Floats1  # (baselines,) their whole power, in the last few frames
    excused_um2: Floats1  # (baselines,) added to the alarm, since a trial blamed the sky

    suspect: int  # the baseline that raised the alarm
    trial_frames: int
    witnessed_frames: int
    witnessed_um2: float  # the sum over those
    lost_um2: float
    faint_um2: float  # of a phase's noise
    is_faint: bool  # the suspect
    strikes: float
    clean_frames: int  # that the suspect has been watched since its trial

    dither_size_um: float
    dither_seed: int
    dither_um: Floats1  # (telescopes,)

    def __init__(self, calibration: Calibration) -> None:
        fringe_um = calibration.central_wavelength
        super().__init__(
            len(calibration.baselines),
            alarm_um2=(_ALARM_FRINGES * fringe_um) ** 2,
            lost_um2=(_LOST_FRINGES * fringe_um) ** 2,
            faint_um2=(fringe_um / (math.tau * _FAINT_SNR)) ** 2,
            dither_size_um=_DITHER_FRINGES * fringe_um,
            dither_seed=1,
            dither_um=np.zeros(calibration.telescopes),
        )


@kernel
def is_gentle(watchdog: Watchdog) -> bool:
    """Whether an integrator commands, in place of the prediction."""
    return watchdog.on_trial or watchdog.fallen_back


@kernel
def has_caught_up(watchdog: Watchdog, baseline: int, gap: bool) -> bool:
    """False in a stall or a gap, and just after it, when any filter is surprised."""
    stale = watchdog.stale_frames[baseline]
    watchdog.stale_frames[baseline] = min(stale + 1, _STALE_FRAMES) if gap else max(stale - 1, 0)
    return bool(stale == 0 and not gap)


@kernel
def watch(watchdog: Watchdog, baseline: int, error_um: float, noise_um2: float) -> None:
    """Begin a trial if this baseline's errors stay large."""
    excess_um2, recent_um2 = watchdog.excess_um2, watchdog.recent_um2
    watchdog.clean_frames += baseline == watchdog.suspect
    watchdog.excused_um2[baseline] *= 1 - 1 / _PATIENCE_FRAMES
    alarm_um2 = watchdog.alarm_um2 + watchdog.excused_um2[baseline]
    beyond_um2 = clamp(error_um**2 - 2 * noise_um2, _MOST_ALARMS_IN_A_FRAME * alarm_um2)
    excess_um2[baseline] += (beyond_um2 - excess_um2[baseline]) * (1 / _ALARM_FRAMES)
    recent_um2[baseline] += (error_um**2 - recent_um2[baseline]) * (1 / _RECENT_FRAMES)
    if excess_um2[baseline] > alarm_um2:
        watchdog.is_faint = noise_um2 > watchdog.faint_um2
        _begin_trial(watchdog, baseline)


@kernel
def _begin_trial(watchdog: Watchdog, suspect: int) -> None:
    watchdog.on_trial = True
    watchdog.trials += 1
    if watchdog.clean_frames > _STRIKE_MEMORY_FRAMES:
        watchdog.strikes = 0
    watchdog.suspect = suspect
    watchdog.trial_frames = watchdog.witnessed_frames = watchdog.clean_frames = 0
    watchdog.witnessed_um2 = 0.0


@kernel
def hear_trial(watchdog: Watchdog, error_um: float) -> None:
    """Take the suspect's error, or NaN where it does not count. Give the verdict in due course."""
    watchdog.trial_frames += 1
    if math.isfinite(error_um) and watchdog.trial_frames > _SETTLING_FRAMES:
        watchdog.witnessed_frames += 1
        watchdog.witnessed_um2 += error_um**2
    if watchdog.witnessed_frames == _WITNESS_FRAMES:
        calmed_um2 = _CALMED_SHARE * watchdog.recent_um2[watchdog.suspect]
        heard_um2 = watchdog.witnessed_um2 / _WITNESS_FRAMES
        # With bright fringes thrown off, the sky has no alibi, and the law has nothing to offer.
        held = heard_um2 < watchdog.lost_um2 or watchdog.is_faint
        _end_trial(watchdog, blames_the_sky=held and heard_um2 > calmed_um2)
    elif watchdog.trial_frames == _LONGEST_TRIAL_FRAMES:
        _end_trial(watchdog, blames_the_sky=False)


@kernel
def _end_trial(watchdog: Watchdog, blames_the_sky: bool) -> None:
    watchdog.on_trial = False
    strike = 0.5 if watchdog.is_faint else 1.0
    watchdog.strikes = 0.0 if blames_the_sky else watchdog.strikes + strike
    if blames_the_sky:
        for baseline in range(len(watchdog.excess_um2)):
            excused_um2 = _PATIENCE * watchdog.excess_um2[baseline] - watchdog.alarm_um2
            watchdog.excused_um2[baseline] = max(watchdog.excused_um2[baseline], excused_um2)
    elif watchdog.strikes >= _STRIKES:
        set_fallback(watchdog, True)
    fill(watchdog.excess_um2, 0.0)


@kernel
def set_fallback(watchdog: Watchdog, fallen_back: bool) -> None:
    watchdog.fallen_back = fallen_back
    watchdog.episode += 1
    watchdog.strikes = 0
    fill(watchdog.excused_um2, 0.0)


@kernel
def advance_dither(watchdog: Watchdog) -> None:
    """A closed loop hides its actuators' response unless something independent stirs them."""
    for telescope in range(len(watchdog.dither_um)):
        watchdog.dither_seed = watchdog.dither_seed * 48271 % 2147483647  # Park and Miller's
        sign = 1.0 if watchdog.dither_seed >= 2**30 else -1.0
        watchdog.dither_um[telescope] = sign * watchdog.dither_size_um
