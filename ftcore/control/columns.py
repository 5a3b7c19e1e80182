"""What the controller tells of each frame. The fields are the columns of the telemetry."""

import numpy as np

from ftcore.compiled import Bools1, Floats1, Ints1, Struct


class Report(Struct):
    frame: int
    state: int  # an index into `State`
    valid: bool
    mobility: bool
    hold: bool
    saturated: bool
    fallen_back: bool
    reference: int
    model_serial: int
    orders_serial: int
    settled_serial: int  # of the last orders whose setpoint the slew has reached
    moved_serial: int  # of the last move of the delay lines by hand that has ended
    wrong_fringe_frames: int  # an estimate, on the frame that corrects a jump
    search_laps: int  # that covered the whole range in vain, since the start

    # For each baseline
    doubted: Bools1  # had fringes in the latest lap that could be another lobe
    usable: Bools1
    snr: Floats1
    phase_um: Floats1
    residual_um: Floats1
    predicted_um: Floats1
    group_delay_um: Floats1
    dispersion_um: Floats1
    open_loop_um: Floats1

    # For each telescope
    in_use: Bools1
    locked: Bools1
    locked_group: Ints1  # labels, alike for those that are locked together
    flux: Floats1
    setpoint_um: Floats1
    target_um: Floats1
    actuator_um: Floats1
    delay_line_um: Floats1
    volts: Floats1
    fringe_jump: Ints1
    fringe_count: Ints1  # whole fringes taken off since the start, jumps included

    def __init__(self, telescopes: int, baselines: int) -> None:
        per_telescope = np.zeros(telescopes)
        super().__init__(
            baselines,
            in_use=per_telescope,
            locked=per_telescope,
            locked_group=per_telescope,
            flux=per_telescope,
            setpoint_um=per_telescope,
            target_um=per_telescope,
            actuator_um=per_telescope,
            delay_line_um=per_telescope,
            volts=per_telescope,
            fringe_jump=per_telescope,
            fringe_count=per_telescope,
        )


class SensorReport(Struct):
    """More columns, for a loop that has vibration sensors."""

    sensors_in_use: bool  # in this frame's command
    sensor_ratio: float  # the fit's estimate of the residual over that without; 1 while not in use
    sensor_readings: Floats1  # (sensors,) as they came, with NaN for none
    sensor_verdict: Ints1  # (sensors,) an index into `Verdict`

    def __init__(self, sensors: int) -> None:
        super().__init__(sensors, sensor_ratio=1.0, sensor_readings=np.full(sensors, np.nan))
