"""A disturbance model and its command law, in the form that the step uses.

The paper's state has 150 lags of every telescope. Lags past the model's order never reach the
gain, and the mean path cannot be seen, so ours has order + 1 lags of N − 1 zero-mean *modes*.
Element lag·modes + mode is that mode's path, that many frames ago.

The state is only past paths, so the filter may change models from one frame to the next.
`adaptive` has a ladder of them. Its *rungs* are the fit, the fit with ever larger gusts, and
last a plain model for when the loop is in doubt. `gravity` has only the first.
"""

from ftcore.compiled import Floats1, Floats2, Floats3, Struct, kernel


class Model(Struct):
    serial: int  # how many fits have been made
    episode: int  # the watchdog's, in the frames that were fitted
    noise_share: float  # of the sensor's variance, what the disturbance model leaves to W
    taps: Floats2  # (telescopes, taps) the response to a command in µm
    actuator_gain: Floats1  # (telescopes,) their sum, which is 1 if the calibration is right
    transition: Floats3  # (rungs, modes, states, padded): the dense top rows of A_L
    process_noise: Floats3  # (rungs, modes, modes) the corner of Q that is not zero
    command_gain: Floats3  # (rungs, telescopes, states, padded): the paper's −F, in µm of path
    memory_gain: Floats2  # (telescopes, taps) on the recent commands


@kernel
def plain_rung(model: Model) -> int:
    return len(model.transition) - 1
