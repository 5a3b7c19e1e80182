"""The four nodes in one process, each with its own card. They share only the fibre."""

import asyncio
import contextlib
import time

import numpy as np

import ftcore
from ftcore.testing import record
from ftcore_rmn.access import open_ring
from ftcore_rmn.roles.bridge import Bridge
from ftcore_rmn.roles.fitter import FitterNode
from ftcore_rmn.settings import RingSettings
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.ring.nodes import eventually, running
from tests.helpers.serving import PATIENT_RING

SETPOINT_UM = (0.8, 0.0, -0.5, 0.0)
_CONTROL = {"fit_period_s": 0.3}  # A first fit, on few frames, may be refused.
_OPENING_WRITES = 12  # More than the header, so by now a node is beating or waiting.


class Apart(contextlib.AsyncExitStack):
    def __init__(self, fibre, **sim):
        super().__init__()
        self.fibre, self.nodes = fibre, {}
        self._sim = SimSettings(**{"scenario": "quiet", "offset_um": [9, 0, 0, 0]} | sim)

    async def start(self, order):
        """A card is switched on only once the node before it has made its first writes."""
        for role in order:
            path = self.fibre.switch_on(role)
            task = asyncio.create_task(self._run(role, PATIENT_RING | {"path": path}))
            self.push_async_callback(self._end, task)
            journal = self.fibre.cards[role].journal
            await eventually(lambda j=journal, t=task: j[0] > _OPENING_WRITES or t.done())
            if role == "bridge":
                await eventually(lambda: self.nodes["bridge"].figures["frames"])
        self.last_start_s = time.monotonic()
        await eventually(lambda: self.nodes.keys() >= set(order))

    async def steer(self):
        """The instrument closes the loop and sets a setpoint. Return how far the true paths moved
        relative to the last telescope's, by its own telemetry, and the frames at the setpoint."""
        instrument = self.nodes["instrument"]
        period_s = instrument.calibration.frame_period
        await instrument.start()
        await instrument.wait_for_lock(30)
        await instrument.sleep(20 * period_s)
        before = await record(instrument, 50 * period_s)
        await instrument.set_setpoint(SETPOINT_UM)
        await instrument.sleep(20 * period_s)
        after = await record(instrument, 100 * period_s)
        moved_um = np.nanmedian(after.true_path_um, 0) - np.nanmedian(before.true_path_um, 0)
        return moved_um - moved_um[-1], after

    async def await_model(self):
        """Until the loop uses a model that the fitter made."""
        loop = self.nodes["loop"]
        await eventually(lambda: loop._session.outside_fitter)
        while not (self.nodes["fitter"].figures["model_fits"] and loop.status.model_fits):
            await loop.sleep(0.05)

    async def _run(self, role, rmn):
        if role in ("bridge", "fitter"):
            ring = await asyncio.to_thread(open_ring, RingSettings(**rmn))
            if role == "bridge":
                node = Bridge(ring, Simulator(self._sim), ftcore.Settings())
            else:
                node = FitterNode(ring)
            context = running(node)
        elif role == "loop":
            settings = ftcore.Settings(backend="rmn", rmn=rmn, control=_CONTROL)
            context = node = ftcore.FringeTracker(settings)
        else:
            context = node = ftcore.connect("rmn:", name=role, settings=ftcore.Settings(rmn=rmn))
        # An instrument fails if its loop goes first, as it may when all are ended.
        with contextlib.suppress(ftcore.LinkError):
            async with context:
                self.nodes[role] = node
                await asyncio.Future()

    @staticmethod
    async def _end(task):
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
