"""The report's plots against time."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ftcore.base.baselines import across
from ftcore.base.plot_style import GREY, INK, RED, SERIES, label
from ftcore.recording.open_loop import is_tracked
from ftcore.report.survey import Envelope, Survey

WIDTH_IN = 11.0

_LOCK_COLOURS = LinearSegmentedColormap.from_list("lock", ["#e8710a", "#f3c98b", "#5b9bd5"])
_PALE_BLUE, _BRIGHT_BLUE = "#b5d4f5", "#3d9bff"
_TIME = "time from the start (s)"


def overview(survey: Survey) -> Figure:
    """Which telescopes were locked, the S/N, and the actuators' travel."""
    names = [label(name) for name in survey.contents.telescope_names]
    has_snr, exposures = "snr" in survey.envelopes, survey.recording.exposures
    strips = [*names, *["exposures"] * bool(exposures)]
    heights = [0.2 * len(strips) + 0.15, *[1.3] * (1 + has_snr)]
    figure = Figure((WIDTH_IN, sum(heights) + 1.2))
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for row, locked in enumerate(survey.envelopes["locked"].mean.T):
        edges = [row - 0.4, row + 0.4]
        axes[0].pcolormesh(survey.edges_s, edges, locked[None], cmap=_LOCK_COLOURS, vmin=0, vmax=1)
    period_s = survey.recording.frame_period
    spans = period_s * np.reshape([(e["start_frame"], e["end_frame"]) for e in exposures], (-1, 2))
    bars = [(start, end - start) for start, end in spans]
    axes[0].broken_barh(bars, (len(names) - 0.4, 0.8), color=GREY, edgecolor="white", linewidth=0.3)
    axes[0].set(title="Lock on each telescope", ylim=(len(strips) - 0.5, -0.5))
    axes[0].set_yticks(range(len(strips)), strips)
    axes[0].grid(False)
    if has_snr:
        _curves(axes[1], survey, survey.envelopes["snr"], survey.baselines)
        axes[1].set(title="S/N of each baseline", ylim=(0, None))
    _curves(axes[-1], survey, survey.envelopes["actuator_um"], names)
    axes[-1].set(title="Actuators (µm)", xlabel=_TIME, xlim=survey.edges_s[[0, -1]])
    return figure


def delays(survey: Survey, shown: list[int]) -> Figure:
    """Phase and group delay with the jumps marked, and the first jump from close up."""
    figure = Figure((WIDTH_IN, 1.1 * len(shown) + 1.0))
    widths = [3.4, 1] if survey.close_up is not None else [1]
    axes = figure.subplots(
        len(shown), len(widths), sharex="col", sharey="col", squeeze=False, width_ratios=widths
    )
    jumps_s = np.concatenate(survey.jump_frames) * survey.recording.frame_period
    jumped = np.concatenate(survey.jump_baselines)
    keys = {"phase delay": INK}
    for row, baseline in zip(axes, shown, strict=True):
        _band(row[0], survey, survey.envelopes["residual_um"], baseline, color=INK, alpha=0.85)
        if "group_delay_um" in survey.envelopes:
            group = survey.envelopes["group_delay_um"]
            _band(row[0], survey, group, baseline, color=_PALE_BLUE, zorder=0.8)
            row[0].plot(
                survey.middles_s, group.mean[:, baseline], color=_BRIGHT_BLUE, linewidth=0.8
            )
            keys |= {"group delay": _PALE_BLUE, "its running mean": _BRIGHT_BLUE}
        bins = np.searchsorted(survey.edges_s, jumps_s[jumped[:, baseline]])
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
            _close_up(row[1], survey, baseline, jumps_s[0])
    reach_um = 0.6 * survey.contents.fringe_um
    axes[-1, 0].set(xlabel=_TIME, xlim=survey.edges_s[[0, -1]], ylim=(-reach_um, reach_um))
    if survey.close_up is not None:
        axes[0, 1].set_title(f"The first jump, at {jumps_s[0]:.2f} s")
        axes[-1, 1].set(xlabel="from its correction (ms)", ylim=(-2.2 * reach_um, 2.2 * reach_um))
        keys |= {"predicted phase delay": GREY, "jump corrected": RED}
    figure.supylabel("delay from the target (µm)")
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


def _band(axes: Any, survey: Survey, envelope: Envelope, column: int, **look: Any) -> None:
    low, high = (np.repeat(edge[:, column], 2) for edge in (envelope.low, envelope.high))
    time_s = np.repeat(survey.edges_s, 2)[1:-1]
    axes.fill_between(time_s, low, high, linewidth=0.4, **look)


def _curves(axes: Any, survey: Survey, envelope: Envelope, names: list[str]) -> None:
    axes.set_prop_cycle(color=SERIES)
    curves = axes.plot(survey.middles_s, envelope.mean, linewidth=0.7)
    if len(names) <= len(SERIES):
        place = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "borderaxespad": 0}
        key = axes.legend(curves, map(label, names), ncols=len(names), handlelength=1, **place)
        for line in key.get_lines():
            line.set_linewidth(2)
