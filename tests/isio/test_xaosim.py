"""Against software that we did not write: xaosim's optics, and its streams."""

import asyncio
import contextlib
import json

import numpy as np
import pytest
from xaosim.shmlib import shm

import ftcore
from ftcore.local.hardware import find_backend, make_backend
from ftcore.realtime.delay_lines.backend import WithDelayLines
from ftcore_isio.publishing import Publisher
from tests.helpers.processes import Process, until
from tests.helpers.remote_lines import Lines, Tunnel
from tests.helpers.streams.xaosim_night import Night, frames_to_lock
from tests.helpers.support import command, rms_nm


@pytest.mark.timeout(400)
def test_xaosims_bench_is_calibrated_and_tracked_from_settings_and_may_be_killed(tmp_path):
    night = Night(tmp_path)
    with contextlib.ExitStack() as until_the_end:
        with night.bench():
            night.calibrate(max_volts=1.0)
            night.write_settings({}, control={"fit_period_s": 400 * night.period_s})
            server = until_the_end.enter_context(night.serve())
            until(lambda: server.api("status")["model_fits"], "a fit")
            residuals_um = night.residuals_um(600)
            assert np.abs(residuals_um).max() > 5
            assert rms_nm(residuals_um[-500:]) < 1.5 * 1000 * night.noise_floor_um()
        until(lambda: server.api("status")["state"] != "tracking", "the loss to be told")
        with night.bench():
            assert frames_to_lock(night.residuals_um(500)) < 400
            assert server.api("status")["state"] == "tracking"


def test_what_is_published_is_listed_read_by_xaosim_and_tracked_on(tmp_path):
    sim = {"scenario": "quiet", "combiner": "image_plane", "wavelengths_um": [2.1, 2.3]}
    sim |= {"frame_period_s": 0.01}
    make_backend(ftcore.Settings(sim=sim)).calibration.save(tmp_path / "sim.fits")
    isio = {"directory": str(tmp_path), "frames": ["k1", "k2"], "mirrors": ["piezos"]}
    settings = [f"--set=sim.{name}={json.dumps(value)}" for name, value in sim.items()]
    streams = [f"--set=isio.{name}={json.dumps(value)}" for name, value in isio.items()]
    with Process("isio", "publish", *settings, *streams) as publisher:
        publisher.says("publishing in")
        listed = json.loads(command("isio", "list", tmp_path, "--json").stdout)["streams"]
        assert {name: one["shape"] for name, one in listed.items()} == {
            "k1": [32, 32],
            "k2": [32, 32],
            "piezos": [1, 4],
        }
        assert listed["k1"]["rate_hz"] > 0 == listed["piezos"]["rate_hz"]

        camera, piezos = (shm(str(tmp_path / f"{name}.im.shm")) for name in ("k1", "piezos"))
        image = camera.get_data(check=camera.get_counter())
        assert image.shape == (32, 32)
        assert np.abs(np.subtract(np.unravel_index(image.argmax(), (32, 32)), 16)).max() < 6
        piezos.set_data(np.array([[0.1, np.nan, 0, 0]]))
        with Process(
            "serve", "--backend", "isio", "--calibration", tmp_path / "sim.fits", *streams
        ) as server:
            until(lambda: all(server.api("status")["locked"]), "a lock")
            assert piezos.get_data().any()
        for stream in (camera, piezos):
            stream.close(erase_file=False)
        figures = publisher.figures(interrupt=True)
    assert figures["answered_frames"] > 0
    assert figures["refused_commands"] == 1
    assert not list(tmp_path.glob("*.shm"))


async def test_what_is_published_starts_where_the_delay_lines_are(tmp_path):
    lines = Lines(Tunnel(), start_um=[300.0, -200.0, 100.0, 0.0])
    isio = {"directory": tmp_path, "delay_lines": "lines", "zero_volts": 7}
    settings = ftcore.Settings(sim={"frame_period_s": 0.01}, isio=isio)
    backend = WithDelayLines(*find_backend(settings), lines, "remote")
    publishing = asyncio.create_task(Publisher(backend, settings).run())

    def held(name):
        until((path := tmp_path / f"{name}.im.shm").exists, "the stream")
        stream = shm(str(path))
        until(stream.get_counter, "its first values")
        values = stream.get_data().ravel().tolist()
        stream.close(erase_file=False)
        return values

    try:
        assert await asyncio.to_thread(held, "lines") == lines.start_um
        assert await asyncio.to_thread(held, "ftcore_mirrors") == [7] * 4
    finally:
        publishing.cancel()
        await asyncio.gather(publishing, return_exceptions=True)
