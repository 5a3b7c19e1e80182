"""The states of the loop."""

from enum import StrEnum


class State(StrEnum):
    """What the loop is doing. Telemetry stores a state as its position in this list, from 0."""

    IDLE = "idle"
    """The loop is open and the actuators are parked."""
    SEARCHING = "searching"
    """Some telescopes have yet to be found. Those that are linked are tracked meanwhile."""
    TRACKING = "tracking"
    """Every telescope is on the white-light fringe."""
    HOLDING = "holding"
    """Some or all telescopes coast without a search: on request, or waiting for light."""


STATES = tuple(State)
IDLE, SEARCHING, TRACKING, HOLDING = range(len(STATES))
