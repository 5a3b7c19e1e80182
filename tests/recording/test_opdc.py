import asyncio
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ftcore
from ftcore import InputError
from ftcore.testing import simulated_tracker
from tests.helpers.recordings import (
    baselines,
    community_open_loop_um,
    complaints,
    invoke,
    line,
    recorded,
)
from tests.helpers.support import between, dark, jump, rms_nm, simulate

SETPOINT_UM = [0.275, 0.0, -0.55, 0.41]
SHAKING = {"scenario": "quiet", "vibration": [line(31, 200, 1), line(57, 150, 3)]}
NOISE_NM = 2200 / (2 * np.pi * 45)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """The folder and its export. The offsets make the delay lines move."""
    folder = tmp_path_factory.mktemp("opdc")

    async def run():
        sim = SHAKING | {"offset_um": [4, 0, -3, 0], "events": [dark(3, 0.02, [2])]}
        record = {"directory": folder / "night", "pixels": True}
        async with simulated_tracker(sim=sim, record=record) as tracker:
            await tracker.start()
            await tracker.set_setpoint(SETPOINT_UM)
            await tracker.sleep(4)

    asyncio.run(run())
    invoke("export", folder / "night", "-o", folder / "opdc.fits")
    return ftcore.read_telemetry(folder / "night"), folder / "opdc.fits"


def test_the_communitys_formula_returns_the_disturbance_in_gravitys_sign(night):
    recording, exported = night
    open_loop_um, kept = community_open_loop_um(exported)
    assert np.isfinite(open_loop_um).all()
    kept &= recording.usable.all(axis=1) & (recording.time_s > 0.5)
    assert kept.mean() > 0.8
    assert np.ptp(baselines(recording.delay_line_um)[kept], axis=0).min() > 0.2
    error_um = (open_loop_um + baselines(recording.true_disturbance_um))[kept]
    assert rms_nm(error_um) < 1.3 * NOISE_NM
    if shutil.which("fitsverify"):
        assert complaints([exported]) == []


def test_the_phase_and_the_steps_turn_the_coherent_flux_as_esos_pipeline_expects(night):
    """It multiplies by exp(i·OPD), or takes out the second beam's step less the first's."""
    recording, exported = night
    table, calibration = fits.getdata(exported, "OPDC", memmap=False)[-500:], recording.calibration
    pixels = recording.pixels_adu[-500:] - calibration.dark_adu
    unknowns = np.einsum("cuo,nco->nu", np.linalg.pinv(calibration.v2pm), pixels)
    flux = unknowns[:, 4:10] + 1j * unknowns[:, 10:]
    steps_rad = (table["STEPS"][:, None] >> np.array([0, 4, 8, 16]) & 15) * np.pi / 8
    for turn_rad in (table["OPD"], table["KALMAN_OPD"], baselines(steps_rad)):
        assert np.angle((flux * np.exp(1j * turn_rad)).mean(axis=0)) == pytest.approx(0, abs=0.25)
    np.testing.assert_allclose(table["PIEZO_DL_OFFSET"], recording.volts[-500:], atol=1e-6)


def test_the_exports_other_columns_mean_what_gravitys_do(night):
    recording, exported = night
    table, header = fits.getdata(exported, "OPDC", memmap=False), fits.getheader(exported)
    assert (table["TIME"].dtype, set(np.diff(table["TIME"]))) == (">i4", {1100})
    assert [table["STEPS"][-1] >> shift & 15 for shift in (0, 4, 8, 16, 12)] == [14, 0, 4, 13, 13]
    assert table["BASELINE_STATE"][-1] == 2**11 - 1
    in_the_dark = table["BASELINE_STATE"][round(3.015 / 1.1e-3)]
    assert [in_the_dark >> bit & 1 for bit in range(4, 10)] == [0, 1, 1, 0, 0, 1]
    taps = [header[f"ESO FT KAL P3_RESP{tap}"] for tap in range(1, 6)]
    piezo = np.convolve(table["PIEZO_DL_OFFSET"][:, 2], [0, *taps])[: len(table)]
    assert piezo == pytest.approx(table["KALMAN_PIEZO"][:, 2], abs=1e-3)
    again = ftcore.read_telemetry(exported)
    for name in ("residual_um", "open_loop_um", "actuator_um", "delay_line_um", "volts", "locked"):
        np.testing.assert_allclose(again[name], recording[name], atol=1e-3, err_msg=name)
    assert np.abs(again.utc_ns - recording.utc_ns).max() < 1000


def test_an_export_is_split_before_time_overflows_and_overwrites_nothing(
    night, tmp_path, monkeypatch
):
    recording, exported = night
    monkeypatch.setattr("ftcore.recording.opdc.export._MAX_FILE_S", 2.2)
    _, result = invoke("export", recording.files[0], "-o", tmp_path / "a.fits.gz")
    assert result["files"] == [str(tmp_path / f"a_{number}.fits.gz") for number in (1, 2)]
    assert fits.getdata(result["files"][1], "OPDC")["TIME"][0] == 0
    utc_ns = np.concatenate([ftcore.read_telemetry(path).utc_ns for path in result["files"]])
    assert np.abs(utc_ns - recording.utc_ns).max() < 1000
    with pytest.raises(InputError, match=r"a_1\.fits\.gz exists"):
        invoke("export", recording.files[0], "-o", tmp_path / "a.fits.gz")
    monkeypatch.undo()
    with pytest.raises(InputError, match="the recording itself"):
        invoke("export", recording.files[0], "-o", recording.files[0], "--overwrite")
    with pytest.raises(InputError, match="already"):
        invoke("export", exported, "-o", tmp_path / "b.fits")
    recorded(tmp_path / "three", 0.01, telescopes=3)
    with pytest.raises(InputError, match=r"for 4 telescopes.*has 3"):
        invoke("export", tmp_path / "three", "-o", tmp_path / "b.fits")


def archive_file(path, **changes):
    """As an old GRAVITY file is said to be: no BASELINE_STATE, and TIME overflows at row 2."""
    time_us = 2**31 - 1500 + np.array([0, 1100, 2200, 5500, 6600])
    columns = {
        "TIME": time_us.astype(np.int32),
        "NOTE": ["a", "bb", "c", "d", "e"],
        "STATE": np.array([1, 2, 3, 3, 3], np.int32),
        "STEPS": np.full(5, 4 << 16, np.uint32),
        "OPD": np.full((5, 6), 0.5, np.float32),
        "KALMAN_OPD": np.full((5, 6), 2 * np.pi, np.float32),
        "KALMAN_PIEZO": np.tile([np.pi, 0, 0, 0], (5, 1)),
        "VLTI_DL_OFFSET": np.tile([0, 0, 0, 1e-6], (5, 1)),
    } | changes
    table = Table({name: one for name, one in columns.items() if one is not None})
    primary = fits.PrimaryHDU()
    for arm, channel in enumerate((1, 3, 5, 7), start=1):
        primary.header[f"HIERARCH ESO ISS CONF INPUT{arm}"] = channel
        primary.header[f"HIERARCH ESO ISS CONF T{arm}NAME"] = f"UT{arm}"
    image = fits.ImageHDU(np.zeros((3, 1000)), name="IMAGING_DATA_FT")
    fits.HDUList([primary, image, fits.BinTableHDU(table, name="OPDC")]).writeto(path)
    return path


def test_a_table_in_gravitys_layout_is_read_in_our_units_and_signs(tmp_path):
    recording = ftcore.read_telemetry(archive_file(tmp_path / "old.fits.gz"))
    assert (recording.frame.tolist(), recording.frame_period) == ([0, 1, 2, 5, 6], 1.1e-3)
    assert recording.gaps == ({"first_frame": 3, "frames": 2, "unrecorded": 0},)
    assert [list(ftcore.State)[index] for index in recording.state[:2]] == ["searching", "tracking"]
    assert recording.usable[:, 0].tolist() == [False, False, True, True, True]
    phase_um = 0.5 * 2.2 / (2 * np.pi)
    assert recording.open_loop_um[2, [0, 5]] == pytest.approx([-phase_um - 3.3, -phase_um - 3.2])
    assert recording.residual_um[2, [0, 5]] == pytest.approx([-phase_um, -phase_um - 0.55])
    assert recording.actuator_um[2] == pytest.approx([1.1, 0, 0, 0])
    assert recording.delay_line_um[2] == pytest.approx([0, 0, 0, -1])
    assert recording._contents.telescope_names == ("UT4", "UT3", "UT2", "UT1")


def test_a_format_keyword_in_gravitys_own_file_is_not_taken_for_ours(tmp_path):
    fits.setval(path := archive_file(tmp_path / "old.fits"), "FORMAT", value=7)
    assert ftcore.read_telemetry(path).actuator_um[0, 0] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"KALMAN_OPD": None}, "no column KALMAN_OPD"),
        ({"OPD": np.zeros((5, 4))}, "OPD is not 6 numbers"),
        ({"TIME": [0, 1100, 900, 3300, 4400]}, "does not rise at row 3"),
        ({"TIME": [0, 1100, np.nan, 3300, 4400]}, "not finite"),
    ],
)
def test_a_bad_table_is_refused_by_its_fault(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        ftcore.read_telemetry(archive_file(tmp_path / "bad.fits", **changes))


def test_a_gravity_file_with_no_opdc_is_refused_by_that_name(data, tmp_path):
    with pytest.raises(InputError, match="has no OPDC table"):
        invoke("report", data / "gravity/onsky_product_2023-01-27.fits", "-o", tmp_path / "a.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("exported", [False, True])
def test_a_recording_becomes_the_whole_of_the_simulators_disturbance(night, exported):
    recording, path = night
    first = np.argmax(recording.usable.all(axis=1) & recording.locked.all(axis=1))
    then_um = baselines(recording.true_disturbance_um)[first:]
    path = path if exported else recording.files[0].parent
    again = simulate(2.5, "integrator", scenario="ut", seed=9, disturbance=path)
    again = between(again, 0.5)
    error_um = baselines(again.true_disturbance_um) - then_um[again.frame]
    assert rms_nm(error_um - error_um.mean(axis=0)) < NOISE_NM < rms_nm(then_um.std(axis=0)) / 30


def test_the_sensors_noise_is_not_played_as_disturbance(tmp_path):
    seen = recorded(tmp_path, 6, scenario="at", snr=5)
    played_um = baselines(ftcore.read_telemetry(tmp_path).disturbance_um())
    true_nm, raw_nm, played_nm = (
        rms_nm(np.diff(paths_um[-4000:], axis=0))
        for paths_um in (baselines(seen.true_disturbance_um), seen.open_loop_um, played_um)
    )
    assert raw_nm > 3 * true_nm
    assert 0.8 * true_nm < played_nm < 1.5 * true_nm


def test_a_fringe_jump_is_no_part_of_the_disturbance(tmp_path):
    seen = recorded(tmp_path / "jump", 1.5, scenario="quiet", events=[jump(1, [2])])
    assert np.abs(np.diff(seen.open_loop_um[900:], axis=0)).max() > 2
    assert (
        np.abs(np.diff(ftcore.read_telemetry(tmp_path / "jump").disturbance_um(), axis=0)).max()
        < 0.1
    )
    with pytest.raises(InputError, match="has 4 telescopes, and the simulator 3"):
        simulate(0.01, disturbance=tmp_path / "jump", telescopes=3)
    recorded(tmp_path / "dark", 0.2, events=[dark(0, 9, [1])])
    with pytest.raises(InputError, match="never had a lock"):
        simulate(0.01, disturbance=tmp_path / "dark")
