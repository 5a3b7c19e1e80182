"""The report's spectra, and the actuators' response."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ftcore.base.plot_style import INK, RED, SERIES, label, plain_log_ticks
from ftcore.report.lines import Vibration
from ftcore.report.resonances import LEAST_DENSITY, Line
from ftcore.report.sensor_ranking import Ranking
from ftcore.report.spectra import reverse_cumulative_nm
from ftcore.report.survey import Survey
from ftcore.report.time_plots import WIDTH_IN
from ftcore.telemetry.welch import Welch

_NM2_PER_UM2 = 1e6
_DENSITY = "power spectral density (nm²/Hz)"
_LEAST_DENSITY = _NM2_PER_UM2 * LEAST_DENSITY
_FAST_HZ = 3.0
_LABEL_SPACING = 0.1
_MAX_SENSOR_ROWS = 24


def spectra(survey: Survey, welch: Welch, shown: list[int], cumulative: bool) -> Figure:
    """The residual against the pseudo-open loop, as densities or as reverse cumulative sums."""
    figure, panels = _panels(len(shown), 3)
    for axes, baseline in zip(panels, shown, strict=True):
        curves = []
        for density, colour in ((welch.open_loop, RED), (welch.residual, INK)):
            values = np.maximum(_NM2_PER_UM2 * density[baseline], _LEAST_DENSITY)
            if cumulative:
                values = reverse_cumulative_nm(welch, np.maximum(density[baseline], LEAST_DENSITY))
            width = 1.3 if cumulative else 0.6
            curves += axes.plot(welch.frequency_hz, values, color=colour, linewidth=width)
        remark = f": residual {values[0]:.0f} nm" if cumulative else ""
        remark = remark if welch.segments[baseline] else ": too little tracking"
        axes.set_title(label(survey.baselines[baseline]) + remark)
    _log_axes(panels, welch.frequency_hz[[0, -1]])
    if cumulative:  # The atmosphere's slow microns would flatten all the rest.
        fast = welch.frequency_hz >= min(_FAST_HZ, welch.frequency_hz[-1] / 20)
        totals = [welch.residual.sum(axis=1), welch.open_loop[:, fast].sum(axis=1)]
        top_nm = 1250 * np.sqrt(np.nanmax(totals) * welch.frequency_hz[0])
        panels[0].set(yscale="linear", ylim=(0, max(top_nm, 1)))
    figure.supylabel("rms above each frequency (nm)" if cumulative else _DENSITY)
    names = ["pseudo-open loop", "measured residual"]
    for line in figure.legend(curves, names, loc="outside upper left", ncols=2).get_lines():
        line.set_linewidth(2)
    return figure


def telescopes(welch: Welch, vibrations: list[Vibration]) -> Figure:
    figure, panels = _panels(len(vibrations), 2)
    shown = welch.frequency_hz >= min(_FAST_HZ, welch.frequency_hz[-1] / 50)
    frequency_hz = welch.frequency_hz[shown]
    levels = []
    for axes, vibration in zip(panels, vibrations, strict=True):
        density, limit = (_NM2_PER_UM2 * one[shown] for one in (vibration.density, vibration.limit))
        limit = np.maximum(limit, _LEAST_DENSITY)
        levels.append(np.maximum(density, limit))
        axes.fill_between(frequency_hz, _LEAST_DENSITY, limit, color="#d9dee6", linewidth=0)
        axes.plot(frequency_hz, np.where(density > limit, density, np.nan), RED, linewidth=0.6)
        axes.set_title(label(vibration.title))
        _mark_lines(axes, frequency_hz, levels[-1], vibration.lines)
    panels[0].set_ylim(np.percentile(levels, 2) / 3, np.max(levels) * 100)
    _log_axes(panels, frequency_hz[[0, -1]], (1, 2, 5))
    figure.supylabel(_DENSITY)
    return figure


def _mark_lines(
    axes: Any, frequency_hz: NDArray[np.float64], density: NDArray[np.float64], lines: list[Line]
) -> None:
    """Where labels would overlap, the stronger line has one."""
    labelled: list[float] = []
    for line in lines:
        at = int(np.argmin(np.abs(frequency_hz - line.frequency_hz)))
        top = (line.frequency_hz, 1.8 * density[max(at - 2, 0) : at + 3].max())
        axes.plot(*top, "v", color=INK, markersize=2.5)
        if all(abs(math.log(line.frequency_hz / other)) > _LABEL_SPACING for other in labelled):
            labelled.append(line.frequency_hz)
            look = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": 8, "color": INK}
            axes.annotate(f"{top[0]:.1f}", top, (0, 4), textcoords="offset points", **look)


def sensors(ranking: Ranking) -> Figure:
    """A row for each of the channels that explain most."""
    shown = [one for one in ranking.channels[:_MAX_SENSOR_ROWS] if one.rms_nm]
    figure = Figure((WIDTH_IN, max(0.2 * len(shown) + 0.9, 1.9)))
    axes, frequency_hz = figure.subplots(), ranking.frequency_hz
    density = _NM2_PER_UM2 * np.array([one.density for one in shown])
    half_hz = (frequency_hz[1] - frequency_hz[0]) / 2
    edges_hz = np.append(frequency_hz - half_hz, frequency_hz[-1] + half_hz)
    scale = LogNorm(density.max() / 1e4, density.max())
    mesh = axes.pcolormesh(edges_hz, range(len(shown) + 1), density, norm=scale, cmap="YlOrRd")
    axes.set(xscale="log", xlabel="frequency (Hz)", ylim=(len(shown), 0))
    axes.set_yticks(np.arange(len(shown)) + 0.5, [label(one.name) for one in shown])
    axes.grid(False)
    plain_log_ticks(axes.xaxis, (1, 2, 5))
    bar = figure.colorbar(mesh, label="nm²/Hz", aspect=max(len(shown), 8))
    plain_log_ticks(bar.ax.yaxis)
    return figure


def actuators(taps: NDArray[np.float64], period_s: float, names: tuple[str, ...]) -> Figure:
    figure = Figure((WIDTH_IN, 2.8))
    impulse, step = figure.subplots(1, 2)
    response = np.pad(taps, ((0, 0), (1, 1))).T
    time_ms = 1000 * period_s * np.arange(len(response))
    for axes, values in ((impulse, response), (step, np.cumsum(response, axis=0))):
        axes.set_prop_cycle(color=SERIES)
        curves = axes.plot(time_ms, values, "o-", markersize=3.5)
        axes.set_xlabel("time after the command (ms)")
    impulse.set(title="To an impulse", ylabel="µm per volt")
    step.set_title("To a step")
    figure.legend(
        curves,
        map(label, names),
        title="telescope",
        loc="outside right center",
        ncols=1 + len(names) // 9,
    )
    return figure


def _panels(count: int, across: int) -> tuple[Figure, list[Any]]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH_IN, 2.2 * rows + 0.8))
    grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    for spare in grid[count:]:
        spare.remove()
    for lowest in grid[count - columns : count]:
        lowest.tick_params(labelbottom=True)
    figure.supxlabel("frequency (Hz)")
    return figure, grid[:count]


def _log_axes(
    panels: list[Any], limits_hz: NDArray[np.float64], multiples: tuple[float, ...] = (1,)
) -> None:
    first = panels[0]  # They share their axes.
    first.set(xscale="log", yscale="log", xlim=limits_hz)
    plain_log_ticks(first.xaxis, multiples)
    plain_log_ticks(first.yaxis)
    first.minorticks_off()
