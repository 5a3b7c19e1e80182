"""What the loop is told to do, and the setpoint that follows from it."""

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import finite_array
from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Floats3, Ints1, Struct, kernel
from ftcore.control.algebra import clamp
from ftcore.control.driving.actuators import Actuators, room_um
from ftcore.control.driving.response import Response, issue
from ftcore.control.settings import MAX_WAVEFORM_SAMPLES, MAX_WAVEFORMS, ControlSettings

_SLOTS = 1 + MAX_WAVEFORMS  # The first is for the modulation in the settings.


class Orders(Struct):
    serial: int  # Telemetry echoes it, which is how a change is acknowledged.
    closed: bool
    acquisition: int  # A new value starts afresh, even if the loop never saw `closed` fall.
    mobility: bool
    hold: bool
    move_serial: int  # A new value replaces what is left of the last move.
    move_um: Floats1  # (telescopes,) to add to the delay lines
    setpoint_um: Floats1
    curvature_rad: Floats1
    waveform_samples: Ints1  # (slots,) zero in a free slot
    waveform_frames_per_sample: Ints1
    waveform_start_frame: Ints1
    waveform_um: Floats3  # (slots, samples, telescopes)

    def __init__(self, telescopes: int, settings: ControlSettings) -> None:
        super().__init__(
            mobility=True,
            move_um=np.zeros(telescopes),
            setpoint_um=np.zeros(telescopes),
            curvature_rad=np.zeros(telescopes),
            waveform_samples=np.zeros(_SLOTS),
            waveform_frames_per_sample=np.ones(_SLOTS),
            waveform_start_frame=np.zeros(_SLOTS),
            waveform_um=np.zeros((_SLOTS, MAX_WAVEFORM_SAMPLES, telescopes)),
        )
        if settings.modulation_um:
            table = finite_array(
                "control.modulation_um",
                settings.modulation_um,
                {"rows": None, "telescopes": telescopes},
                settings.setpoint_limit_um,
            )
            self.set_waveform(0, table, settings.modulation_frames, 0)

    def set_waveform(
        self, slot: int, table_um: NDArray[np.float64], frames_per_sample: int, start_frame: int
    ) -> None:
        self.waveform_um[slot, : len(table_um)] = table_um
        self.waveform_samples[slot] = len(table_um)
        self.waveform_frames_per_sample[slot] = frames_per_sample
        self.waveform_start_frame[slot] = start_frame


class Setpoint(Struct):
    limit_um: float
    slew_um: float
    settled: bool  # The slew has caught up with the orders.
    commanded_um: Floats1  # (telescopes,) the paper's U_setpoint, waveforms included
    steady_um: Floats1  # without them
    response: Response  # gives the target: the setpoint as the actuators deliver it

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        super().__init__(
            limit_um=settings.setpoint_limit_um,
            slew_um=settings.setpoint_slew_um,
            commanded_um=np.zeros(calibration.telescopes),
            steady_um=np.zeros(calibration.telescopes),
            response=Response(calibration),
        )


@kernel
def advance_setpoint(
    setpoint: Setpoint, orders: Orders, frame: int, actuators: Actuators, waits_for_room: bool
) -> None:
    """Waveforms never wait, since their timing is what they are for."""
    setpoint.settled = True
    for telescope in range(len(setpoint.steady_um)):
        ordered_um = orders.setpoint_um[telescope]
        remaining_um = ordered_um - setpoint.steady_um[telescope]
        slew_um = setpoint.slew_um
        if waits_for_room and remaining_um != 0:
            slew_um = min(slew_um, room_um(actuators, telescope, remaining_um))
        if abs(remaining_um) <= slew_um:
            setpoint.steady_um[telescope] = ordered_um
        else:
            setpoint.steady_um[telescope] += clamp(remaining_um, slew_um)
            setpoint.settled = False
        wanted_um = setpoint.steady_um[telescope] + _waveforms(orders, telescope, frame)
        change_um = clamp(wanted_um, setpoint.limit_um) - setpoint.commanded_um[telescope]
        setpoint.commanded_um[telescope] += clamp(change_um, setpoint.slew_um)
    issue(setpoint.response, setpoint.commanded_um)


@kernel
def _waveforms(orders: Orders, telescope: int, frame: int) -> float:
    total_um = 0.0
    for slot in range(len(orders.waveform_samples)):
        elapsed = frame - orders.waveform_start_frame[slot]
        if orders.waveform_samples[slot] > 0 and elapsed >= 0:
            sample = elapsed // orders.waveform_frames_per_sample[slot]
            total_um += orders.waveform_um[slot, sample % orders.waveform_samples[slot], telescope]
    return total_um
