"""A log that nobody takes costs only its lines."""

import json
import os
import pty
import re
import signal
import subprocess
import termios

import httpx
import pytest

import ftcore
from tests.helpers.processes import PATIENCE_S, until
from tests.helpers.programs.bad_logs import (
    closed_pipe,
    fill,
    free_port,
    full_disk,
    full_pipe,
    night,
    started,
)

NODE = """
import asyncio, logging, sys, warnings
from ftcore.cli import run_node

class Node:
    figures = {"done": True}

    async def run(self):
        %s

run_node(Node, None, True)
"""
FOUR_LINES = NODE % (
    'print("a"); warnings.warn_explicit("b", UserWarning, "none", 1); '
    'logging.getLogger("uvicorn.error").error("c"); logging.getLogger("ftcore").info("d")'
)
FLOOD = NODE % (
    "[print(f'{n:<999}') for n in range(3000)]; print(file=sys.__stdout__, flush=True); input()"
)
ON_ITS_TERMINAL = """
import fcntl, termios
from ftcore.cli import main
fcntl.ioctl(2, termios.TIOCSCTTY, 0)
main()
"""


def test_a_night_with_a_pool_goes_on_through_a_full_pipe_and_ends_parked(tmp_path):
    with full_pipe() as log:
        run = night(log, tmp_path, 0.3)
    assert (run.code, run.last_volts) == (0, [0, 0, 0, 0])
    assert [run.status["sources"][name]["error"] for name in ("gra4mat", "busy")] == [None, None]
    assert run.recording["frame"][-1] >= run.status["frame"]
    assert abs(run.recording["actuator_um"]).max() > 0.1


@pytest.mark.parametrize("bad_log", [closed_pipe, full_pipe, full_disk])
def test_prints_warnings_and_log_records_that_are_lost_are_counted(bad_log):
    with bad_log() as log, started("-c", FOUR_LINES, stdout=subprocess.PIPE, stderr=log) as node:
        assert json.load(node.stdout) == {"done": True, "lost_log_lines": 4}
        assert node.wait() == 0


def test_a_summary_that_is_lost_is_told_of():
    with full_disk() as out, started("-c", FOUR_LINES, stdout=out, stderr=subprocess.PIPE) as node:
        assert node.stderr.read().endswith(
            b" d\nwarning: standard output did not take the summary\n"
        )
        assert node.wait() == 0


def test_a_reader_that_comes_back_gets_whole_lines_and_the_number_of_the_others():
    reader, writer = os.pipe()
    fill(writer)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": writer}
    with open(reader) as log, started("-c", FLOOD, **pipes) as node:
        os.close(writer)
        node.stdout.readline()
        numbers = []
        while not (told := re.search(r"(\d+) lines of the log", line := log.readline())):
            assert line
            numbers += map(int, line.split())
        assert 1000 < len(numbers) < 1100
        assert numbers == list(range(3000 - int(told[1])))
        assert json.loads(node.communicate(b"\n")[0])["lost_log_lines"] == int(told[1])


def test_the_live_view_outlasts_ctrl_s_and_then_the_loss_of_its_terminal():
    screen, terminal = pty.openpty()
    port, env = free_port(), os.environ | {"TERM": "xterm"}
    serve = ("-c", ON_ITS_TERMINAL, "serve", f"--port={port}", "--json")
    with (
        started(*serve, stdout=subprocess.PIPE, stderr=terminal, env=env) as process,
        httpx.Client(trust_env=False, verify=False, timeout=PATIENCE_S) as client,
    ):

        def frame():
            return client.get(f"http://127.0.0.1:{port}/api/status").json()["frame"]

        def goes_on():
            later = frame() + 500
            until(lambda: frame() > later, "half a second of frames")
            return later

        shown = b""
        while b"Ctrl-C parks" not in shown:
            shown += os.read(screen, 4096)
        termios.tcflow(terminal, termios.TCOOFF)
        goes_on()
        os.close(terminal)
        os.close(screen)  # The kernel sends SIGHUP.
        last = goes_on()
        process.terminate()
        figures = json.load(process.stdout)
        assert process.wait() == 0
    assert figures["frames"] >= last
    assert figures["lost_log_lines"] > 0


def test_a_sighup_that_is_sent_on_purpose_still_ends_a_node():
    waits = NODE % "print(file=sys.__stdout__, flush=True); await asyncio.sleep(600)"
    # Under nohup, the node would inherit a deaf ear.
    waits = f"import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)\n{waits}"
    with started("-c", waits, stdout=subprocess.PIPE) as node:
        node.stdout.readline()
        node.send_signal(signal.SIGHUP)
        assert (json.load(node.stdout), node.wait()) == ({"done": True}, 0)


def test_a_calibration_is_saved_though_its_log_and_summary_go_nowhere(tmp_path):
    sim = ("--frames=300", "--set=sim.lockstep=true", "--set=sim.telescopes=2", "--step=dark")
    calibrate = ("-m", "ftcore", "calibrate", tmp_path / "c.fits", *sim)
    with closed_pipe() as log, started(*calibrate, stdout=log, stderr=log) as process:
        assert process.wait() == 0
    assert ftcore.Calibration.load(tmp_path / "c.fits").telescopes == 2
