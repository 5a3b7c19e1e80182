"""The least residual that any linear controller could leave, if told the true model.

It is a steady-state Kalman filter on the simulator's own filters, with the ideal phase noise of a
steady flux, followed by the best commands that the real taps allow, however violent.
"""

import numpy as np
from scipy import linalg

from ftcore.control.geometry import mode_matrix
from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration
from ftcore_sim.light.sky import Sky

HORIZON = 160


def one_telescope(sky):
    """(A, B, C) for x′ = A·x + B·w, with the path C·x. All telescopes have the same."""
    air = sky.atmosphere
    sections = len(air.poles)
    # Each section's output, as a combination of the previous outputs, last input and new input.
    outputs = np.zeros((sections + 1, sections + 2))
    outputs[0, -1] = air.drive
    for n in range(sections):
        outputs[n + 1] = air.gains[n] * outputs[n]
        outputs[n + 1, n] -= air.gains[n] * air.zeros[n]
        outputs[n + 1, n + 1] += air.poles[n]
    blocks = [(outputs[:, :-1], outputs[:, -1:], np.eye(sections + 1)[-1])]
    lines = sky.vibration
    for n in np.flatnonzero(lines.telescope == 0):
        A = np.array([[lines.first_lag[n], lines.second_lag[n]], [1, 0]])
        blocks.append((A, np.array([[lines.drive_um[n]], [0]]), np.array([1.0, 0])))
    As, Bs, Cs = zip(*blocks, strict=True)
    return linalg.block_diag(*As), linalg.block_diag(*Bs), np.concatenate(Cs)


def bound_nm(sim):
    settings = SimSettings(**sim)
    calibration = build_calibration(settings)
    count = calibration.telescopes
    A, B, C = one_telescope(Sky(settings, count, calibration.frame_period))
    # The baselines together measure each mode `count` times as well as one measures its path.
    noise = (calibration.central_wavelength / (2 * np.pi * settings.snr)) ** 2 / count
    P = B @ B.T
    for _ in range(20_000):
        P = A @ (P - np.outer(P @ C, P @ C) / (C @ P @ C + noise)) @ A.T + B @ B.T
        P = (P + P.T) / 2
    innovation = C @ P @ C + noise
    state, expected = P @ C / innovation, []
    for _ in range(HORIZON):
        state = A @ state
        expected.append(C @ state)

    # After each innovation, the commands cancel what they can of the path that it foretells.
    responses = [
        linalg.toeplitz(np.r_[taps, np.zeros(HORIZON - len(taps))], np.zeros(HORIZON))
        for taps in calibration.actuator_response
    ]
    effect = np.kron(mode_matrix(count).T, np.eye(HORIZON)) @ linalg.block_diag(*responses)
    foretold = np.kron(np.eye(count - 1), np.c_[expected])
    left = foretold - effect @ np.linalg.lstsq(effect, foretold, rcond=1e-7)[0]
    per_mode = C @ P @ C + innovation * np.sum(left**2) / (count - 1)
    return 1000 * np.sqrt(2 * per_mode)
