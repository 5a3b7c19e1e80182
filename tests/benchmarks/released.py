"""The step and the start of this checkout, beside those of the last release. They take turns."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.common import table
from tests.helpers.support import ROOT, python

RELEASE = "f2d4b3d"
ROUNDS = 9
LAWS = ("adaptive", "gravity", "integrator")
STEPS = f"""
import asyncio, numpy
from ftcore.testing import record, simulated_tracker

async def main(law):
    async with simulated_tracker(control={{"law": law}}) as tracker:
        await tracker.start()
        await tracker.sleep(2)
        frames = await record(tracker, 4)
        assert tracker.status.state == "tracking"
        print(numpy.median(frames.step_ns + frames.prepare_ns) / 1000)

for law in {LAWS}:
    asyncio.run(main(law))
"""
COMMANDS = {
    "`--help` (s)": ["--help"],
    "A warm `simulate` of 0.1 s (s)": ["simulate", "--duration=0.1"],
}


def one_round(root):
    paths = os.pathsep.join(str(root / folder) for folder in ("", "hw", "plugins"))
    environment = {name: one for name, one in os.environ.items() if "BYTECODE" not in name}
    options = {"cwd": root, "env": environment | {"PYTHONPATH": paths}, "check": True}
    figures = [float(line) for line in python("-c", STEPS, **options).stdout.split()]
    for arguments in COMMANDS.values():
        started = time.perf_counter()
        python("-m", "ftcore", *arguments, **options)
        figures.append(time.perf_counter() - started)
    return figures


def main(revision=RELEASE):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rounds = [[one_round(root) for root in (Path(folder), ROOT)] for _ in range(1 + ROUNDS)]
    then, now = np.array(rounds[1:]).transpose(1, 2, 0)  # The first round compiles.
    names = [*(f"Step while tracking, `{law}` (µs)" for law in LAWS), *COMMANDS]
    rows = [
        (name, f"{np.median(old):.3g}", f"{np.median(new):.3g}", f"{np.median(new / old):.2f}")
        for name, old, new in zip(names, then, now, strict=True)
    ]
    table(["Four telescopes, `ut`", "Release", "Now", "Ratio"], rows)
