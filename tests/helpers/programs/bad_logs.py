"""Places for a log that do not take it, and a night of `serve` that writes to one."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import httpx

import ftcore
from tests.helpers.processes import PATIENCE_S, until
from tests.helpers.support import ROOT


@contextlib.contextmanager
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as log:
        yield log


@contextlib.contextmanager
def full_pipe():
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb") as log:
        fill(writer)
        yield log


def full_disk():
    return open("/dev/full", "wb")


def fill(writer):
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 512)
    os.set_blocking(writer, True)


@contextlib.contextmanager
def started(*arguments, **options):
    """A Python in a process group of its own, all of which is killed afterwards."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as facts:
            return facts.read().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def night(log, folder, seconds):
    """Track with a recording, gra4mat and `busy_plugin`, ask the API meanwhile, then SIGTERM."""
    (info := folder / "busy-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: busy\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ftcore]\nbusy = tests.helpers.programs.busy_plugin\n")
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": path, "BUSY_FOLDER": str(folder)}
    port, worker = free_port(), folder / "worker"
    flags = f"--backend=watched --set=watched.scenario=quiet --port={port} --plugin=gra4mat"
    serve = ("-m", "ftcore", "serve", *flags.split(), "--plugin=busy", f"--record={folder}/night")
    with (
        started(*serve, env=env, stdout=log, stderr=log) as process,
        httpx.Client(trust_env=False, verify=False, timeout=PATIENCE_S) as client,
    ):
        until(lambda: worker.exists() or process.poll() is not None, "the second pool")
        answers_s, end_s = [], time.monotonic() + seconds
        while (asked_s := time.monotonic()) < end_s or not answers_s:
            status = client.get(f"http://127.0.0.1:{port}/api/status").json()
            answers_s.append(time.monotonic() - asked_s)
            time.sleep(0.1)
        signalled_s = time.monotonic()
        process.terminate()
        code = process.wait(PATIENCE_S)
        exit_s = time.monotonic() - signalled_s
        until(lambda: not is_running(int(worker.read_text())), "the pool's worker to end")
    return SimpleNamespace(
        status=status,
        slowest_answer_s=max(answers_s),
        code=code,
        exit_s=exit_s,
        last_volts=json.loads((folder / "volts").read_text()),
        recording=ftcore.read_telemetry(folder / "night"),
    )
