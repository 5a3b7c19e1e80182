import json
import os
import re

import numpy as np
import pytest

import ftcore
from tests.helpers.scenes.starts import false_frames
from tests.helpers.support import ROOT, command, python

EXAMPLES = ROOT / "examples"


def test_the_example_package_installs_passes_its_tests_and_is_found(tmp_path):
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    installed = python(
        "-m", "pip", "install", *offline, "--target", tmp_path, EXAMPLES / "ftcore_nod"
    )
    assert installed.returncode == 0, installed.stderr
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    tested = python("-m", "pytest", "-p", "no:cacheprovider", cwd=EXAMPLES / "ftcore_nod", env=env)
    assert "2 passed" in tested.stdout, tested.stdout
    arguments = ("--plugin=nod", "--set=nod.throw_um=0.25", "--duration=2", "--json")
    served = json.loads(command("serve", *arguments, env=env).stdout)
    assert abs(served["sources"]["nod"]["setpoint"][0]) == 0.25


def test_the_host_example_takes_three_exposures():
    result = python(EXAMPLES / "host.py", warm=True)
    assert result.stdout.count("contrast at 3.5 µm") == 3, result.stderr


def test_the_l_band_example_draws_its_plot(tmp_path):
    result = python(EXAMPLES / "l_band.py", tmp_path / "plot.png", 0.5, warm=True)
    assert result.stdout.count("nm rms") == 6, result.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.timeout(600)  # It is the longest test, and the machine may be busy.
def test_a_whole_night_is_steered_without_a_restart(tmp_path):
    result = python(EXAMPLES / "night.py", tmp_path / "night", warm=True, timeout=500)
    assert result.returncode == 0, result.stderr
    shares = [float(share) for share in re.findall(r"([\d.]+)% locked", result.stdout)]
    assert len(shares) == 8
    assert min(shares) > 90
    assert "and lost 0" in result.stdout
    assert len(set(re.findall(r"mode (\w+)", result.stdout))) > 2

    night = ftcore.read_telemetry(tmp_path / "night")
    kinds = [event["kind"] for event in night.events]
    assert (kinds.count("plugin_failed"), kinds.count("node_lost")) == (1, 0)
    assert not night.gaps
    calibration = night.stretches[0].calibration
    piezo_um = night.volts * calibration.actuator_response.sum(axis=1)
    assert np.abs(piezo_um).max() <= 30 + 1e-6
    assert np.abs(np.diff(piezo_um, axis=0)).max() <= 4 + 1e-6
    speeds = np.diff(night.delay_line_um, axis=0) / np.diff(night.time_s)[:, None]
    assert np.abs(speeds).max() <= 500.1
    assert false_frames(night.select(), calibration.central_wavelength) == 0

    command("report", tmp_path / "night", "--output", tmp_path / "night.html", check=True)
    page = (tmp_path / "night.html").read_text()
    assert all(page.count(f"K = {magnitude}<") >= 2 for magnitude in (3, 5, 7, 9, 10, 11))
