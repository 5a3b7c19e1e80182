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
from ftcore.report import frequency_plots, time_plots
from ftcore.report.figures import percent, summarise
from ftcore.report.lines import Vibration, vibrations
from ftcore.report.survey import Survey
from ftcore.telemetry.welch import Welch

_MAX_PLOTTED_BASELINES = 15
_MAX_EVENTS = 500
_MAX_EXPOSURES = 10_000


def make_report(
    recording: Recording, progress: Callable[[int], None] = lambda rows: None
) -> tuple[str, dict[str, Any]]:
    """Return the page, and its figures as plain values."""
    survey = Survey(recording, progress)
    welch = survey.spectra.best()
    with threadpool_limits(1):  # The matrices are small, and the tracker may need the other cores.
        shaking = vibrations(welch, survey.contents.telescope_names) if welch else []
    figures = summarise(survey, shaking)
    worst_first = np.argsort(-np.nan_to_num(figures["residual_nm"]), kind="stable")
    shown = sorted(worst_first[:_MAX_PLOTTED_BASELINES].tolist())
    events = [event for event in recording.events if event["kind"] != "exposure_ended"]
    kept = sorted(events, key=lambda event: not event["is_warning"])[:_MAX_EVENTS]
    page = _template().render(
        figures,
        recording=recording,
        baselines=survey.baselines,
        plotted_baselines=len(shown),
        overall_nm=_overall(figures["residual_nm"]),
        plots=_plots(survey, welch, shaking, shown),
        welch=welch,
        vibrations=shaking,
        by_baseline=any(one.name in survey.baselines for one in shaking),
        events=sorted(kept, key=lambda event: event["frame"]),
        event_count=len(events),
        max_exposures=_MAX_EXPOSURES,
        utc_of=survey.utc,
        settings_text=json.dumps(recording.settings, indent=2, ensure_ascii=False),
        version=metadata.version("ftcore"),
    )
    return page, figures


def _plots(
    survey: Survey, welch: Welch | None, shaking: list[Vibration], shown: list[int]
) -> dict[str, str]:
    contents = survey.contents
    with house_style():
        plots = {
            "overview": time_plots.overview(survey),
            "delays": time_plots.delays(survey, shown),
        }
        if welch is not None:
            plots["spectra"] = frequency_plots.spectra(survey, welch, shown, cumulative=False)
            plots["cumulative"] = frequency_plots.spectra(survey, welch, shown, cumulative=True)
            plots["telescopes"] = frequency_plots.telescopes(welch, shaking)
        if contents.actuator_response is not None:
            plots["actuators"] = frequency_plots.actuators(
                contents.actuator_response, contents.frame_period, contents.telescope_names
            )
        return {name: base64.b64encode(rendered(one)).decode() for name, one in plots.items()}


def _overall(values_nm: list[float]) -> float | None:
    known = [value**2 for value in values_nm if math.isfinite(value)]
    return math.sqrt(sum(known) / len(known)) if known else None


def _number(value: float | None, form: str = ",.0f") -> str:
    return "–" if value is None or not math.isfinite(value) else format(value, form)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=_number, percent=percent)
    folder = resources.files("ftcore.report")
    style = folder.joinpath("page.css").read_text("utf-8")
    return environment.from_string(
        folder.joinpath("page.html").read_text("utf-8"), {"style": style}
    )
