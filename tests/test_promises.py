"""What has been released keeps working. The files in released/ are never made again."""

import gzip
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore.cli import load_settings
from ftcore.runtime.plugins.registry import Registry
from ftcore.sweep.grid import Grid
from ftcore.sweep.results import Results
from ftcore_rmn import layout
from ftcore_rmn.access import Reader
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings
from ftcore_rmn.slots import read_reply, read_request
from tests.helpers.support import ROOT, python

RELEASED = ROOT / "tests/released"


def test_the_public_names_hooks_flags_and_routes_are_as_pinned():
    """To add to them, see docs/architecture.md. Remove none."""
    result = python("-m", "tests.helpers.scripts.surface", cwd=ROOT)
    assert result.stdout.splitlines() == (RELEASED / "surface.txt").read_text().splitlines()


def test_settings_of_version_1_open_whole(monkeypatch):
    monkeypatch.delenv("FTCORE_SERVER__PORT")
    monkeypatch.delenv("FTCORE_RMN__PATH")
    written = tomllib.loads((RELEASED / "settings_1.toml").read_text())
    in_force = Registry().in_force(ftcore.Settings.load(RELEASED / "settings_1.toml"))
    for name, value in written.items():
        if isinstance(value, dict):
            assert {key: in_force[name][key] for key in value} == value
        else:
            assert in_force[name] == value


def test_a_calibration_of_version_1_opens_whole():
    calibration = ftcore.Calibration.load(RELEASED / "calibration_1.fits.gz")
    abcd = [[1, 1, 2, 0], [1, 1, 0, -2], [1, 1, -2, 0], [1, 1, 0, 2]]
    expected = {
        "wavelengths": [2.2],
        "v2pm": [abcd],
        "actuator_response": [[1, 5], [2, 4]],
        "frame_period": 0.002,
        "read_noise": 0.6,
        "excess_noise": 1.5,
        "stroke": 12,
        "bandwidths": [0.1],
        "polarisation": [0] * 4,
        "dark_adu": [[10, 11, 12, 13]],
        "adu_per_electron": 3,
        "saturation_adu": 4095,
        "bad_pixels": [[False, True, False, False]],
    }
    assert {name: np.asarray(getattr(calibration, name)).tolist() for name in expected} == expected


def test_a_calibration_of_version_1_with_modes_opens_whole():
    calibration = ftcore.Calibration.load(RELEASED / "calibration_1_modes.fits.gz")
    assert list(calibration.modes) == ["normal", "très lent", "new"]
    assert calibration.in_mode("normal").actuator_response.tolist() == [[1, 5], [2, 4]]
    expected = {
        "frame_period": 0.01,
        "exposure_s": 0.009,
        "actuator_response": [[6], [6]],
        "dark_adu": [[20, 21, 22, 23]],
        "adu_per_electron": 6,
        "read_noise": 0.3,
        "excess_noise": 2,
        "saturation_adu": 4000,
        "calibrated": True,
    }
    mode = calibration.modes["très lent"]
    assert {name: np.asarray(getattr(mode, name)).tolist() for name in expected} == expected
    assert not calibration.modes["new"].calibrated


def test_a_killed_recording_of_version_1_opens_whole():
    recording = ftcore.read_telemetry(RELEASED / "recording_1_killed.fits.gz")
    assert recording.frame.tolist() == list(range(2276, 2288))
    assert recording.delay_line_um[0] == pytest.approx([-1.618, -0.945, 2.116, 0.447], abs=1e-3)
    assert [event["message"] for event in recording.events] == ["too few frames"]
    assert (len(recording.gaps), recording.calibration.telescopes) == (1, 4)
    assert recording.settings == {"control": {"law": "integrator"}}
    assert "killed" in recording._contents.remarks[-1]


def test_a_steered_recording_of_version_2_opens_whole():
    """Two telescopes, from the middle of a night."""
    recording = ftcore.read_telemetry(RELEASED / "recording_2")
    star = """<b>β Pic's "x"</b>"""
    facts = [
        (one.target, one.camera_mode, one.frame_period, one.settings["control"]["law"], one.frames)
        for one in recording.stretches
    ]
    assert facts == [
        (None, "normal", 1.1e-3, "integrator", 4),
        (star, "normal", 1.1e-3, "integrator", 96),
        (star, "slowest", 0.01, "integrator", 7),
        ("Vega", "slowest", 0.01, "integrator", 34),
        ("Vega", "slowest", 0.01, "integrator", 1),
        ("Vega", "slowest", 0.01, "gravity", 5),
    ]
    assert [one.target for one in recording.targets] == [None, star, "Vega"]
    assert [round(one.background_e.sum()) for one in recording.stretches] == [0] * 4 + [1965] * 2
    assert recording.frame.tolist() == list(range(129, 276))
    assert recording.time_s[-1] == pytest.approx(0.7208)
    commands = [one["command"] for one in recording.targets[2].events if "command" in one]
    assert commands == ["set_target", "take_background", "configure", "stop_recording"]
    assert [len(one.exposures) for one in recording.targets] == [0, 1, 0]
    assert (recording.gaps, recording._contents.remarks) == ((), ())


def test_a_recording_of_version_2_with_vibration_sensors_opens_whole():
    recording = ftcore.read_telemetry(RELEASED / "recording_2_sensors.fits.gz")
    assert recording.sensor_channels == (
        {"telescope": 2, "name": "M2 côté"},
        {"telescope": 1, "name": "M5"},
    )
    np.testing.assert_equal(recording.sensor_readings, [[0.25 * n, np.nan] for n in range(6)])
    assert recording.sensor_verdict.shape == (6, 2)
    assert not recording.sensor_source_silent.any()


@pytest.mark.parametrize("lost", [None, "primary header", "table's header", "our column"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_opdc_export_reads_as_the_recording_that_it_was_made_from(tmp_path, version, lost):
    """That is the killed one. A script may have copied only part of the export."""
    path = RELEASED / f"opdc_{version}.fits.gz"
    if lost:
        with fits.open(path) as (primary, table):
            if lost == "primary header":
                primary = fits.PrimaryHDU()
            else:
                columns = table.columns[: -1 if lost == "our column" else None]
                table = fits.BinTableHDU.from_columns(columns, name="OPDC")
            fits.HDUList([primary, table]).writeto(path := tmp_path / "copy.fits")
    export = ftcore.read_telemetry(path)
    recording = ftcore.read_telemetry(RELEASED / "recording_1_killed.fits.gz")
    names = ["open_loop_um", "predicted_um", "actuator_um", "delay_line_um", "volts", "locked"]
    for name in names if lost == "our column" else [*names, "target_um", "residual_um"]:
        np.testing.assert_allclose(export[name], recording[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("header", [0, 1])
def test_a_later_opdc_export_is_refused_by_its_version(tmp_path, header):
    with fits.open(RELEASED / "opdc_2.fits.gz") as hdus:
        hdus[header].header["FORMAT"] = 3
        hdus[1].columns.change_name("OPD", "PHASE")
        hdus.writeto(tmp_path / "later.fits")
    with pytest.raises(ftcore.InputError, match=r"later\.fits has format version 3.*up to 2"):
        ftcore.read_telemetry(tmp_path / "later.fits")


def test_a_sweep_of_version_1_has_nothing_left_to_do(tmp_path):
    """What `ftcore sweep --vary sim.snr=5,40 --plugin gra4mat --duration 1` wrote."""
    path = Path(shutil.copy(RELEASED / "sweep_1.csv", tmp_path))

    def settings_at(point):
        return load_settings(None, point, plugins=["gra4mat"], sim={"lockstep": True})

    results = Results(path, Grid(["sim.snr=5,40"], 1, 1, settings_at), overwrite=False)
    assert (len(results.rows), results.to_do()) == (2, [])


def test_a_ring_of_version_1_is_read(tmp_path):
    """The start of a ring, after examples/ring/setpoint.c had its reply."""
    start = gzip.decompress((RELEASED / "ring_1.gz").read_bytes())
    (tmp_path / "ring").write_bytes(start.ljust(2**24, b"\0"))
    ring, slot = Ring(RingSettings(path=tmp_path / "ring", size_mib=16)), layout.INSTRUMENTS[-1]
    requests = Reader(ring, slot.request)
    assert read_request(requests.read(), 4).setpoint == (0.5, 0, -0.25, 0)
    reply = read_reply(Reader(ring, slot.reply).read(), requests.owner)
    assert (reply.ticket, reply.refusal) == (1, None)
