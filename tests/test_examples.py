import json
import os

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
    result = python(EXAMPLES / "host.py")
    assert result.stdout.count("contrast at 3.5 µm") == 3, result.stderr


def test_the_l_band_example_draws_its_plot(tmp_path):
    result = python(EXAMPLES / "l_band.py", tmp_path / "plot.png", 0.5)
    assert result.stdout.count("nm rms") == 6, result.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
