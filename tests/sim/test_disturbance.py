import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ftcore import InputError
from ftcore_sim import SimSettings
from ftcore_sim.light.disturbance import load_disturbance

CLEAN = "time_s,a_um,b_um\n0.000,0.5,-1.25\n0.001,0.75,0\n0.002,1,1.25\n0.003,0.75,0\n"
PATHS_UM = np.array([[0.5, -1.25], [0.75, 0], [1, 1.25], [0.75, 0]])


@pytest.fixture
def load(tmp_path):
    def load(content, name="paths.csv", step_s=1e-3, **more):
        path = tmp_path / name
        if isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_disturbance(SimSettings(disturbance=path, **more), 2, step_s)

    return load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("_um", " (µm)").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "# " + CLEAN,
        "sep=,\nVibration, night of 13 January,\n\n" + CLEAN.replace("\n", "\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", ",,").replace("\n", ",a note\n"),
        CLEAN.replace("time_s,a_um,b_um", "time,a,b\ns,µm,µm"),
        "ut2_um,ut1_um,time_ms\n-1.25,0.5,0\n0,0.75,1\n1.25,1,2\n0,0.75,3\n",
        CLEAN + "\nEnd of the record\n",
        *(
            f"t_ms;a_nm;b_nm\n0;500;-1{group}250{mark}0\n1;750;0\n2;1{group}000{mark}0;1250\n3;750;0"
            for group, mark in (",.", ".,", " ,", "\xa0,", "'.")
        ),
        "t_s;a_um;b_um\n0;0,500;-1,250\n0,001;0,750;0\n0,002;1,000;1,250\n0,003;0,750;0",
        "A [nm],B [nm],t (ms)\n500,-1250,0\n750,0,1\n1e3,1250,2\n750,0,3\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(load, content):
    assert load(content) == pytest.approx(PATHS_UM)


def test_an_npy_file_needs_its_unit_and_its_period(load):
    with pytest.raises(InputError, match="disturbance_unit"):
        load(PATHS_UM, "paths.npy")
    with pytest.raises(InputError, match="disturbance_period_s"):
        load(PATHS_UM, "paths.npy", disturbance_unit="nm")
    loaded = load(PATHS_UM * 1000, "paths.npy", disturbance_unit="NM", disturbance_period_s=1e-3)
    assert loaded == pytest.approx(PATHS_UM)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CLEAN.replace("a_um", "a"), "column 'a' has no unit"),
        (CLEAN.replace("time_s", "time"), "column 'time' has no unit"),
        (CLEAN.replace("1.25\n0.003", "nan\n0.003"), "line 4: 'nan'"),
        (CLEAN.replace("0.5,-1.25", "nan,nan"), "line 2"),
        (CLEAN.replace("0.002,1,", "0.002,,"), "line 4"),
        (CLEAN.replace(",1,1.25", ",1"), "line 4: a value is missing"),
        (CLEAN.replace(",1,1.25", ",1,1.25,7"), "line 4: 4 values, not 3"),
        (CLEAN.replace("0.000", "#VALUE!"), "line 2: '#VALUE!'"),
        (CLEAN.replace("0.002", "0.001"), "time does not rise"),
        (CLEAN.replace(",", ";").replace("0.75", "0,75"), "mix decimal points and commas"),
        ('t_ms,a_nm,b_nm\n0,500,"-1,250"\n1,750,0\n2,9,0\n3,7,0', "line 2: '-1,250' could have"),
        ("t_ms;a_nm;b_nm\n0;500;0\n1;750;1.250\n2;9;0\n3;7;0", "line 3: '1.250' could have"),
        (CLEAN + "nan,nan,nan\n", "line 6"),
        (CLEAN.replace("\n", ",1\n"), "3 columns of paths, for 2 telescopes"),
        (CLEAN.replace("_um", "_m"), "over 10000 µm"),
        (CLEAN.replace("0.003", "1e9"), "over the limit"),
    ],
)
def test_a_bad_table_is_refused_by_its_fault(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_resampling_keeps_a_line_and_a_ramp_loops_without_a_jump(load):
    given_as = {"disturbance_unit": "um", "disturbance_period_s": 1e-3, "step_s": 1.25e-3}
    wave = np.sin(2 * np.pi * 50 * np.arange(1000) * 1e-3)
    resampled = load(np.c_[wave, wave], "wave.npy", **given_as)[:, 0]
    assert resampled == pytest.approx(np.sin(2 * np.pi * 50 * np.arange(800) * 1.25e-3), abs=1e-3)
    ramp = load(np.c_[np.linspace(0, 5, 1000), wave], "ramp.npy", **given_as)[:, 0]
    assert np.abs(ramp - np.roll(ramp, 1)).max() < 0.01


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_table_gives_finite_paths_or_a_clear_error(load, at, cut, noise):
    try:
        loaded = load(CLEAN.encode()[:at] + noise + CLEAN.encode()[at + cut :])
    except InputError:
        return
    assert np.isfinite(loaded).all()
