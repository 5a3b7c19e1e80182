"""The report's plots against time."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ftcore.base.baselines import across
from ftcore.base.plot_style import GREY, INK, RED, SERIES, label, plain_log_ticks
from ftcore.calibration.fluxes import separates_fluxes
from ftcore.recording.choosing import by_target
from ftcore.recording.open_loop import is_tracked
from ftcore.report.course import Course, Envelope
from ftcore.report.survey import Survey
from ftcore.report.time_axis import set_time_axis, time_of_day

Array = NDArray[np.float64]

WIDTH_IN = 11.0

_LOCK_COLOURS = LinearSegmentedColormap.from_list("lock", ["#e8710a", "#f3c98b", "#5b9bd5"])
_PALE_BLUE, _BRIGHT_BLUE, _PALE_GREY = "#b5d4f5", "#3d9bff", "#c9ced8"
_TARGET_SHADES = ("#dfe6f2", "#f1ead9")
_LETTERS_ACROSS = 125
_TITLES = {
    "flux": "Flux of each telescope, per second of exposure",
    "snr": "S/N of each baseline",
    "actuator_um": "Actuators (µm)",
    "delay_line_um": "Delay lines (µm)",
}


def overview(course: Course) -> Figure:
    """Which telescopes were locked, the flux, the S/N, and the actuators' travel."""
    contents, calibration = course.contents, course.contents.run[0].calibration
    names = [label(name) for name in contents.telescope_names]
    is_night = len(by_target(contents)) > 1
    is_nudged = any(one.get("command") == "move_delay_lines" for one in contents.events)
    drawn = [n for n in _TITLES if n in course.envelopes and (is_nudged or n != "delay_line_um")]
    strips = [*names, *["exposures"] * bool(contents.exposures), *["target"] * is_night]
    heights = [0.2 * len(strips) + 0.15, *[1.3] * len(drawn)]
    figure = Figure((WIDTH_IN, sum(heights) + 0.6 + 0.3 * len(drawn)))
    top, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    lock_strips(top, course, strips)
    top.set_title("Lock on each telescope")
    starts_s, ends_s = (
        course.places_s([one[edge] for one in contents.exposures])
        for edge in ("start_frame", "end_frame")
    )
    bars = list(zip(starts_s, ends_s - starts_s, strict=True))
    top.broken_barh(bars, (len(names) - 0.4, 0.8), color=GREY, edgecolor="white", linewidth=0.3)
    for axes, name in zip(panels, drawn, strict=True):
        values, keys = course.envelopes[name].mean, names
        if name == "snr":
            values = values[:, contents.measured]
            keys = np.compress(contents.measured, course.baselines).tolist()
        curves(axes, course.edges_s, values, keys)
        is_estimate = name == "flux" and calibration and not separates_fluxes(calibration)
        axes.set_title(_TITLES[name] + " (estimated from sums)" * bool(is_estimate))
        if name in ("flux", "snr"):
            _scale_brightness(axes, values, is_night)
    if is_night:
        _mark_targets(top, panels, course, len(strips) - 1)
    set_time_axis(panels[-1], course)
    return figure


def lock_strips(axes: Any, course: Course, strips: list[str]) -> None:
    edges_s, in_use = course.edges_s, course.envelopes["in_use"].mean
    rows = np.arange(in_use.shape[1])[:, None] + [-0.4, 0.4]
    shares = np.where(in_use == 0, -1, course.envelopes["locked"].mean)
    spaced = np.full((2 * len(rows) - 1, len(shares)), np.nan)
    spaced[::2] = shares.T
    colours = _LOCK_COLOURS.with_extremes(under=_PALE_GREY)
    axes.pcolormesh(edges_s, rows.ravel(), spaced, cmap=colours, vmin=0, vmax=1)
    axes.set_ylim(len(strips) - 0.5, -0.5)
    axes.set_yticks(range(len(strips)), strips)
    axes.grid(False)


def curves(axes: Any, edges_s: Array, values: Array, names: list[str]) -> None:
    axes.set_prop_cycle(color=SERIES)
    lines = axes.plot(_middles(edges_s), values, linewidth=0.7)
    if 0 < len(names) <= len(SERIES):
        place = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "borderaxespad": 0}
        key = axes.legend(lines, map(label, names), ncols=len(names), handlelength=1, **place)
        for line in key.get_lines():
            line.set_linewidth(2)


def delays(survey: Survey, shown: list[int]) -> Figure:
    """Phase and group delay with the jumps marked, and the first jump from close up."""
    figure = Figure((WIDTH_IN, 1.1 * len(shown) + 1.0))
    widths = [3.4, 1] if survey.close_up is not None else [1]
    axes = figure.subplots(
        len(shown), len(widths), sharex="col", sharey="col", squeeze=False, width_ratios=widths
    )
    course, jump_frames = survey.course, np.concatenate(survey.jump_frames).tolist()
    edges_s, jumps_s = course.edges_s, course.places_s(jump_frames)
    jumped = np.concatenate(survey.jump_baselines)
    keys = {"phase delay": INK}
    for row, baseline in zip(axes, shown, strict=True):
        _band(row[0], edges_s, course.envelopes["residual_um"], baseline, color=INK, alpha=0.85)
        if "group_delay_um" in course.envelopes:
            group = course.envelopes["group_delay_um"]
            _band(row[0], edges_s, group, baseline, color=_PALE_BLUE, zorder=0.8)
            row[0].plot(
                _middles(edges_s), group.mean[:, baseline], color=_BRIGHT_BLUE, linewidth=0.8
            )
            keys |= {"group delay": _PALE_BLUE, "its running mean": _BRIGHT_BLUE}
        bins = np.searchsorted(edges_s, jumps_s[jumped[:, baseline]])
        marks_s = jumps_s[jumped[:, baseline]][np.unique(bins, return_index=True)[1]]
        upright = row[0].get_xaxis_transform()
        row[0].vlines(marks_s, 0, 1, RED, linewidth=0.7, transform=upright, zorder=0.9)
        row[0].plot(
            marks_s,
            np.ones(len(marks_s)),
            "v",
            color=RED,
            transform=upright,
            clip_on=False,
            in_layout=False,
            markersize=4,
        )
        row[0].set_ylabel(label(survey.baselines[baseline]), weight="bold")
        if survey.close_up is not None:
            _close_up(row[1], survey, baseline, course.clock.time_s(jump_frames[0]))
    reach_um = 0.6 * survey.contents.fringe_um
    axes[-1, 0].set_ylim(-reach_um, reach_um)
    set_time_axis(axes[-1, 0], course, most_ticks=7)
    if survey.close_up is not None:
        when = time_of_day(jumps_s[0], 0.1) if course.clock.has_utc else f"{jumps_s[0]:.2f} s"
        axes[0, 1].set_title(f"The first jump, at {when}")
        axes[-1, 1].set(xlabel="from its correction (ms)", ylim=(-2.2 * reach_um, 2.2 * reach_um))
        keys |= {"predicted phase delay": GREY, "jump corrected": RED}
    figure.supylabel("delay from the setpoint (µm)")
    handles = [Line2D([], [], color=colour, linewidth=2) for colour in keys.values()]
    figure.legend(handles, list(keys), loc="outside upper left", ncols=len(keys))
    return figure


def _close_up(axes: Any, survey: Survey, baseline: int, jump_s: float) -> None:
    assert survey.close_up is not None
    block = survey.close_up
    time_ms = 1000 * (block["time_s"] - jump_s)
    tracked = np.where(is_tracked(block)[:, baseline], 1, np.nan)
    predicted_um = block["predicted_um"] - across(block["target_um"])
    axes.axvline(0, color=RED, linewidth=0.7)
    axes.plot(time_ms, tracked * predicted_um[:, baseline], "--", color=GREY, linewidth=0.9)
    axes.plot(time_ms, tracked * block["residual_um"][:, baseline], color=INK, linewidth=0.6)
    if "group_delay_um" in block:
        axes.plot(time_ms, tracked * block["group_delay_um"][:, baseline], color=_BRIGHT_BLUE)


def _band(axes: Any, edges_s: Array, envelope: Envelope, column: int, **look: Any) -> None:
    low, high = (np.repeat(edge[:, column], 2) for edge in (envelope.low, envelope.high))
    time_s = np.repeat(edges_s, 2)[1:-1]
    axes.fill_between(time_s, low, high, linewidth=0.4, **look)


def _middles(edges_s: Array) -> Array:
    return (edges_s[1:] + edges_s[:-1]) / 2


def _scale_brightness(axes: Any, values: Array, is_night: bool) -> None:
    """A night's stars may differ by a factor of thousands."""
    lit = values[values > 0]
    if is_night and len(lit):
        axes.set(
            yscale="log", ylim=(max(np.percentile(lit, 2), lit.max() / 1e5) / 2, lit.max() * 2)
        )
        plain_log_ticks(axes.yaxis)
    else:
        axes.set_ylim(0, 1.1 * lit.max() if len(lit) else 1)


def _mark_targets(top: Any, panels: list[Any], course: Course, strip: int) -> None:
    firsts = [one.stretches[0] for one in by_target(course.contents)]
    edges_s = np.append(course.places_s([one.first_frame for one in firsts]), course.edges_s[-1])
    bars = list(zip(edges_s[:-1], np.diff(edges_s), strict=True))
    top.broken_barh(bars, (strip - 0.45, 0.9), facecolors=_TARGET_SHADES)
    for stretch, (start_s, length_s) in zip(firsts, bars, strict=True):
        room = _LETTERS_ACROSS * length_s / max(edges_s[-1] - edges_s[0], 1e-9)
        words = (label(stretch.target), str(stretch.target_number)) if stretch.target else ()
        if text := next((one for one in words if len(one) <= room), None):
            look = {"ha": "center", "va": "center", "fontsize": 8, "in_layout": False}
            top.text(start_s + length_s / 2, strip, text, **look)
    for axes in panels:
        axes.grid(False, axis="x")
        mark_times(axes, edges_s[1:-1])


def mark_times(axes: Any, times_s: Array) -> None:
    upright = axes.get_xaxis_transform()
    axes.vlines(times_s, 0, 1, _PALE_GREY, linewidth=0.7, transform=upright, zorder=0.9)
