import gzip
import random
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ftcore
from ftcore import InputError
from tests.helpers.recordings import recorded
from tests.helpers.support import ROOT

# Written by the first release: two telescopes, 40 frames. It must open for ever.
VERSION_1 = ROOT / "tests/released/recording_1.fits.gz"
WHOLE = gzip.decompress(VERSION_1.read_bytes())


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return folder, recorded(folder, 3.5, record={"file_s": 1})


def test_format_version_1_opens():
    recording = ftcore.read_telemetry(VERSION_1)
    assert recording.frame.tolist() == list(range(40))
    assert (recording.snr.shape, recording.pixels_adu.shape) == ((40, 1), (40, 6, 4))
    assert recording.calibration.telescopes == recording.settings["sim"]["telescopes"] == 2
    assert [one["source"] for one in recording.exposures] == ["host"]
    assert recording.events[0]["new"] == "searching"


def test_rows_are_read_across_files_gzipped_or_not(night, tmp_path, monkeypatch):
    folder, seen = night
    paths = sorted(Path(shutil.copytree(folder, tmp_path / "a copy")).iterdir())
    paths[1].with_suffix(".FITS.GZ").write_bytes(gzip.compress(paths[1].read_bytes(), 1))
    paths[1].unlink()
    shutil.copy(paths[2], paths[2].with_name("twice.fits"))
    paths[2].with_name("notes.fits").write_text("someone else's")
    monkeypatch.setattr("ftcore.recording.recording._BLOCK_BYTES", 40_000)
    monkeypatch.setattr("ftcore.recording.stored._CHUNK_BYTES", 100_000)
    recording = ftcore.read_telemetry(paths[0].parent)
    np.testing.assert_array_equal(recording.select(slice(900, -5)).volts, seen.volts[900:-5])
    blocks = list(recording.blocks(["snr"]))
    assert (len(blocks), set(blocks[0])) == (6, {"frame", "time_s", "time_ns", "snr"})
    np.testing.assert_array_equal(ftcore.Telemetry.join(blocks).snr, seen.snr)
    assert recording.select(slice(5, 5)).frames == 0
    with pytest.raises(InputError, match="Did you mean 'snr'"):
        recording.select(columns=["SNR"])
    tracemalloc.start()
    np.testing.assert_array_equal(recording.state, seen.state)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < sum(path.stat().st_size for path in folder.iterdir()) / 4


def test_runs_in_one_folder_are_never_mixed(night, tmp_path):
    shutil.copytree(night[0], tmp_path, dirs_exist_ok=True)
    later = recorded(tmp_path, 0.05)
    first_name = fits.getval(next(night[0].iterdir()), "RUN")
    with pytest.raises(InputError, match=f"holds 2 runs.*{first_name}"):
        ftcore.read_telemetry(tmp_path)
    assert ftcore.read_telemetry(tmp_path, "latest").frames == later.frames
    assert ftcore.read_telemetry(tmp_path, first_name[-7:]).frames == night[1].frames


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a FITS file"),
        (b"frame,snr\n0,1\n", "not a FITS file"),
        (b"\x1f\x9d\x90", "Run gunzip"),
        (WHOLE[:1000], "cut short"),
        (WHOLE[: 10 * 2880], "cut short: its FRAMES is incomplete"),
        (WHOLE[: WHOLE.rindex(b"XTENSION")], "no CALIBRATION table"),
        (VERSION_1.read_bytes()[:-200], "cut short"),
        (WHOLE.replace(b"1 / version", b"3 / version"), "format version 3.*Upgrade"),
        (WHOLE.replace(b"1 / version", b"2 / version"), "no SETUP table"),
        (WHOLE.replace(b"'residual_um'", b"'something  '"), "no column residual_um"),
        (VERSION_1.with_name("calibration_1.fits.gz").read_bytes(), "is a calibration"),
        (fits.PrimaryHDU().header.tostring().encode(), "no OPDC table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, content, message):
    (tmp_path / "ftcore_bad.fits").write_bytes(content)
    with pytest.raises(InputError, match=f"ftcore_bad.fits.*{message}"):
        ftcore.read_telemetry(tmp_path / "ftcore_bad.fits")
    with pytest.raises(InputError, match="No such file"):
        ftcore.read_telemetry(tmp_path / "absent")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a FITS file"),
        (WHOLE[:1000], "cut short"),
        (WHOLE.replace(b"1 / version", b"3 / version"), "format version 3"),
    ],
    ids=["empty", "short", "newer"],
)
def test_a_bad_part_stops_its_own_run_and_no_other(night, tmp_path, content, message):
    shutil.copytree(night[0], tmp_path, dirs_exist_ok=True)
    run, other = fits.getval(VERSION_1, "RUN"), fits.getval(next(night[0].iterdir()), "RUN")
    (tmp_path / f"ftcore_{run}_0001.fits").write_bytes(WHOLE)
    (tmp_path / f"ftcore_{run}_0002.fits").write_bytes(content)
    with pytest.raises(InputError, match=f"_0002.fits.*{message}"):
        ftcore.read_telemetry(tmp_path, run)
    assert ftcore.read_telemetry(tmp_path, other).frames == night[1].frames


CARDS = [at for at in range(0, len(WHOLE), 80) if WHOLE[at + 8 : at + 10] == b"= "]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(CARDS),
    st.sampled_from([0, 5, 11, 12, 28, 29]),
    st.text("-019AKPX'.é", max_size=2),
)
def test_a_damaged_header_gives_rows_or_a_clear_error(tmp_path, card, at, text):
    noise = text.encode("latin-1")
    (tmp_path / "a.fits").write_bytes(WHOLE[: card + at] + noise + WHOLE[card + at + len(noise) :])
    try:
        recording = ftcore.read_telemetry(tmp_path / "a.fits")
        rows = recording.select()
    except InputError:
        return
    assert rows.frames == recording.frames <= 40


def test_damaged_bytes_give_every_row_or_a_clear_error(tmp_path):
    dice, path = random.Random(0), tmp_path / "a.fits"
    used = [at for at, byte in enumerate(WHOLE) if byte not in b" \0"]
    for at in dice.sample(used, 25):
        path.write_bytes(WHOLE[:at] + dice.randbytes(1) + WHOLE[at + 1 :])
        try:
            rows = ftcore.read_telemetry(path).select(slice(None))
        except InputError:
            continue
        assert rows.frames == 40
