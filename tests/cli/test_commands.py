import json
import logging
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest

from ftcore import LinkError, Settings
from ftcore.cli import main
from ftcore.cli.app import bench, simulate
from ftcore.cli.commands.attach import Attachment
from ftcore.testing import simulated_tracker
from tests.helpers.processes import Process
from tests.helpers.support import command

NUISANCE = """
import ftcore
print("noise at import")
@ftcore.hookimpl
def ftcore_setpoint(status):
    print("noise in a hook")
    raise ValueError("\\x1b[2J[bold]wiped")
"""
STUBBORN = """
import ctypes, os, ftcore
@ftcore.hookimpl
async def ftcore_run(tracker):
    await tracker.wait_for_lock()
    # A driver that never answers. Python runs no signal handler meanwhile.
    ctypes.CDLL(None).read(os.pipe()[0], ctypes.create_string_buffer(1), 1)
"""


def figures(*arguments, **options):
    result = command(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.fixture
def installed(tmp_path):
    """An environment with a plugin that does not import, a nuisance, and one that never lets go."""
    info = tmp_path / "extras-2.5.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extras\nVersion: 2.5\n")
    points = "broken = missing_sdk\nnuisance = nuisance\nstubborn = stubborn"
    (info / "entry_points.txt").write_text(f"[ftcore]\n{points}\n")
    (tmp_path / "stubborn.py").write_text(STUBBORN)
    (tmp_path / "nuisance.py").write_text(NUISANCE)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


def test_simulate_repeats_exactly_with_a_plugin_on():
    arguments = ("simulate", "--plugin", "gra4mat", "--duration", 2.2, "--seed", 3)
    first = figures(*arguments)
    assert first == figures(*arguments, warm=False)
    assert (first["state"], first["frames"], first["missed_frames"]) == ("tracking", 2000, 0)
    assert len(first["residual_nm"]) == 6
    assert any(first["sources"]["gra4mat"]["offset"])


def test_the_published_law_on_measured_data_from_the_command_line(data):
    result = figures(
        "simulate",
        "--scenario=quiet",
        "--duration=12",
        "--set=control.law=gravity",
        f"--set=sim.p2vm={data}/gravity/p2vm_2024-12-14.fits",
        f"--set=sim.disturbance={data}/vibration/ut_2023-01-13T2359.csv",
    )
    assert max(result["true_residual_nm"]) <= 35


def test_serve_reports_its_latency_and_can_stay_idle():
    result = figures("serve", "--duration", 0.5, "--idle")
    assert result["state"] == "idle"
    assert result["frames"] >= 454
    assert result["residual_nm"] == [None] * 6
    assert np.all(np.diff([0, *(result["latency_us"][key] for key in ("p50", "p99", "max"))]) >= 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_parks_the_actuators_and_exits_cleanly(number):
    arguments = [sys.executable, "-m", "ftcore", "serve", "--json", "--duration", "60"]
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stderr if "tracking, frame" in line)
        process.send_signal(number)
        output, log = process.communicate()
    assert process.returncode == 0
    assert json.loads(output)["frames"] < 50_000
    assert "the actuators are parked" in log
    assert "\x1b" not in log


def test_a_signal_parks_even_while_a_plugin_blocks_the_event_loop(installed):
    serve = ("serve", "--plugin=stubborn", "--set=sim.scenario=quiet")
    with Process(*serve, warm=False, env=installed) as loop:
        loop.says(r"blocked in ftcore_run, \S+stubborn.py, line 7")
        loop.process.terminate()
        assert loop.process.wait() == 1
        assert loop.log.endswith("line 7; the actuators are parked\n")


def test_a_simulation_that_is_cut_short_says_so_by_its_exit_code():
    with Process("simulate", "--duration=1e6", warm=False) as simulation:
        simulation.says("tracking")
        simulation.process.send_signal(signal.SIGINT)
        assert simulation.process.wait() == 130


async def test_attach_fails_if_it_never_joins(monkeypatch):
    monkeypatch.setattr("ftcore.nodes.client.attachment._MIN_PATIENCE_S", 0)
    with pytest.raises(LinkError, match="gra4mat never joined a loop at rmn:"):
        await Attachment("rmn:", Settings(plugins=["gra4mat"]), None, 0.1).run()


def test_a_terminal_gets_the_live_view():
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "ftcore", "serve", "--duration", "1"]
    shown = b""
    with subprocess.Popen(arguments, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:  # The other end has closed.
            pass
    os.close(screen)
    assert b"TRACKING" in shown
    assert b"measured residual" in shown


def test_config_prints_a_file_that_reads_back_the_same(tmp_path):
    arguments = ("config", "--plugin", "gra4mat", "--set", "sim.scenario=AT")
    (tmp_path / "all.toml").write_text(command(*arguments).stdout)
    assert figures("config", "--config", tmp_path / "all.toml") == figures(*arguments)


def test_bench_sets_the_loop_beside_an_empty_one():
    result = figures("bench", "--duration", 0.3)
    assert result["step_us"]["whole"] > result["step_us"]["to_command"] > 0
    assert result["empty_loop"]["frames"] > 0
    assert result["verdict"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "control.lwa=gravity"], "unknown setting control.lwa. Did you mean 'law'?"),
        (["--set", "contrl.law=gravity"], "Did you mean 'control'?"),
        (["--set", "sim.sed=1"], "unknown setting sim.sed. Did you mean 'seed'?"),
        (["--set", "control.law"], "--set takes NAME=VALUE"),
        (["--backend", "simm"], "Did you mean 'sim'?"),
        (["--plugin", "gramat"], "Did you mean 'gra4mat'?"),
        (["--config", "absent.toml"], "cannot read absent.toml"),
        (["--duration", "nan"], "--duration must be"),
        (["--set", f"sim.p2vm={__file__}"], "is not a FITS file"),
        (["--set", "sim.actuator_response=[[1, 2]]"], "must be (4 telescopes, taps)"),
        (["--set", "control.modulation_um=[[1, 2]]"], "must be (rows, 4 telescopes)"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["ftcore", "serve", *arguments])
    monkeypatch.setattr("ftcore.cli.console.log", logging.Logger("elsewhere"))
    with pytest.raises(SystemExit, match="2"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_plugins_lists_versions_hooks_and_load_errors(installed):
    listed = {one["name"]: one for one in figures("plugins", env=installed)["plugins"]}
    assert "missing_sdk" in listed["broken"]["error"]
    assert listed["nuisance"]["version"] == "2.5"
    assert listed["nuisance"]["hooks"] == ["ftcore_setpoint"]
    assert "ftcore_run" in listed["gra4mat"]["hooks"]
    assert "failed to load" in command("plugins", env=installed).stdout


def test_a_broken_plugin_stops_only_those_who_ask_for_it(installed):
    result = command("simulate", "--plugin=nuisance", "--duration=1", "--json", env=installed)
    assert json.loads(result.stdout)["state"] == "tracking"
    assert "plugin nuisance is set aside" in result.stderr
    assert "[bold]wiped" in result.stderr
    assert "\x1b" not in result.stderr
    refused = command("simulate", "--plugin=broken", env=installed)
    assert "failed to load: ModuleNotFoundError" in refused.stderr


def test_what_simulates_never_takes_a_sites_hardware(monkeypatch, tmp_path):
    (tmp_path / "site.toml").write_text(
        'calibration = "c.fits"\nplugins = ["gra4mat"]\nrecord.directory = "night"'
    )
    monkeypatch.setenv("FTCORE_ACTUATORS", "dac")
    monkeypatch.setenv("FTCORE_DELAY_LINES", "vlti")
    seen = []
    monkeypatch.setattr(
        "ftcore.local.timing.time_both_loops", lambda settings, *_: seen.append(settings)
    )
    monkeypatch.setattr("ftcore.cli.console.log_to_console", lambda: None)
    monkeypatch.setattr("ftcore.cli.commands.serve.run", lambda settings, *_: seen.append(settings))
    monkeypatch.setattr("ftcore.FringeTracker", lambda settings, _: seen.append(settings))
    bench(config=tmp_path / "site.toml", as_json=True)
    simulate(config=tmp_path / "site.toml")
    simulated_tracker()
    assert [(one.actuators, one.delay_lines) for one in seen] == [(None, None)] * 3
    assert (seen[0].calibration, seen[0].plugins, seen[0].record.directory) == (None, (), None)
    assert seen[1].plugins == ("gra4mat",)
