"""The delay lines: offload from the piezos, the search's moves, and moves by hand."""

import math
from typing import NamedTuple

from ftcore.calibration import Calibration
from ftcore.calibration.limits import is_short
from ftcore.compiled import Bools1, Floats1, Ints1, Struct, kernel
from ftcore.control.algebra import clamp, mean
from ftcore.control.driving.response import mean_delay_frames
from ftcore.control.settings import ControlSettings

_SEARCH_HURRY = 5.0
_VELOCITY_MEMORY_FRAMES = 8
_MAX_CREDIBLE_STEP_UM = 1.0  # More than this in a frame is a jump, and not a speed.
_ARRIVED_UM = 0.5
_LONGEST_LAG_S = 5.0
_OFFLOAD_S, _SHORT_STROKE_OFFLOAD_S, _SHORT_STROKE_LAG_S = 2.0, 0.1, 0.2
_REPORTED_LAG_S = 0.3  # A carried move is sent no further ahead of the lines than this.
_LEAST_AHEAD_UM = 10.0
_STALLED_AFTER_S = 2.0
_STILL_UM_PER_S = 0.5


class Manner(NamedTuple):
    """How the lines are used, where the settings leave that to the stroke."""

    offload_time_s: float
    lag_s: float  # that no report shows, at most
    carries: bool  # The lines alone make the search's moves, and the piezos stay.


def manner_of_lines(calibration: Calibration, settings: ControlSettings) -> Manner:
    short, lag_s = is_short(calibration.stroke), settings.delay_line_lag_s
    if lag_s is None:
        lag_s = _SHORT_STROKE_LAG_S * short
    # Any quicker than half the lag, and the offload could swing.
    time_s = max(_SHORT_STROKE_OFFLOAD_S if short else _OFFLOAD_S, lag_s / 2)
    return Manner(settings.offload_time_s or time_s, lag_s, short or lag_s > 0)


class DelayLines(Struct):
    range_um: float  # zero where there are none
    offloads: bool  # Otherwise they stay where they were found.
    gain: float
    offload_speed_um: float  # per frame
    top_speed_um: float
    lead_frames: float
    has_position: bool
    smoothing: float  # the share of the last position that is kept in a frame
    position_um: Floats1  # (telescopes,) as reported, but later by half of the lag that may be
    velocity_um: Floats1  # per frame
    command_um: Floats1
    owed_um: Floats1  # of the search's moves, what has yet to be commanded
    excess_um: Floats1  # scratch
    still_um: float  # per frame
    # A move that the lines carry alone
    carries: bool
    most_ahead_frames: float  # by which it may be sent ahead of them
    lag_frames: int
    stall_frames: int
    has_stalled: bool  # since the search last looked
    under_way: Bools1
    idle_frames: Ints1  # since the last of it was handed over, and then since it ended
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
        manner, period_s = manner_of_lines(calibration, settings), calibration.frame_period
        super().__init__(
            calibration.telescopes,
            range_um=range_um,
            offloads=offloads,
            gain=min(period_s / manner.offload_time_s, 0.1),
            smoothing=math.exp(-2 * period_s / manner.lag_s) if manner.lag_s else 0.0,
            still_um=_STILL_UM_PER_S * period_s,
            carries=offloads and manner.carries,
            most_ahead_frames=(manner.lag_s + _REPORTED_LAG_S) / period_s,
            lag_frames=round(manner.lag_s / period_s),
            stall_frames=round((_STALLED_AFTER_S + 2 * manner.lag_s) / period_s),
            offload_speed_um=offload_um,
            top_speed_um=top_um * offloads,
            hand_speed_um=top_um,
            longest_lag_frames=round(_LONGEST_LAG_S / calibration.frame_period),
            lead_frames=mean_delay_frames(calibration),
        )


@kernel
def note_delay_lines(lines: DelayLines, position_um: Floats1) -> None:
    """A lag that is not known is taken to be half of the most, which also smooths out steps."""
    kept = lines.smoothing * lines.has_position
    lines.has_position = True
    for telescope in range(len(position_um)):
        if abs(position_um[telescope]) <= 2 * lines.range_um:
            old_um, new_um = lines.position_um[telescope], position_um[telescope]
            new_um += kept * (old_um - new_um)
            step_um = clamp(new_um - old_um, _MAX_CREDIBLE_STEP_UM)
            surprise_um = step_um - lines.velocity_um[telescope]
            lines.velocity_um[telescope] += surprise_um / _VELOCITY_MEMORY_FRAMES
            lines.position_um[telescope] = new_um


@kernel
def still_to_come(lines: DelayLines, telescope: int) -> float:
    sent_um = lines.command_um[telescope] + lines.owed_um[telescope]
    return float(sent_um - lines.position_um[telescope])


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
def can_carry(lines: DelayLines, shift_um: Floats1) -> bool:
    """Whether the lines have the range for this step, and have kept up with those before it."""
    for telescope in range(len(shift_um)):
        step_um, coming_um = -shift_um[telescope], still_to_come(lines, telescope)
        end_um = lines.position_um[telescope] + coming_um + step_um
        if step_um * end_um > 0 and abs(end_um) > lines.range_um:
            return False
        ahead_um = max(lines.most_ahead_frames * abs(step_um), _LEAST_AHEAD_UM)
        if step_um * coming_um > 0 and abs(coming_um) > ahead_um:
            return False
    return True


@kernel
def carry(lines: DelayLines, shift_um: Floats1) -> None:
    """Send the lines off. The estimate is shifted as they go, and not before."""
    for telescope in range(len(shift_um)):
        if shift_um[telescope] != 0:
            if not lines.under_way[telescope]:
                lines.followed_um[telescope] = lines.position_um[telescope]
            lines.under_way[telescope], lines.idle_frames[telescope] = True, 0
            lines.owed_um[telescope] -= shift_um[telescope]


@kernel
def follow_carried_move(lines: DelayLines, group: Ints1, shift_um: Floats1) -> bool:
    """Set the shift of the estimate that keeps the piezos from undoing it, and see it end.

    Each group is shifted whole, so that its links hold. Return False if none is under way.
    """
    anyone = False
    for telescope in range(len(group)):
        shift_um[telescope] = 0.0
        lines.idle_frames[telescope] += 1
        anyone |= bool(lines.under_way[telescope])
    for label in range(len(group) if anyone else 0):
        if group[label] == label and lines.under_way[label]:
            _follow_group(lines, group, label, shift_um)
    return anyone


@kernel
def _follow_group(lines: DelayLines, group: Ints1, label: int, shift_um: Floats1) -> None:
    members = moved_um = coming_um = 0.0
    for member in range(len(group)):
        if group[member] == label:
            members += 1
            moved_um += lines.position_um[member] - lines.followed_um[member]
            coming_um += still_to_come(lines, member)
    idle_frames = lines.idle_frames[label]
    arrived = idle_frames > lines.lag_frames and abs(coming_um) < members * _ARRIVED_UM
    stalled = not arrived and idle_frames > lines.stall_frames
    lines.has_stalled |= stalled
    for member in range(len(group)):
        if group[member] == label:
            shift_um[member] = -moved_um / members
            lines.followed_um[member] = lines.position_um[member]
            if arrived or stalled:
                lines.under_way[member], lines.idle_frames[member] = False, 0
            if stalled:
                _withdraw_if_still(lines, member)


@kernel
def _withdraw_if_still(lines: DelayLines, telescope: int) -> None:
    """Or a line that has hung would leap when it woke."""
    if abs(lines.velocity_um[telescope]) < lines.still_um:
        lines.command_um[telescope] = clamp(lines.position_um[telescope], lines.range_um)
        lines.owed_um[telescope] = 0.0


@kernel
def offload(lines: DelayLines, piezo_um: Floats1, group: Ints1, searching: bool) -> None:
    """Hand the piezos' slow travel to the delay lines, less what those have yet to deliver."""
    common_um = mean(piezo_um)
    gain = lines.gain * (_SEARCH_HURRY if searching and not lines.carries else 1.0)
    for telescope in range(len(piezo_um)):
        lines.excess_um[telescope] = piezo_um[telescope] - common_um
        lines.excess_um[telescope] -= still_to_come(lines, telescope)
    for telescope in range(len(piezo_um)):
        command_um, owed_um = lines.command_um[telescope], lines.owed_um[telescope]
        excess_um = lines.excess_um[telescope]
        if lines.under_way[telescope]:  # What its whole group has yet to go is the search's.
            excess_um -= mean_of_group(lines.excess_um, group, telescope)
        if math.isfinite(excess_um) and not lines.by_hand[telescope]:
            wanted_um = owed_um + clamp(gain * excess_um, lines.offload_speed_um)
            step_um = clamp(wanted_um, lines.top_speed_um)
            lines.owed_um[telescope] = clamp(wanted_um - step_um, abs(owed_um))
            lines.command_um[telescope] = clamp(command_um + step_um, lines.range_um)


@kernel
def mean_of_group(values: Floats1, group: Ints1, telescope: int) -> float:
    total = members = 0.0
    for member in range(len(group)):
        if group[member] == group[telescope]:
            total += values[member]
            members += 1
    return total / members


@kernel
def begin_move_by_hand(lines: DelayLines, serial: int, move_um: Floats1) -> None:
    """Lines that are still under way stop where they have been sent, and are followed there."""
    lines.move_serial, lines.lagged_frames = serial, 0
    for telescope in range(len(move_um)):
        lines.to_go_um[telescope] = move_um[telescope]
        if move_um[telescope] != 0 and not lines.by_hand[telescope]:
            lines.followed_um[telescope] = lines.position_um[telescope]
            lines.by_hand[telescope] = lines.is_moved_by_hand = True
            lines.under_way[telescope] = False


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
            if lines.by_hand[telescope] and not arrived:
                _withdraw_if_still(lines, telescope)
            lines.by_hand[telescope] = False


@kernel
def step_by_hand(lines: DelayLines) -> None:
    for telescope in range(len(lines.to_go_um)):
        step_um = clamp(lines.to_go_um[telescope], lines.hand_speed_um)
        lines.to_go_um[telescope] -= step_um
        lines.command_um[telescope] = clamp(lines.command_um[telescope] + step_um, lines.range_um)
