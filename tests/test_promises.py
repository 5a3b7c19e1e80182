"""What has been released keeps working. The files in released/ are never made again."""

import gzip
import shutil
import tomllib
from pathlib import Path

import numpy as np

import ftcore
from ftcore.cli import load_settings
from ftcore.runtime.plugins.registry import Registry
from ftcore.sweep.grid import Grid
from ftcore.sweep.results import Results
from ftcore_rmn import layout
from ftcore_rmn.access import Reader
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings
from ftcore_rmn.slots import read_reply, read_request
from tests.helpers.support import ROOT, python

RELEASED = ROOT / "tests/released"


def test_the_public_names_hooks_flags_and_routes_are_as_pinned():
    """To add to them, see docs/architecture.md. Remove none."""
    result = python("-m", "tests.helpers.scripts.surface", cwd=ROOT)
    assert result.stdout.splitlines() == (RELEASED / "surface.txt").read_text().splitlines()


def test_settings_of_version_1_open_whole(monkeypatch):
    monkeypatch.delenv("FTCORE_SERVER__PORT")
    monkeypatch.delenv("FTCORE_RMN__PATH")
    written = tomllib.loads((RELEASED / "settings_1.toml").read_text())
    in_force = Registry().in_force(ftcore.Settings.load(RELEASED / "settings_1.toml"))
    for name, value in written.items():
        if isinstance(value, dict):
            assert {key: in_force[name][key] for key in value} == value
        else:
            assert in_force[name] == value


def test_a_calibration_of_version_1_opens_whole():
    calibration = ftcore.Calibration.load(RELEASED / "calibration_1.fits.gz")
    abcd = [[1, 1, 2, 0], [1, 1, 0, -2], [1, 1, -2, 0], [1, 1, 0, 2]]
    expected = {
        "wavelengths": [2.2],
        "v2pm": [abcd],
        "actuator_response": [[1, 5], [2, 4]],
        "frame_period": 0.002,
        "read_noise": 0.6,
        "excess_noise": 1.5,
        "stroke": 12,
        "bandwidths": [0.1],
        "polarisation": [0] * 4,
        "dark_adu": [[10, 11, 12, 13]],
        "adu_per_electron": 3,
        "saturation_adu": 4095,
        "bad_pixels": [[False, True, False, False]],
    }
    assert {name: np.asarray(getattr(calibration, name)).tolist() for name in expected} == expected


def test_a_sweep_of_version_1_has_nothing_left_to_do(tmp_path):
    """What `ftcore sweep --vary sim.snr=5,40 --plugin gra4mat --duration 1` wrote."""
    path = Path(shutil.copy(RELEASED / "sweep_1.csv", tmp_path))

    def settings_at(point):
        return load_settings(None, point, plugins=["gra4mat"], sim={"lockstep": True})

    results = Results(path, Grid(["sim.snr=5,40"], 1, 1, settings_at), overwrite=False)
    assert (len(results.rows), results.to_do()) == (2, [])


def test_a_ring_of_version_1_is_read(tmp_path):
    """The start of a ring, after examples/ring/setpoint.c had its reply."""
    start = gzip.decompress((RELEASED / "ring_1.gz").read_bytes())
    (tmp_path / "ring").write_bytes(start.ljust(2**24, b"\0"))
    ring, slot = Ring(RingSettings(path=tmp_path / "ring", size_mib=16)), layout.INSTRUMENTS[-1]
    requests = Reader(ring, slot.request)
    assert read_request(requests.read(), 4).setpoint == (0.5, 0, -0.25, 0)
    reply = read_reply(Reader(ring, slot.reply).read(), requests.owner)
    assert (reply.ticket, reply.refusal) == (1, None)
