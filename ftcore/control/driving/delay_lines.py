"""The delay lines: offload from the piezos, the search's moves, and moves by hand."""

import math

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Struct, kernel
from ftcore.control.algebra import clamp, mean
from ftcore.control.driving.response import mean_delay_frames
from ftcore.control.settings import ControlSettings

_SEARCH_HURRY = 5.0
_VELOCITY_MEMORY_FRAMES = 8
_MAX_CREDIBLE_STEP_UM = 1.0  # More than this in a frame is a jump, and not a speed.
_ARRIVED_UM = 0.5
_LONGEST_LAG_S = 5.0


class DelayLines(Struct):
    range_um: float  # zero where there are none
    offloads: bool  # Otherwise they stay where they were found.
    gain: float
    offload_speed_um: float  # per frame
    top_speed_um: float
    lead_frames: float
    position_um: Floats1  # (telescopes,) as the backend reports it
    velocity_um: Floats1  # per frame
    command_um: Floats1
    owed_um: Floats1  # of the search's moves, what has yet to be commanded
    # A move by hand
    hand_speed_um: float
    longest_lag_frames: int
    move_serial: int
    is_moved_by_hand: bool
    lagged_frames: int  # since the last of it was commanded
    by_hand: Bools1
    to_go_um: Floats1
    followed_um: Floats1  # the position that the estimate allows for

    def __init__(
        self,
        calibration: Calibration,
        settings: ControlSettings,
        range_um: float,
        speed_um_per_s: float | None,
    ) -> None:
        offload_um = calibration.frame_period * settings.offload_speed_um_per_s
        top_um = offload_um if speed_um_per_s is None else calibration.frame_period * speed_um_per_s
        offloads = range_um > 0 and min(offload_um, top_um) > 0
        super().__init__(
            calibration.telescopes,
            range_um=range_um,
            offloads=offloads,
            gain=min(calibration.frame_period / settings.offload_time_s, 0.1),
            offload_speed_um=offload_um,
            top_speed_um=top_um * offloads,
            hand_speed_um=top_um,
            longest_lag_frames=round(_LONGEST_LAG_S / calibration.frame_period),
            lead_frames=mean_delay_frames(calibration),
        )


@kernel
def note_delay_lines(lines: DelayLines, position_um: Floats1) -> None:
    for telescope in range(len(position_um)):
        if abs(position_um[telescope]) <= 2 * lines.range_um:
            step_um = position_um[telescope] - lines.position_um[telescope]
            surprise_um = clamp(step_um, _MAX_CREDIBLE_STEP_UM) - lines.velocity_um[telescope]
            lines.velocity_um[telescope] += surprise_um / _VELOCITY_MEMORY_FRAMES
            lines.position_um[telescope] = position_um[telescope]


@kernel
def delay_line_ahead(lines: DelayLines, telescope: int) -> float:
    """Where a delay line will be when a piezo command given now takes effect.

    It is counted from the mean of all, which would only use up the piezos' stroke.
    """
    velocity_um = lines.velocity_um[telescope] - mean(lines.velocity_um)
    position_um = lines.position_um[telescope] - mean(lines.position_um)
    return float(position_um + lines.lead_frames * velocity_um)


@kernel
def hand_to_delay_lines(lines: DelayLines, shift_um: Floats1) -> None:
    """Send the delay lines after a shift of the estimate, so that the piezos carry only the lag."""
    common_um = mean(shift_um)
    for telescope in range(len(shift_um) if lines.offloads else 0):
        lines.owed_um[telescope] -= shift_um[telescope] - common_um


@kernel
def offload(lines: DelayLines, piezo_um: Floats1, searching: bool) -> None:
    """Hand the piezos' slow travel to the delay lines, less what those have yet to deliver."""
    common_um = mean(piezo_um)
    gain = lines.gain * (_SEARCH_HURRY if searching else 1.0)
    for telescope in range(len(piezo_um)):
        command_um, owed_um = lines.command_um[telescope], lines.owed_um[telescope]
        coming_um = command_um + owed_um - lines.position_um[telescope]
        excess_um = piezo_um[telescope] - common_um - coming_um
        if math.isfinite(excess_um) and not lines.by_hand[telescope]:
            wanted_um = owed_um + clamp(gain * excess_um, lines.offload_speed_um)
            step_um = clamp(wanted_um, lines.top_speed_um)
            lines.owed_um[telescope] = clamp(wanted_um - step_um, abs(owed_um))
            lines.command_um[telescope] = clamp(command_um + step_um, lines.range_um)


@kernel
def begin_move_by_hand(lines: DelayLines, serial: int, move_um: Floats1) -> None:
    """Lines that are still under way stop where they have been sent, and are followed there."""
    lines.move_serial, lines.lagged_frames = serial, 0
    for telescope in range(len(move_um)):
        lines.to_go_um[telescope] = move_um[telescope]
        if move_um[telescope] != 0 and not lines.by_hand[telescope]:
            lines.followed_um[telescope] = lines.position_um[telescope]
            lines.by_hand[telescope] = lines.is_moved_by_hand = True


@kernel
def follow_move_by_hand(lines: DelayLines, shift_um: Floats1) -> None:
    """Set the shift of the estimate that keeps the piezos from undoing the move, and see it end."""
    sent = arrived = True
    for telescope in range(len(shift_um)):
        position_um, shift_um[telescope] = lines.position_um[telescope], 0.0
        if lines.by_hand[telescope]:
            shift_um[telescope] = lines.followed_um[telescope] - position_um
            lines.followed_um[telescope] = position_um
            sent &= bool(lines.to_go_um[telescope] == 0)
            arrived &= bool(abs(lines.command_um[telescope] - position_um) < _ARRIVED_UM)
    lines.lagged_frames += sent
    if sent and (arrived or lines.lagged_frames > lines.longest_lag_frames):
        lines.is_moved_by_hand = False
        for telescope in range(len(shift_um)):
            lines.by_hand[telescope] = False


@kernel
def step_by_hand(lines: DelayLines) -> None:
    for telescope in range(len(lines.to_go_um)):
        step_um = clamp(lines.to_go_um[telescope], lines.hand_speed_um)
        lines.to_go_um[telescope] -= step_um
        lines.command_um[telescope] = clamp(lines.command_um[telescope] + step_um, lines.range_um)
