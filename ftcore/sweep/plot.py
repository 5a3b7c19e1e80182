"""The paper's plot of residual against S/N, from a sweep's rows."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ftcore.base.plot_style import GREY, SERIES, house_style, label, plain_log_ticks, rendered
from ftcore.sweep.results import Results

Row = dict[str, Any]

_ALONG_THE_AXIS = ("sim.snr", "sim.flux_e_per_s")
_MARKERS = "osD"
_MAX_SERIES = len(SERIES) * len(_MARKERS)
_WELL_LOCKED = 0.9
_PANELS = {"residual_nm": "Measured residual", "true_residual_nm": "True residual"}


def residual_against_snr(results: Results) -> bytes:
    """A PNG, with a dot for each run and a line through the medians of the seeds."""
    rows = [row for row in results.ordered() if row["snr"] and all(map(row.get, _PANELS))]
    along = [name for name in results.grid.axes if name in _ALONG_THE_AXIS]
    series = _grouped(rows, _telling_axes(results))
    with house_style():
        figure = Figure((10, 4.6 + 0.22 * math.ceil(len(series) / 3)))
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        key: dict[str, Any] = {}
        for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
            axes.set(title=f"{title}, simulated", xlabel="measured S/N", xscale="log", yscale="log")
            for index, (words, members) in enumerate(series.items()):
                look = {
                    "color": SERIES[index % len(SERIES)],
                    "marker": _MARKERS[index // len(SERIES)],
                }
                _draw_series(axes, members, name, along, look)
                key[words or "one run"] = Line2D([], [], **look)  # type: ignore[arg-type]
        if any(row["locked_share"] < _WELL_LOCKED for row in rows):
            hollow = Line2D([], [], color=GREY, marker="o", fillstyle="none", linestyle="")
            key[f"locked for under {_WELL_LOCKED:.0%} of the time"] = hollow
        key |= _draw_noise_limit(panels[0], rows)
        panels[0].set_ylabel("rms over the baselines (nm)")
        plain_log_ticks(panels[0].xaxis, (1, 2, 5))
        plain_log_ticks(panels[0].yaxis, (1, 2, 5))
        absent = len(results.grid.runs) - len(rows)
        remark = f"Runs with no dot, which never locked or failed: {absent}" if absent else None
        figure.legend(key.values(), list(key), loc="outside lower center", ncols=3, title=remark)
        return rendered(figure)


def _telling_axes(results: Results) -> list[str]:
    """The axes that tell series apart: the first ones, for as long as there are looks enough."""
    names, count = [], 1
    for name, values in results.grid.axes.items():
        if name not in (*_ALONG_THE_AXIS, "sim.seed") and count * len(values) <= _MAX_SERIES:
            names.append(name)
            count *= len(values)
    return names


def _grouped(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    named: dict[str, list[Row]] = {}
    for values, members in groups.items():
        pairs = zip(names, values, strict=True)
        words = ", ".join(f"{name.rpartition('.')[2]} {label(value)}" for name, value in pairs)
        named[f"{words} ({len(named) + 1})" if words in named else words] = members
    return named


def _draw_series(
    axes: Any, rows: list[Row], name: str, along: list[str], look: dict[str, str]
) -> None:
    for fill in ("full", "none"):
        these = [row for row in rows if (row["locked_share"] >= _WELL_LOCKED) == (fill == "full")]
        snr, residual_nm = [row["snr"] for row in these], [row[name] for row in these]
        axes.plot(snr, residual_nm, linestyle="", markersize=4.5, fillstyle=fill, **look)
    medians = sorted(
        np.median([(row["snr"], row[name]) for row in seeds], axis=0).tolist()
        for seeds in _grouped(rows, along).values()
    )
    axes.plot(*np.transpose(medians), color=look["color"], alpha=0.7)


def _draw_noise_limit(axes: Any, rows: list[Row]) -> dict[str, Any]:
    """λ/(2π S/N), the noise of one frame's phase."""
    snr = [row["snr"] for row in rows] or [2, 50]
    ends = np.array([min(snr) / 1.3, max(snr) * 1.3])
    axes.set_xlim(ends)
    if not rows:
        axes.set_ylim(10, 1000)
    key = {}
    for wavelength_um in sorted({round(row["wavelength_um"], 1) for row in rows}):
        limit_nm = 1000 * wavelength_um / (math.tau * ends)
        (line,) = axes.plot(ends, limit_nm, ":", color=GREY, linewidth=1.5)
        key[f"measurement noise, λ/(2π S/N) at {wavelength_um:g} µm"] = line
    return key
