"""The conventions of GRAVITY's OPDC table, which its reader and its export share.

Its phase is minus that of the coherent flux, and so opposite to ours. So are its setpoints and its
delay lines. Its piezos and volts have our sign: measured = disturbance − M·piezo + M·delay line.
"""

import math

VERSION = 2
"""Of our exports, in the keyword FORMAT. Version 1 has none, and every sign reversed."""

BEAMS = 4
BASELINES = 6
FRINGE_UM = 2.2  # Scripts take every radian to be of this wavelength.
UM_PER_RAD = FRINGE_UM / math.tau
STEP_RAD = math.pi / 8
STEP_SHIFTS = (0, 4, 8, 16)
OTHER_LAST_SHIFT = 12  # Where some scripts look for the fourth beam's step.
KALMAN_BIT = 10
TRACKING_STATE = 3
OTHER_TRACKING_STATE = 2
TARGET_COLUMN = "FTCORE_TARGET"  # Ours alone, since STEPS rounds a setpoint by up to 69 nm.
