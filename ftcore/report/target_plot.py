"""One target at a glance. A night has many, so it is small and its layout is fixed."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ftcore.base.plot_style import INK, RED, label, plain_log_ticks
from ftcore.report.resonances import LEAST_DENSITY
from ftcore.report.survey import Survey
from ftcore.report.time_axis import set_time_axis
from ftcore.report.time_plots import WIDTH_IN, curves, lock_strips, mark_times

_POINTS = 225
_NAMED_STRIPS = 4


def glance(survey: Survey) -> Figure:
    course, contents = survey.course, survey.contents
    figure = Figure((WIDTH_IN, 2.9), dpi=100)
    figure.set_layout_engine("none")
    margins = {"left": 0.07, "right": 0.67, "top": 0.98, "bottom": 0.155, "hspace": 0.18}
    locks, flux, residual = figure.subplots(
        3, sharex=True, height_ratios=[0.65, 1, 1], gridspec_kw=margins
    )
    names = [label(name) for name in contents.telescope_names]
    lock_strips(locks, course, names)
    locks.set_ylabel("lock")
    locks.tick_params(labelsize=7, labelleft=len(names) <= _NAMED_STRIPS)
    edges_s = course.edges_s
    bins = -(-(len(edges_s) - 1) // _POINTS)
    edges_s = np.append(edges_s[:-1:bins], edges_s[-1])
    curves(flux, edges_s, course.envelopes["flux"].mean_over(bins), [])
    flux.set(ylabel="flux (/s)", ylim=(min(flux.get_ylim()[0], 0), None))
    flux.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}".replace("e+0", "e"))
    squares_um2 = np.ma.masked_invalid(course.envelopes["squares_um2"].mean_over(bins))
    curves(residual, edges_s, 1000 * np.sqrt(squares_um2.mean(axis=1).filled(np.nan)), [])
    residual.lines[0].set_color(INK)
    residual.set(ylabel="residual (nm)", ylim=(0, None))
    changes_s = course.places_s([one.first_frame for one in contents.stretches[1:]])
    for axes in (flux, residual):
        axes.grid(False, axis="x")
        axes.locator_params("y", nbins=3)
        mark_times(axes, changes_s)
    if not squares_um2.count():
        residual.set_yticks([])
        residual.text(0.5, 0.5, "nothing was tracked", ha="center", transform=residual.transAxes)
    set_time_axis(residual, course, most_ticks=6)
    if survey.welch is not None:
        _spectra(figure.add_axes((0.745, 0.155, 0.245, 0.755)), survey)
    return figure


def _spectra(axes: Any, survey: Survey) -> None:
    welch = survey.welch
    assert welch is not None
    for density, colour, name in (
        (welch.open_loop, RED, "pseudo-open loop"),
        (welch.residual, INK, "residual"),
    ):
        mean = np.maximum(np.average(density[welch.segments > 0], axis=0), LEAST_DENSITY)
        axes.loglog(welch.frequency_hz, 1e6 * mean, color=colour, linewidth=0.6, label=name)
    mode = f", {label(survey.longest.mode, 12)}" if survey.longest.mode else ""
    axes.set(title=f"Mean of baselines{mode}", xlabel="frequency (Hz)", ylabel="nm²/Hz")
    axes.set_xlim(welch.frequency_hz[[0, -1]])
    axes.legend(loc="lower left", fontsize=8, handlelength=1)
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    axes.minorticks_off()
