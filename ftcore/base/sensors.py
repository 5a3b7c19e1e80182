"""What every layer needs to know of vibration sensors: how many, whose, and what became of each."""

from collections.abc import Iterable
from enum import StrEnum

from ftcore.base.checks import whole_number
from ftcore.base.errors import InputError

MAX_SENSORS = 64


class Verdict(StrEnum):
    """Whether a sensor's channel is in use, or why not. Telemetry stores its position here."""

    LEARNING = "learning"
    """No fit has judged it yet."""
    USED = "used"
    USELESS = "useless"
    """Its readings do not help to predict the path."""
    DEAD = "dead"
    """It reads zero, or its reading has never changed."""
    STUCK = "stuck"
    """Its reading has stopped changing."""
    GLITCHING = "glitching"
    """This reading is wild, or too many have been."""
    LATE = "late"
    """It tells of the path, but only once the fringes have."""
    LOST = "lost"
    """Its readings have stopped coming."""
    IGNORED = "ignored"
    """Only the `adaptive` law uses sensors."""


VERDICTS = tuple(Verdict)
LEARNING, USED, USELESS, DEAD, STUCK, GLITCHING, LATE, LOST, IGNORED = range(len(VERDICTS))


def sensor_telescopes(value: object, telescopes: int) -> tuple[int, ...]:
    """Each channel's telescope, counted from 1. None stands for no sensors."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(
            f"sensors must list each channel's telescope, such as [1, 1, 2], not {value!r:.40}"
        )
    given = list(value)
    if len(given) > MAX_SENSORS:
        raise InputError(f"sensors has {len(given)} channels, but the limit is {MAX_SENSORS}")
    if any(isinstance(one, bool) for one in given):
        raise InputError("a sensor's telescope must be a number counted from 1, not True or False")
    return tuple(whole_number("a sensor's telescope", one, 1, telescopes) for one in given)
