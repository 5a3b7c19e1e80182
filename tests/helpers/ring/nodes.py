"""The four nodes as processes, with every command that reaches the mirrors written down."""

import asyncio
import contextlib
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import ftcore
from ftcore_rmn.mapping import Ring
from ftcore_rmn.roles.bridge import Bridge
from ftcore_rmn.settings import RingSettings
from tests.helpers.faulty_backend import Faulty
from tests.helpers.processes import Process, until
from tests.helpers.ring.witness import write_down

ROLES = {
    "bridge": ("rmn", "bridge", "--backend=witness"),
    "loop": ("serve", "--backend=rmn", "--port=0", "--set=control.fit_period_s=1"),
    "fitter": ("rmn", "fit"),
    "instrument": ("attach", "--plugin=gra4mat"),
}
UP = {
    "bridge": "is on the ring",
    "loop": "adaptive law",
    "fitter": "is on the ring",
    "instrument": "is attached",
}


class Nodes(contextlib.ExitStack):
    def __init__(self, folder, **sim):
        super().__init__()
        self.folder, self.ring = folder, folder / "ring"
        info = folder / "witness-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: witness\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[ftcore]\nwitness = tests.helpers.ring.witness\n")
        path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
        ours = {"PYTHONPATH": path, "LEDGERS": folder, "FTCORE_RMN__PATH": self.ring}
        ours |= {f"FTCORE_WITNESS__{name}": value for name, value in sim.items()}
        self._env = os.environ | {name: str(value) for name, value in ours.items()}
        self.running = {}

    def start(self, role):
        self.running[role] = self.enter_context(Process(*ROLES[role], env=self._env))

    def status(self):
        return self.running["loop"].api("status")

    def await_tracking(self):
        """Until new frames are tracked with the instrument there. Returns when that was."""
        first = self.status()["frame"]

        def tracks():
            rows = self.running["loop"].api("telemetry?columns=frame,state,silent&frames=50")
            source = self.status()["sources"].get("gra4mat", {"error": "absent"})
            fresh = rows["frame"][0] > first and not any(rows["silent"])
            return fresh and set(rows["state"]) == {2} and source["error"] is None

        until(tracks, "tracking")
        return time.monotonic()

    def await_fit(self):
        fits = self.status()["model_fits"]
        until(lambda: self.status()["model_fits"] > fits, "a fit")

    def restart(self, role):
        """Return the seconds to tracking, from the new process's start and from its being up."""
        started = time.monotonic()
        self.start(role)
        self.running[role].says(UP[role])
        up, tracking = time.monotonic(), self.await_tracking()
        return tracking - started, tracking - up

    def extremes_um(self):
        """The largest command and the largest step that any bridge has written."""
        um_per_volt = Faulty().calibration.actuator_response.sum(axis=1)  # at any frame rate
        runs = [np.fromfile(path) for path in self.folder.glob("*.volts")]
        runs = [run[1:][: 4 * int(run[0])].reshape(-1, 4) * um_per_volt for run in runs]
        steps = [np.diff(run, axis=0, prepend=0) for run in runs]
        return np.abs(np.vstack(runs)).max(), np.abs(np.vstack(steps)).max()


@contextlib.asynccontextmanager
async def bridged(backend, **ring):
    """A bridge in this process. Yields it and its task."""
    bridge = Bridge(
        Ring(ftcore.Settings(rmn=ring).section("rmn", RingSettings)), backend, ftcore.Settings()
    )
    task = asyncio.create_task(bridge.run())
    try:
        yield bridge, task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


@contextlib.asynccontextmanager
async def running(node):
    task = asyncio.create_task(node.run())
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def eventually(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def compile_ring():
    from ftcore_rmn import access
    from ftcore_rmn.roles import ports

    assert write_down.address
    assert ports.read_frame.address != ports.write_command.address
    with tempfile.TemporaryDirectory() as folder:
        ring = access.open_ring(RingSettings(path=Path(folder) / "ring"))
        Bridge(ring, Faulty(), ftcore.Settings())
