"""A disturbance model and its command law, in the form that the step uses.

The paper's state has 150 lags of every telescope. Lags past the model's order never reach the
gain, and the mean path cannot be seen, so ours has order + 1 lags of N − 1 zero-mean *modes*.
Element lag·modes + mode is that mode's path, that many frames ago.

The state is only past paths, so the filter may change models from one frame to the next.
`adaptive` has a ladder of them. Its *rungs* are the fit, the fit with ever larger gusts, and
last a plain model for when the loop is in doubt. `gravity` has only the first. With vibration
sensors, a second ladder comes before the plain model. It is for what the sensed path leaves.
"""

from ftcore.compiled import Floats1, Floats2, Floats3, Ints1, Struct, kernel

SENSOR_LAGS, SHORT_LAGS = 128, 16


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
    ladder: int  # the rungs in one

    # The rest is for vibration sensors. Arrays with an axis of sensors act on their steps.
    has_sensed_path: bool
    sensor_ratio: float  # of the residual with them to that without, on held-out frames
    sensed_noise_share: float  # for the second ladder
    sensor_verdict: Ints1  # (sensors,)
    sensor_taps: Floats2  # (SENSOR_LAGS, sensors, padded) give the sensed path's step
    sensor_forecast: Floats2  # (SHORT_LAGS, sensors, padded) gives a reading's next step
    # The command that cancels a telescope's sensed path is the sum of these three.
    sensor_gain: Floats2  # (SHORT_LAGS, sensors, padded)
    sensed_step_gain: Floats2  # (telescopes, SHORT_LAGS)
    sensed_path_gain: Floats1  # (telescopes,)
    rival_transition: Floats3  # (2, modes, states, padded) for the measured path, and for its rest


@kernel
def plain_rung(model: Model) -> int:
    return len(model.transition) - 1


@kernel
def is_sensed_rung(model: Model, rung: int) -> bool:
    return model.ladder <= rung < plain_rung(model)
