"""A disturbance model and its command law, in the form that the step uses.

The paper's state has 150 lags of every telescope. Lags past the model's order never reach the
gain, and the mean path cannot be seen, so ours has order + 1 lags of N − 1 zero-mean *modes*.
Element lag·modes + mode is that mode's path, that many frames ago.
"""

from ftcore.compiled import Floats1, Floats2, Struct


class Model(Struct):
    serial: int  # how many fits have been made
    episode: int  # the watchdog's, in the frames that were fitted
    tolerance: float  # scales the residual power that the watchdog puts up with
    noise_share: float  # of the sensor's variance, what the disturbance model leaves to W
    taps: Floats2  # (telescopes, taps) the response to a command in µm
    actuator_gain: Floats1  # (telescopes,) their sum, which is 1 if the calibration is right
    transition: Floats2  # (modes, states, padded): the dense top rows of A_L
    process_noise: Floats2  # (modes, modes) the corner of Q that is not zero
    command_gain: Floats2  # (telescopes, states, padded): the paper's −F, in µm of path
    memory_gain: Floats2  # (telescopes, taps) on the recent commands

    # The cautious model that the filter falls back on, when the loop amplifies.
    safe_transition: Floats2
    safe_process_noise: Floats2
