"""Put the report together as one HTML page that needs nothing else."""

import base64
import json
import math
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np
from threadpoolctl import threadpool_limits

from ftcore.base.plot_style import house_style, rendered
from ftcore.recording.recording import Recording
from ftcore.report import frequency_plots, target_plot, time_plots
from ftcore.report.clock import Clock
from ftcore.report.course import Course
from ftcore.report.figures import NO_TARGET, of_sensors, of_target, overall, percent, summarise
from ftcore.report.lines import Vibration, vibrations
from ftcore.report.small_png import small_png
from ftcore.report.survey import Survey
from ftcore.report.tally import Tally

_MAX_PLOTTED_BASELINES = 15
_MAX_PLOTTED_TARGETS = 100
_MAX_EVENTS = 500
_MAX_ROWS = 10_000  # of exposures, and of commands


def make_report(
    recording: Recording, progress: Callable[[int], None] = lambda rows: None
) -> tuple[str, dict[str, Any]]:
    """Return the page, and its figures as plain values."""
    with house_style():
        run = _Run(recording, progress)
        survey, contents = run.detailed, recording._contents
        with threadpool_limits(1):  # The matrices are small, and the tracker may need the cores.
            shaking = vibrations(survey.welch, contents.telescope_names) if survey.welch else []
            ranking = survey.sensors.ranking() if survey.sensors else None
        worst_first = np.argsort(-np.nan_to_num(run.detailed_figures["residual_nm"]), kind="stable")
        worst_first = worst_first[contents.measured[worst_first]]
        shown = sorted(worst_first[:_MAX_PLOTTED_BASELINES].tolist())
        plots = run.plots | _plots(run.course, survey, shaking, shown)
        if ranking and ranking.channels[0].rms_nm:
            plots["sensors"] = _encoded(rendered(frequency_plots.sensors(ranking)))
    figures = summarise(run.course, run.tallies, run.targets, shaking)
    figures["detailed"] = {"stretch": survey.contents.numbers, "mode": survey.longest.mode}
    if recording.sensor_channels:
        figures["sensors"] = of_sensors(ranking)
    events = [one for one in recording.events if one["kind"] not in ("exposure_ended", "commanded")]
    kept = sorted(events, key=lambda event: not event["is_warning"])[:_MAX_EVENTS]
    page = _template().render(
        figures,
        whole=figures,
        recording=recording,
        stretches=[stretch for target in run.targets for stretch in target["stretches"]],
        baselines={int(at): survey.baselines[at] for at in np.flatnonzero(contents.measured)},
        plotted_baselines=len(shown),
        plots=plots,
        detailed_target=run.detailed_figures,
        welch=survey.welch,
        vibrations=shaking,
        ranking=ranking,
        by_baseline=any(one.name in survey.baselines for one in shaking),
        events=sorted(kept, key=lambda event: event["frame"]),
        event_count=len(events),
        max_rows=_MAX_ROWS,
        no_target=NO_TARGET,
        clock=run.course.clock,
        settings_text=json.dumps(recording.settings, indent=2, ensure_ascii=False),
        version=metadata.version("ftcore"),
    )
    return page, figures


class _Run:
    """The targets, surveyed in turn. Only the survey with the most tracked frames is kept."""

    def __init__(self, recording: Recording, progress: Callable[[int], None]) -> None:
        self.targets: list[dict[str, Any]] = []
        self.tallies: list[Tally] = []
        self.plots: dict[str, str] = {}
        self._progress, self._rows_done = progress, 0
        is_night = len(recording.targets) > 1
        night = Course(recording, Clock(recording._contents)) if is_night else None
        most_frames = 0.0
        for index, target in enumerate(recording.targets):
            survey = Survey(target, self._advance, night)
            self.targets.append(figures := of_target(survey))
            self.tallies += survey.tallies
            is_of_interest = figures["target"] or figures["lock_time_s"] is not None
            if is_night and is_of_interest and len(self.plots) < _MAX_PLOTTED_TARGETS:
                self.plots[f"target {index}"] = _encoded(small_png(target_plot.glance(survey)))
            if survey.tracked_frames > most_frames or not most_frames:
                self.detailed, self.detailed_figures = survey, figures
                most_frames = survey.tracked_frames
        self.course = night or self.detailed.course

    def _advance(self, rows: int) -> None:
        self._rows_done += rows
        self._progress(self._rows_done)


def _plots(
    course: Course, survey: Survey, shaking: list[Vibration], shown: list[int]
) -> dict[str, str]:
    plots = {"overview": time_plots.overview(course), "delays": time_plots.delays(survey, shown)}
    if (welch := survey.welch) is not None:
        plots["spectra"] = frequency_plots.spectra(survey, welch, shown, cumulative=False)
        plots["cumulative"] = frequency_plots.spectra(survey, welch, shown, cumulative=True)
        plots["telescopes"] = frequency_plots.telescopes(welch, shaking)
    if (taps := survey.longest.actuator_response) is not None:
        plots["actuators"] = frequency_plots.actuators(
            taps, survey.longest.frame_period, survey.contents.telescope_names
        )
    return {name: _encoded(rendered(one)) for name, one in plots.items()}


def _encoded(png: bytes) -> str:
    return base64.b64encode(png).decode()


def _number(value: float | None, form: str = ",.0f") -> str:
    return "–" if value is None or not math.isfinite(value) else format(value, form)


def _time_of_day(utc: str | None, digits: int = 10) -> str:
    return utc[11 : 11 + digits] if utc else "–"


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=_number, percent=percent, overall=overall, time_of_day=_time_of_day
    )
    folder = resources.files("ftcore.report")
    style = folder.joinpath("page.css").read_text("utf-8")
    return environment.from_string(
        folder.joinpath("page.html").read_text("utf-8"), {"style": style}
    )
