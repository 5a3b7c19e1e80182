"""An axis of time, in UTC if the recording knows it."""

import math
from typing import Any

from matplotlib.ticker import FuncFormatter, MultipleLocator

from ftcore.report.course import Course

_STEPS_S = (
    *(digit * 10.0**power for power in range(-3, 1) for digit in (1, 2, 5)),
    *(10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360)),
)


def set_time_axis(axes: Any, course: Course, most_ticks: int = 9) -> None:
    start_s, end_s = course.edges_s[[0, -1]]
    axes.set_xlim(start_s, max(end_s, start_s + _STEPS_S[0]))
    if not course.clock.has_utc:
        axes.set_xlabel("time from the start (s)")
        return
    least_s = (end_s - start_s) / most_ticks
    whole_days_s = 86_400 * max(math.ceil(least_s / 86_400), 1)
    step_s = min(step for step in (*_STEPS_S, whole_days_s) if step >= least_s)
    axes.xaxis.set_major_locator(MultipleLocator(step_s))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda at_s, _: time_of_day(at_s, step_s)))
    axes.set_xlabel("UTC")


def time_of_day(since_midnight_s: float, step_s: float) -> str:
    """With as many digits as tell such steps apart."""
    decimals = max(-math.floor(math.log10(step_s) + 1e-9), 0)
    minutes, seconds = divmod(round(since_midnight_s, decimals), 60)
    text = f"{int(minutes // 60 % 24):02}:{int(minutes % 60):02}"
    return (
        text if step_s >= 60 else f"{text}:{seconds:0{2 + bool(decimals) + decimals}.{decimals}f}"
    )
