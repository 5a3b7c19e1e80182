"""Nodes as separate processes. Run it alone on the machine."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ftcore.base.scheduling import RealtimeSettings, request_scheduling
from ftcore.compiled import entry, load_acquire, store_release
from ftcore.realtime import now_ns, sleep_ns
from tests.benchmarks.common import RUN_S, SEEDS, table
from tests.helpers.processes import Process
from tests.helpers.ring import hammer
from tests.helpers.ring.nodes import ROLES, Nodes
from tests.helpers.support import command

PERIOD_NS, LATENCY_S, REPEATS = 1_100_000, 15, 3
PING, PONG = 0, 16  # on cache lines of their own


def rms_nm(figures):
    return float(np.sqrt(np.mean(np.square(figures["true_residual_nm"]))))


def four_nodes(seed, lockstep):
    with contextlib.ExitStack() as stack:
        stack.enter_context(Process("rmn", "fit")).says("is on the ring")
        stack.enter_context(Process("attach", "--plugin=gra4mat")).says("waiting for a loop")
        sim = (f"--set=sim.lockstep={lockstep}", f"--set=sim.seed={seed}")
        stack.enter_context(Process("rmn", "bridge", *sim))
        return stack.enter_context(
            Process("serve", "--backend=rmn", f"--duration={RUN_S}")
        ).figures()


def residuals():
    rows = []
    for seed in SEEDS:
        same = ("--plugin=gra4mat", f"--duration={RUN_S}", f"--seed={seed}", "--json")
        alone = rms_nm(json.loads(command("simulate", *same).stdout))
        lockstep, live = rms_nm(four_nodes(seed, True)), four_nodes(seed, False)
        missed = f"{live['missed_frames'] / live['frames']:.2%}"
        ratio = f"{lockstep:.1f} ({lockstep / alone:.3f})"
        rows.append((seed, f"{alone:.1f}", ratio, f"{rms_nm(live):.1f}", missed))
    table(["Seed", "One process (nm)", "Four, in lockstep", "Four, live", "Missed, live"], rows)


def restarts(folder):
    seconds = {role: [] for role in (*ROLES, "the ring's file")}
    with Nodes(folder) as nodes:
        for role in ROLES:
            nodes.start(role)
        for _ in range(REPEATS):
            for role in ROLES:
                nodes.await_tracking()
                time.sleep(2)
                nodes.running[role].kill()
                seconds[role].append(nodes.restart(role))
            nodes.ring.unlink()
            started = time.monotonic()
            time.sleep(0.1)  # By when every node has noticed.
            seconds["the ring's file"].append([nodes.await_tracking() - started] * 2)
    rows = [(role, *(f"{s:.1f}" for s in np.max(runs, axis=0))) for role, runs in seconds.items()]
    table(["Killed", "Tracking after its start (s)", "after it is up (s)"], rows)
    print("largest command {:.1f} µm, largest step {:.3f} µm\n".format(*nodes.extremes_um()))


@entry
def ping(words, latencies_ns):
    """Wake at each frame's time, as a camera's driver would, and wait for the echo."""
    start_ns = now_ns()
    for frame in range(1, len(latencies_ns) + 1):
        ready_ns = now_ns() + PERIOD_NS - (now_ns() - start_ns) % PERIOD_NS
        sleep_ns(max(ready_ns - now_ns(), 0))
        store_release(words, PING, frame)
        while load_acquire(words, PONG) != frame:
            pass
        latencies_ns[frame - 1] = now_ns() - ready_ns


@entry
def pong(words, frames):
    for frame in range(1, frames + 1):
        while load_acquire(words, PING) != frame:
            pass
        store_release(words, PONG, frame)
        sleep_ns(PERIOD_NS * 3 // 4)  # The kernel throttles a real-time thread that never rests.


def play(side, path):
    words, frames = np.memmap(path, np.int64, "r+").view(np.ndarray), LATENCY_S * 909
    latencies_ns = np.zeros(frames, np.int64)
    ping(words, latencies_ns[:0])
    pong(words, 0)
    request_scheduling(RealtimeSettings(priority=50, cpu=int(side == "pong")))
    if side == "pong":
        pong(words, frames)
    else:
        ping(words, latencies_ns)
        print(json.dumps((np.percentile(latencies_ns, [50, 99]) / 1000).tolist()))


def ping_pong_us(path):
    path.write_bytes(bytes(4096))
    player = [sys.executable, "-m", "tests.benchmarks.ring"]
    with subprocess.Popen([*player, "pong", path]):
        return json.loads(subprocess.check_output([*player, "ping", path]))


def latency(folder):
    rows = []
    for _ in range(REPEATS):
        floor_us = ping_pong_us(folder / "table")
        with Process("rmn", "bridge") as bridge, Process("serve", "--backend=rmn") as loop:
            loop.says("tracking")
            time.sleep(LATENCY_S)
            step_us = np.median(loop.api("telemetry?columns=step_ns&frames=4096")["step_ns"]) / 1000
            ours = bridge.figures(interrupt=True)["latency_us"]
        figures = (
            ours["p50"],
            ours["p99"],
            *floor_us,
            step_us,
            ours["p50"] - floor_us[0] - step_us,
        )
        rows.append([f"{us:.0f}" for us in figures])
    table(["Ring, p50 (µs)", "p99", "Ping-pong, p50", "p99", "Step", "Over floor and step"], rows)


def torn_reads(folder):
    block, payload = hammer.frame_block(folder / "hammered"), np.zeros(hammer.WORDS, np.uint32)
    with subprocess.Popen(
        [sys.executable, "-m", "tests.helpers.ring.hammer", folder / "hammered"]
    ) as writer:
        counts = hammer.read_until(block, payload, 5_000_000)
        writer.kill()
    print("{} reads saw {} different writes, and {} were torn\n".format(*counts))


def main():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        folder = Path(name)
        os.environ.update(FTCORE_RMN__PATH=f"{folder}/figures", FTCORE_SERVER__PORT="0")
        latency(folder)
        torn_reads(folder)
        restarts(folder)
        residuals()


if __name__ == "__main__":
    play(*sys.argv[1:])
