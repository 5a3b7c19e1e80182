"""What a report costs, how well it finds lines, and how true the pseudo-open loop is."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ftcore_sim import SimSettings
from tests.benchmarks.common import SEEDS, SETTLED_S, table
from tests.helpers.recordings import baselines, community_open_loop_um, invoke, recorded
from tests.helpers.support import between, command, rms_nm, simulate

REPEATS = 3
INJECTED = SimSettings(scenario="ut").vibration
# A child's own rusage starts from its parent's peak, so it reads the kernel's mark itself.
WITH_PEAK = """
import sys
from ftcore.cli import main
try:
    main()
finally:
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


def timed_report(folder):
    arguments = ["report", folder, "-o", f"{folder}.html", "--overwrite", "--json"]
    start = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-c", WITH_PEAK, *arguments], capture_output=True, check=True, text=True
    )
    assert json.loads(result.stdout)["vibration_lines"]
    return time.perf_counter() - start, int(result.stderr.split()[-1]) * 1024 / 1e6


def cost(work):
    lengths_s = (100, 1000)
    for seconds in lengths_s:
        given = ("--plugin=gra4mat", "--seed=1", f"--duration={seconds}")
        command("simulate", *given, "--record", work / f"{seconds}", check=True, timeout=None)
    results = [[timed_report(work / f"{s}") for s in lengths_s] for _ in range(REPEATS)]
    times_s, peaks_mb = np.median(results, axis=0)[:, 0], np.max(results, axis=0)[:, 1]
    table(
        ["Recording (s)", "Report (s)", "Against the first", "Peak memory (MB)"],
        [
            [seconds, f"{time_s:.1f}", f"{time_s / times_s[0]:.2f}", f"{peak_mb:.0f}"]
            for seconds, time_s, peak_mb in zip(lengths_s, times_s, peaks_mb, strict=True)
        ],
    )


def lines(work):
    """Each of the ten lines listed for each telescope, against the nearest that `ut` injects."""
    rows = []
    for seconds in (20, 100):
        errors_hz, ratios = [], []
        for seed in SEEDS:
            recorded(folder := work / f"lines{seconds}_{seed}", seconds, "adaptive", seed=seed)
            for found in invoke("report", folder, "-o", f"{folder}.html")[1]["vibration_lines"]:
                truth = min(
                    INJECTED, key=lambda line: abs(line.frequency_hz - found["frequency_hz"])
                )
                errors_hz.append(abs(truth.frequency_hz - found["frequency_hz"]))
                ratios.append(found["rms_nm"] / truth.rms_nm)
        spread = f"{np.median(errors_hz):.2f}, {max(errors_hz):.2f}"
        within = np.sum(np.less_equal(errors_hz, 0.5))
        rows.append([seconds, len(errors_hz), within, spread, f"{np.median(ratios):.2f}"])
    header = ["Recording (s)", "Lines listed", "Within 0.5 Hz", "Error (Hz), median and most"]
    table([*header, "rms to injected, median"], rows)


def open_loop(work):
    rows = []
    for scenario in ("ut", "at"):
        seen = recorded(folder := work / scenario, 32, "adaptive", scenario=scenario, seed=1)
        invoke("export", folder, "-o", f"{folder}.fits")
        open_loop_um, kept = community_open_loop_um(f"{folder}.fits")
        truth_um = -baselines(seen.true_disturbance_um)  # GRAVITY's phase is opposite to ours.
        kept &= seen.usable.all(axis=1)
        noise_um = (seen.residual_um - seen.true_residual_um)[kept]
        again = simulate(30, disturbance=folder, scenario=scenario, seed=2)
        residuals = (between(one, SETTLED_S).true_residual_um for one in (seen, again))
        paths = (truth_um - truth_um.mean(axis=0), (open_loop_um - truth_um)[kept], noise_um)
        rows.append([scenario, *(f"{rms_nm(one):.1f}" for one in (*paths, *residuals))])
    header = ["Scenario", "Disturbance (nm)", "Formula's error", "Sensor's noise"]
    table([*header, "True residual", "with the recording as the disturbance"], rows)


def main():
    for section in (cost, lines, open_loop):
        with tempfile.TemporaryDirectory() as work:
            section(Path(work))
