"""The report of a night of several stars."""

import base64
import io
import shutil
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

import ftcore
from ftcore.cli.commands.recordings import report
from ftcore.report.clock import Clock
from ftcore.report.page import make_report
from ftcore.report.survey import Survey
from ftcore.report.time_axis import time_of_day
from ftcore.report.time_plots import overview
from tests.helpers.nights import MARKUP, STARS, shared_night
from tests.helpers.recordings import Page, invoke


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return shared_night(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def reported(night):
    output = night.folder.with_suffix(".html")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ftcore.report.page._plots", lambda *given: _NO_PLOTS)
        return invoke("report", night.folder, "-o", output)[1], Page(output)


@pytest.fixture
def without_plots(monkeypatch):
    monkeypatch.setattr("ftcore.report.page._plots", lambda *given: _NO_PLOTS)
    monkeypatch.setattr("ftcore.report.target_plot.glance", lambda survey: None)
    monkeypatch.setattr("ftcore.report.page.small_png", lambda figure: b"")


_NO_PLOTS = dict.fromkeys(["overview", "delays", "spectra", "cumulative", "telescopes"], "")


def test_the_stars_are_told_apart(night, reported):
    figures, page = reported
    _, *stars, cloud = figures["targets"]
    assert [(one["target"], one["modes"][-1]) for one in stars] == [(n, m) for n, _, m in STARS]
    magnitudes = -2.5 * np.log10([np.mean(one["flux_per_s"]) for one in stars])
    errors = np.diff(magnitudes - [star[1] for star in STARS])
    assert (np.abs(errors) < [0.1, 0.1, 0.1, 0.1, 0.3]).all()  # The last lock outlives its star.
    assert [one["left_out"] for one in stars] == [[], ["2"], [], [], [], []]
    assert [one["law"] for one in stars[2]["stretches"]] == ["integrator", "gravity"]
    assert 4 < stars[4]["lock_after_s"] < 6
    assert (cloud["lock_after_s"], cloud["residual_nm"]) == (None, [None] * 6)
    assert "cloud: There was never a lock on all the telescopes." in figures["findings"]
    assert {f"#target-{number}" for number in range(1, 9)} < set(page.addresses)
    glances = [one for one in page.addresses if one.startswith("data:image/png;base64,iVBOR")]
    assert len(glances) == 7
    assert max(map(len, glances)) < 60_000
    assert imread(io.BytesIO(base64.b64decode(glances[0].partition(",")[2]))).shape[:2] == (
        290,
        1100,
    )


def test_a_telescope_that_was_left_out_is_not_held_against_its_star(reported):
    star = reported[0]["targets"][2]
    (without,) = (one for one in star["stretches"] if one["left_out"])
    assert without["locked_share"] == 1
    assert without["tracked_share"] == [None, 1, 1, None, None, 1]
    assert min(star["tracked_share"]) > 0.8
    assert not [one for one in star["findings"] if "never" in one]


def test_times_are_right_through_changes_of_mode(night, reported):
    figures, seen = reported[0], night.seen
    assert figures["duration_s"] == pytest.approx(seen.time_s[-1] + 1.1e-3)
    assert sum(one["duration_s"] for one in figures["targets"]) == pytest.approx(
        figures["duration_s"]
    )
    for told, exposure in zip(figures["exposures"], night.exposures, strict=True):
        assert told["duration_s"] == pytest.approx(exposure.seconds)
        assert told["target"] == exposure.target
    for command in figures["commands"]:
        utc_s = datetime.fromisoformat(command["utc"] + "Z").timestamp()
        assert utc_s == pytest.approx(seen.utc_ns[command["frame"]] / 1e9, abs=1e-5)


def test_commands_name_who_asked_and_markup_stays_text(reported):
    figures, page = reported
    assert {one["source"] for one in figures["commands"]} == {"host"}
    moves = [one["target"] for one in figures["commands"] if one["command"] == "move_delay_lines"]
    assert moves == ["HD 2"] * 2
    assert "b" not in page.tags
    assert {MARKUP, f"2. {MARKUP}", f"named the target {MARKUP}"} < set(page.text)


def test_one_star_has_a_page_of_its_own(night, without_plots, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    report(night.folder, stretch=MARKUP)
    page = Page(tmp_path / "night_4-7.html")
    assert ("b" in page.tags, "Targets" in page.text) == (False, False)
    assert any(text.startswith(f"Fringe tracking on {MARKUP}, ") for text in page.text)
    report(night.folder, stretch="15-16")
    assert "stretch 16, cloud, slowest: 0.5 s, locked for 0.0%\n" in capsys.readouterr().out


def test_a_spectrum_is_of_one_mode_and_the_axis_is_in_utc(night):
    sirius = ftcore.read_telemetry(night.folder, stretch="Sirius")
    survey = Survey(sirius, lambda rows: None)
    assert survey.longest.mode == "fast"
    assert survey.welch.frequency_hz[-1] == pytest.approx(0.5 / 0.55e-3, rel=0.01)
    panels = overview(survey.course).axes
    assert panels[1].get_title().startswith("Flux")
    assert panels[-1].get_xlabel() == "UTC"
    assert panels[-1].get_xlim()[0] == pytest.approx(sirius.utc_ns[0] / 1e9 % 86_400, abs=1e-4)
    assert [time_of_day(86_459.96, step) for step in (0.05, 0.1, 1, 60)] == [
        *("00:00:59.96", "00:01:00.0", "00:01:00", "00:01")
    ]


def test_a_time_that_the_files_cannot_tell_is_not_given(night, without_plots):
    """This file's first exposure began in the file before, in another mode."""
    path = ftcore.read_telemetry(night.folder, stretch=3).files[0]
    _, figures = make_report(ftcore.read_telemetry(path))
    first, second = (one["duration_s"] for one in figures["exposures"])
    assert (first, second) == (None, pytest.approx(night.exposures[1].seconds))


def test_a_gap_across_a_change_of_mode_has_its_true_length(night, without_plots, tmp_path):
    """As if the disk had been full for the first 100 frames of the fast mode."""
    *_, after = (shutil.copy(path, tmp_path) for path in sorted(night.folder.iterdir())[:3])
    with fits.open(after, memmap=False) as hdus:
        first = hdus["FRAMES"].data["frame"][0]
        hdus["FRAMES"].data = hdus["FRAMES"].data[100:]
        gap = np.rec.array([(first, 100, 100)], names="first_frame,frames,unrecorded")
        hdus["GAPS"] = fits.BinTableHDU(gap, fits.Header({"ENDED": True}), "GAPS")
        hdus.writeto(after, overwrite=True)
    run = ftcore.read_telemetry(tmp_path)
    assert Clock(run._contents).gap_s(first, 100) == pytest.approx(0.055, abs=1e-3)
    _, figures = make_report(run)
    assert "Frames that were not recorded: 100, or 0.1 s." in figures["findings"]
    assert [Clock(run._contents).knows(first + n) for n in (0, 50, 100)] == [True, False, True]
