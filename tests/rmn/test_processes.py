import contextlib
import json
import os
import subprocess

import numpy as np
import pytest

from tests.helpers.processes import Process, until
from tests.helpers.ring.nodes import ROLES, Nodes
from tests.helpers.support import ROOT, command
from tests.helpers.warm.starting import search_path


def test_four_processes_in_lockstep_track_as_well_as_one():
    run = ("--duration=4", "--set=control.fit_period_s=1")
    with contextlib.ExitStack() as stack:
        patient = "--set=rmn.timeout_s=30"
        fitter = stack.enter_context(Process("rmn", "fit", patient))
        instrument = stack.enter_context(Process("attach", "--plugin=gra4mat", patient))
        fitter.says("is on the ring")
        instrument.says("waiting for a loop")
        loop = stack.enter_context(Process("serve", "--backend=rmn", *run, patient))
        bridge = stack.enter_context(Process("rmn", "bridge", "--set=sim.lockstep=true", patient))
        figures = loop.figures()
        assert fitter.figures(interrupt=True)["model_fits"] >= 2
        assert instrument.figures(interrupt=True)["joins"] == 1
        assert bridge.figures(interrupt=True)["refused_commands"] == 0
    alone = json.loads(command("simulate", "--plugin=gra4mat", *run, "--json").stdout)
    assert any(figures["sources"]["gra4mat"]["offset"])
    rms_nm = [np.linalg.norm(one["true_residual_nm"]) for one in (figures, alone)]
    assert rms_nm[0] == pytest.approx(rms_nm[1], rel=0.05)


def test_each_node_can_be_killed_and_the_ring_deleted(tmp_path):
    # Slow frames and a calm sky, since a busy machine misses many at full speed.
    with Nodes(tmp_path, scenario="quiet", frame_period_s=0.003, offset_um=[9, 0, 0, 0]) as nodes:
        for role in reversed(ROLES):
            nodes.start(role)
        nodes.await_tracking()

        until(lambda: not nodes.status()["mobility"], "an exposure")
        nodes.running["instrument"].kill()
        nodes.running["fitter"].kill()
        nodes.running["loop"].says("gra4mat is set aside: its heartbeat stopped")
        until(lambda: nodes.status()["mobility"], "the freeze to end")
        nodes.running["loop"].says("the fitter is dead; the last model stays in use")
        fits = nodes.status()["model_fits"]
        nodes.running["bridge"].kill()
        nodes.running["loop"].says("the camera is sending no frames")
        nodes.start("instrument")
        nodes.restart("bridge")
        assert nodes.status()["model_fits"] == fits
        nodes.restart("fitter")
        nodes.await_fit()

        nodes.running["loop"].kill()
        nodes.restart("loop")

        nodes.ring.unlink()
        for process in nodes.running.values():
            process.says("has been made anew")
        nodes.await_tracking()
        nodes.await_fit()
        assert [process.process.poll() for process in nodes.running.values()] == [None] * 4
    largest_um, largest_step_um = nodes.extremes_um()
    assert 1 < largest_um <= 30
    assert largest_step_um <= 4 + 1e-9


def test_the_example_starts_four_nodes_and_its_c_program_sends_a_setpoint(tmp_path):
    script = ["sh", ROOT / "examples/ring/four_nodes.sh"]
    env = os.environ | {"PATH": search_path(), "TMPDIR": str(tmp_path), "HOLD_S": "1"}
    env["FTCORE_SIM__FRAME_PERIOD_S"] = "0.01"  # The nodes spin for a part of every frame.
    result = subprocess.run(script, env=env, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "the loop has taken the setpoint" in result.stdout
    assert result.stdout.count("running") == 5
    assert "c-example has joined" in result.stderr
    assert "c-example has left" in result.stderr
