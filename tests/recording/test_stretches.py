"""A run in which the star, the mode, the telescopes, the law and the background change."""

import dataclasses
import math

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore import InputError
from ftcore.events import FitRefused
from ftcore.recording.recorder import Recorder
from ftcore.recording.settings import RecordSettings
from ftcore.testing import record, simulated_tracker
from tests.helpers.nights import MARKUP, STARS, shared_night
from tests.helpers.recordings import (
    accounted_frames,
    column,
    complaints,
    invoke,
    needs_fitsverify,
    setup_of,
)

PERIODS_S = {"fast": 0.55e-3, "normal": 1.1e-3, "slow": 3.3e-3, "slowest": 10e-3}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return shared_night(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def run(night):
    return ftcore.read_telemetry(night.folder)


def test_every_row_comes_back_with_its_own_time_and_period(night, run):
    for name in ("frame", "time_s", "utc_ns", "flux", "in_use"):
        np.testing.assert_array_equal(run[name], night.seen[name], name)
    assert accounted_frames(run.files).tolist() == run.frame.tolist()
    for block in run.blocks([]):
        assert np.diff(block.time_s) == pytest.approx(block.frame_period)
    assert math.isnan(run.select(columns=[]).frame_period)
    assert run.select(slice(-5, None), []).frame_period == PERIODS_S["slowest"]


def test_each_target_is_a_recording_with_its_own_setup_events_and_exposures(night, run):
    _, *stars, cloud = run.targets
    assert [one.target for one in run.targets] == [None, *(star[0] for star in STARS), "cloud"]
    np.testing.assert_array_equal(np.concatenate([one.frame for one in run.targets]), run.frame)
    for star, (name, _, mode) in zip(stars, STARS, strict=True):
        last = star.stretches[-1]
        assert (last.target, last.camera_mode) == (name, mode)
        assert last.frame_period == last.calibration.frame_period == PERIODS_S[mode]
        (named,) = (one for one in star.events if one.get("command") == "set_target")
        assert (named["frame"], named["message"]) == (
            star.frame[0],
            f"host named the target {name}",
        )
    assert [len(one.exposures) for one in stars] == [2, 1, 1, 1, 1, 1]
    assert sum(len(one.events) for one in run.targets) == len(run.events)
    assert [one.settings["control"]["law"] for one in stars[2].stretches] == [
        "integrator",
        "gravity",
    ]
    assert [one.settings["control"]["telescopes"] for one in stars[1].stretches[-2:]] == [
        [1, 3, 4],
        None,
    ]
    assert not stars[2].background_e.any()
    assert cloud.background_e.sum() > 3 * stars[4].background_e.sum() > 0


def test_a_stretch_is_chosen_by_number_by_range_or_by_its_target(night, run):
    for wanted, expected in [
        (3, run.stretches[2]),
        ("2-3", run.targets[1]),
        (" sirius", run.targets[1]),
        (MARKUP, run.targets[2]),
        ("0537-441", run.targets[4]),
    ]:
        assert ftcore.read_telemetry(night.folder, stretch=wanted).files == expected.files
    with pytest.raises(InputError, match=r"2 visits to 'HD 1'.*: 8-9, 14-15"):
        ftcore.read_telemetry(night.folder, stretch="HD 1")
    with pytest.raises(InputError, match=r"no stretch '0'.* 3 \(Sirius, fast, 0\.9 s\).* 4 more"):
        ftcore.read_telemetry(night.folder, stretch=0)


def test_what_changed_during_a_recording_is_refused_with_the_choice(run):
    for name in ("frame_period", "calibration", "camera_mode", "target", "background_e"):
        with pytest.raises(InputError, match=r"has several .* Choose a stretch.* 2 \(Sirius"):
            getattr(run, name)
    with pytest.raises(InputError, match="several camera modes"):
        run.disturbance_um()


async def test_one_stretch_can_be_the_simulators_sky(night, run):
    with pytest.raises(InputError, match="several targets"):
        ftcore.read_telemetry(night.folder, stretch="7-8").disturbance_um()
    sim = {"disturbance": night.folder, "disturbance_stretch": "12"}
    async with simulated_tracker(sim=sim, control={"law": "integrator"}) as tracker:
        sky = await record(tracker, 0.5)
    paths_um = run.stretches[11].disturbance_um()
    expected_um = np.interp(
        sky.time_s, 3.3e-3 * np.arange(len(paths_um)), paths_um[:, 0] - paths_um[:, 1]
    )
    played_um = sky.true_disturbance_um[:, 0] - sky.true_disturbance_um[:, 1]
    assert np.corrcoef(played_um, expected_um)[0, 1] > 0.8


@needs_fitsverify
def test_the_files_are_valid_and_each_has_its_target_as_text(run):
    assert complaints(run.files) == []
    path = run.targets[2].files[-1]
    assert fits.getval(path, "OBJECT").encode().decode("unicode_escape") == MARKUP
    assert ftcore.read_telemetry(path).target == MARKUP


@needs_fitsverify
def test_an_export_has_a_file_for_each_target_and_mode(night, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = invoke("export", night.folder)[1]["files"]
    assert complaints(paths) == []
    assert len(column(paths, "OPDC", "TIME")) == run.frames
    for path in paths:
        steps_us = np.diff(fits.getdata(path, "OPDC", memmap=False)["TIME"])
        assert steps_us == pytest.approx(1e6 * fits.getval(path, "ESO FT RATE"), abs=1)
    assert invoke("export", night.folder, "--stretch", "8-9")[1]["files"] == ["night_8-9_opdc.fits"]
    kalman = column(["night_8-9_opdc.fits"], "OPDC", "BASELINE_STATE") >> 10
    assert (kalman[: run.stretches[7].frames].any(), kalman[-1]) == (False, 1)
    assert fits.getval("night_8-9_opdc.fits", "OBJECT") == "HD 1"


@needs_fitsverify
def test_events_wait_for_their_own_file_and_the_longest_name_fits(run, tmp_path):
    rows, first = run.stretches[2].select(slice(20)), setup_of(run.stretches[2].calibration)
    second = dataclasses.replace(first, serial=1, targets=1, target="★'" * 24)
    recorder = Recorder(RecordSettings(directory=tmp_path), {}, first, True)
    for row in (9, 10):
        recorder.add_event(FitRefused(int(rows.frame[row]), "why"))
    recorder.add_rows(rows.select(slice(10)), first)
    recorder.add_rows(rows.select(slice(10, None)), second)
    recorder.close()
    paths = sorted(tmp_path.iterdir())
    assert complaints(paths) == []
    assert [column([path], "EVENTS", "frame").tolist() for path in paths] == rows.frame[
        9:11, None
    ].tolist()
    assert ftcore.read_telemetry(paths[1]).target == second.target
