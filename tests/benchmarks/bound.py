"""The least residual that a linear controller could leave with real piezos, given the true model.

It is a steady-state Kalman filter on the simulator's own filters, with the ideal phase noise of a
steady flux. Each piezo then cancels its own telescope's path through its real taps. Its steps are
slightly penalised, or they would be of many µm a frame.
"""

import numpy as np
from scipy import linalg

from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration
from ftcore_sim.light.sky import Sky

HORIZON = 160
STEP_PENALTY = 0.001


def one_telescope(sky, share):
    """(A, B, C) for x′ = A·x + B·w, which all telescopes share.

    C gives the path, and the reading of an accelerometer that sees this share of the lines' power.
    """
    air = sky.atmosphere
    sections = len(air.poles)
    # Each section's output, as a combination of the previous outputs, last input and new input.
    outputs = np.zeros((sections + 1, sections + 2))
    outputs[0, -1] = air.drive
    for n in range(sections):
        outputs[n + 1] = air.gains[n] * outputs[n]
        outputs[n + 1, n] -= air.gains[n] * air.zeros[n]
        outputs[n + 1, n + 1] += air.poles[n]
    blocks = [(outputs[:, :-1], outputs[:, -1:], np.outer([1, 0], np.eye(sections + 1)[-1]))]
    lines = sky.vibration
    for n in np.flatnonzero(lines.telescope == 0):
        # The path in the next frame, in this one and in the last.
        A = np.array([[lines.first_lag[n], lines.second_lag[n], 0], [1, 0, 0], [0, 1, 0]])
        for power, reading in ((share, [1, -2, 1]), (1 - share, [0, 0, 0])):
            B = np.sqrt(power) * lines.drive_um[n] * np.eye(3, 1)
            blocks += [(A, B, np.array([[0, 1, 0], reading]))] if power else []
    As, Bs, Cs = zip(*blocks, strict=True)
    return linalg.block_diag(*As), linalg.block_diag(*Bs), np.hstack(Cs)


def bound_nm(sim):
    """With at most one accelerometer, which is on all the lines and has no latency."""
    settings = SimSettings(**sim)
    calibration = build_calibration(settings)
    count = calibration.telescopes
    sky = Sky(settings, count, calibration.frame_period)
    # The baselines together measure each mode `count` times as well as one measures its path.
    noise = [(calibration.central_wavelength / (2 * np.pi * settings.snr)) ** 2 / count, 1.0]
    share = 0.0
    if settings.accelerometers:
        (sensor,) = settings.accelerometers
        power = np.sum(sky.vibration.second_difference_rms_um**2) / count
        share, noise[1] = sensor.share, sensor.noise**2 * power
    A, B, C = one_telescope(sky, share)
    P = B @ B.T
    for _ in range(20_000):
        gain_root = P @ C.T @ np.linalg.inv(linalg.cholesky(C @ P @ C.T + np.diag(noise)))
        P = A @ (P - gain_root @ gain_root.T) @ A.T + B @ B.T
        P = (P + P.T) / 2
    state, foretold = gain_root, []
    for _ in range(HORIZON):
        state = A @ state
        foretold.append(C[0] @ state)
    left = [left_by_piezo(taps, np.array(foretold)) for taps in calibration.actuator_response]
    return 1000 * np.sqrt(2 * (C[0] @ P @ C[0] + np.mean(left)))


def left_by_piezo(taps, foretold):
    """After each innovation, the commands cancel what they can of the path that it foretells."""
    effect = linalg.toeplitz(np.pad(taps / taps.sum(), (0, HORIZON - len(taps))), np.zeros(HORIZON))
    steps = np.eye(HORIZON) - np.eye(HORIZON, k=-1)
    cost = effect.T @ effect + STEP_PENALTY * steps.T @ steps
    return np.sum((foretold - effect @ np.linalg.solve(cost, effect.T @ foretold)) ** 2)
