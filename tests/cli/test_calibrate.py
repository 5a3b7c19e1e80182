import json
import logging
import os
import re
import shlex
import signal
import tempfile
from pathlib import Path

import pytest
from astropy.io import fits

import ftcore
from ftcore.cli.app import app
from ftcore.cli.commands import calibrate as calibrating
from ftcore.commissioning import outputs
from ftcore.commissioning.procedure import Procedure
from ftcore.local.hardware import make_backend
from tests.calibration.test_calibration import write_p2vm
from tests.helpers.scenes.new_bench import tap_error

SIM = ["--frames=300", "--set=sim.lockstep=true", "--set=sim.telescopes=2"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("ftcore")
    monkeypatch.setattr(log, "handlers", [])
    level = log.level
    yield
    log.setLevel(level)


def calibrate(*arguments):
    app(["calibrate", *SIM, *arguments], standalone_mode=False)


def meanwhile(monkeypatch, action):
    """Have this happen as the first measurement starts."""
    run = Procedure.run
    monkeypatch.setattr(Procedure, "run", lambda self, show: action() or run(self, show))


def test_it_writes_a_file_and_a_plot_and_can_redo_one_step_in_place(capsys, monkeypatch):
    sim = "[sim]\nhidden = true\nbad_pixels = [{channel = 2, output = 3}]"
    Path("new.toml").write_text(f"calibration = 'calibration.fits'\n{sim}")
    calibrate("--config=new.toml", "--json")
    out, err = capsys.readouterr()
    figures, first = json.loads(out), ftcore.Calibration.load("calibration.fits")
    assert figures["taps_um_per_volt"] == first.actuator_response.tolist()
    assert figures["bad_pixels"] == [{"channel": 2, "output": 3, "reason": "hot or noisy"}]
    assert figures["contrast"] == pytest.approx([0.94], abs=0.02)
    assert Path(figures["plot"]).read_bytes().startswith(b"\x89PNG")
    assert "measuring fringes of beams 1 and 2" in err

    again = ["--step=TAPS", "--overwrite"]
    calibrate("--config=new.toml", "--set=sim.real_actuator_gain=0.8", *again)
    second = ftcore.Calibration.load("calibration.fits")
    assert tap_error(second.actuator_response, 0.8 * first.actuator_response) < 0.03
    assert (second.v2pm == first.v2pm).all()
    assert "2/3 as before" in capsys.readouterr().out


@pytest.mark.parametrize("output", [None, "other.fits"])
def test_a_settings_file_may_name_a_calibration_that_is_yet_to_be_made(monkeypatch, output):
    monkeypatch.setattr(outputs, "plot_as_png", lambda result: b"")
    Path("new.toml").write_text("calibration = 'bench.fits'")
    calibrate("--config=new.toml", "--step=dark", *filter(None, [output]))
    assert [path.name for path in Path().glob("*.fits")] == [output or "bench.fits"]
    with pytest.raises(ftcore.InputError, match=r"misspelt\.fits"):
        calibrate("--calibration=misspelt.fits")


def test_by_hand_it_waits_for_enter_and_stops_when_the_input_ends(capsys, monkeypatch):
    Path("keys").write_text("\n")
    with Path("keys").open() as keys:
        monkeypatch.setattr(calibrating, "_STDIN", keys.fileno())
        with pytest.raises(ftcore.FtcoreError, match="input has ended"):
            calibrate("--by-hand", "--set=sim.scenario=quiet")
    asked = re.findall("(.*) Then press Enter", capsys.readouterr().err)
    assert asked[0] == "Turn the lamp on, and open every shutter."
    assert (len(asked), os.listdir()) == (2, ["keys"])


def test_the_command_in_a_refusal_adds_the_mode_and_a_fresh_start_says_that_it_is_gone(
    capsys, monkeypatch
):
    monkeypatch.setattr(outputs, "plot_as_png", lambda result: str(result.steps).encode())
    calibrate("--set=sim.hidden=true", "my bench.fits")
    sim = {"hidden": True, "telescopes": 2, "mode": "slow"}
    settings = ftcore.Settings(backend="sim", calibration="my bench.fits", sim=sim)
    with pytest.raises(ftcore.InputError, match="mode 'slow' is not calibrated") as told:
        make_backend(settings)
    calibrate("--set=sim.hidden=true", *shlex.split(re.search("`(.*)`", str(told.value))[1])[2:])
    assert "mode: slow; the file has normal, slow" in capsys.readouterr().out
    assert make_backend(settings).calibration.dark_adu.mean() == pytest.approx(1006.6, abs=0.5)
    assert "p2vm" in Path("my bench.png").read_text()
    assert "gain" in Path("my bench.slow.png").read_text()
    assert str(fits.getval("my bench.fits", "HISTORY")).count("ftcore calibrate, steps") == 2

    calibrate("--step=dark", "--overwrite", "my bench.fits")
    assert "warning: my bench.fits no longer has mode 'slow'" in capsys.readouterr().out


def test_a_mode_is_added_only_when_told_and_never_to_a_gravity_product():
    before = Path(write_p2vm(Path("p2vm.fits"))).read_bytes()
    with pytest.raises(ftcore.InputError, match="To add the mode to it, give --overwrite"):
        calibrate("--mode=slow", "p2vm.fits")
    with pytest.raises(ftcore.InputError, match="GRAVITY product, which cannot take a mode"):
        calibrate("--mode=slow", "--overwrite", "p2vm.fits")
    assert Path("p2vm.fits").read_bytes() == before


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("old.fits", "old.fits exists.*--overwrite"),
        ("picture.fits.gz", "picture.png exists"),
        ("nowhere/c.fits", "cannot write nowhere/c.fits"),
        (".", "a folder"),
        ("--step=tap", "Did you mean 'taps'"),
    ],
)
def test_bad_input_is_refused_before_a_backend_is_made(monkeypatch, argument, message):
    monkeypatch.delattr(calibrating, "find_backend")
    for name in ("old.fits", "picture.png"):
        Path(name).write_text("mine")
    with pytest.raises(ftcore.InputError, match=message):
        calibrate(argument)
    assert {path.read_text() for path in Path().iterdir()} == {"mine"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_in_good_order_and_saves_nothing(monkeypatch, number):
    before = signal.getsignal(number)
    meanwhile(monkeypatch, lambda: signal.raise_signal(number))
    with pytest.raises(ftcore.FtcoreError, match="stopped before the end"):
        calibrate()
    assert (os.listdir(), signal.getsignal(number)) == ([], before)


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_the_measurement(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    meanwhile(monkeypatch, Path("calibration.fits").touch)
    with pytest.raises(ftcore.FtcoreError, match=r"is in \S+ instead") as told:
        calibrate("--step=dark")
    assert Path("calibration.fits").read_text() == ""
    assert ftcore.Calibration.load(str(told.value).split()[4]).telescopes == 2
