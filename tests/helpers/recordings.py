"""Recordings for tests and benchmarks, and checks of them that use only astropy and fitsverify."""

import asyncio
import contextlib
import io
import json
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore.cli.app import app
from ftcore.control.setup import Setup
from ftcore.testing import simulated_tracker

needs_fitsverify = pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs fitsverify")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text.append(text)


def recorded(folder, seconds, law="integrator", *, record=None, events_to=None, plugins=(), **sim):
    """Record a simulated run, and return the frames that a host saw streamed."""

    async def run():
        settings = {"control": {"law": law}, "record": {"directory": folder} | (record or {})}
        async with simulated_tracker(*plugins, sim=sim, **settings) as tracker:
            blocks, events = tracker.telemetry(1_000_000), tracker.events(10_000)
            await tracker.start()
            await tracker.sleep(seconds)
        if events_to is not None:
            events_to.extend(events.drain())
        return ftcore.Telemetry.join(blocks.drain())

    return asyncio.run(run())


def line(frequency_hz, rms_nm, *telescopes, damping=0.01):
    given = {"frequency_hz": frequency_hz, "rms_nm": rms_nm, "damping": damping}
    return given | {"telescopes": telescopes}


def invoke(*arguments):
    """Run a command in this process, which spares its start-up. Return its exit code and JSON."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        code = app([*map(str, arguments), "--json"], standalone_mode=False)
    return code or 0, json.loads(output.getvalue(), parse_constant=pytest.fail)


def complaints(paths):
    """fitsverify's line for each file in which it finds an error or a warning."""
    result = subprocess.run(["fitsverify", "-q", *map(str, paths)], capture_output=True, text=True)
    lines = result.stdout.splitlines()
    assert len(lines) == len(paths), result.stderr
    return [line for line in lines if not line.startswith("verification OK")]


def column(paths, table, name):
    return np.concatenate([fits.getdata(path, table, memmap=False)[name] for path in paths])


def accounted_frames(paths):
    """The number of every frame that has a row or is in a gap, as often as it is."""
    gaps = zip(column(paths, "GAPS", "first_frame"), column(paths, "GAPS", "frames"), strict=True)
    absent = [first + np.arange(count) for first, count in gaps]
    return np.sort(np.concatenate([column(paths, "FRAMES", "frame"), *absent]))


def baselines(paths):
    count = paths.shape[1]
    return np.transpose(
        [paths[:, j] - paths[:, k] for j in range(count) for k in range(j + 1, count)]
    )


def community_open_loop_um(path):
    """The pseudo-open loop as analysis scripts compute it, and the rows that they keep."""
    table = fits.getdata(path, "OPDC", memmap=False)
    innovation = np.angle(np.exp(1j * (table["OPD"] - table["KALMAN_OPD"])))
    mirrors = table["KALMAN_PIEZO"] - 2 * np.pi * table["VLTI_DL_OFFSET"] / 2.2e-6
    radians = table["KALMAN_OPD"] + innovation + baselines(mirrors)
    return radians * 2.2 / (2 * np.pi), table["STATE"] == 3


def setup_of(calibration):
    return Setup(calibration, ftcore.ControlSettings())
