"""A short night on the simulator, steered without a restart.

    python examples/night.py FOLDER          # on simulated time
    python examples/night.py FOLDER --live   # on the wall clock, with the dashboard

The GRA4MAT-style instrument exposes throughout, and a remote client watches every frame.
Afterwards, `ftcore report FOLDER` has a section for each star.
"""

import asyncio
import contextlib
import socket
import sys

import numpy as np
import uvicorn

import ftcore
from ftcore.server import create_app

MAGNITUDES = (3, 5, 7, 9, 10, 11)
SKY = {"scenario": "at", "background_e_per_s": 5e3}


class Flimsy:
    """An instrument whose driver fails when it is told to."""

    name = "flimsy"
    broken = False

    @ftcore.hookimpl
    async def ftcore_setpoint(self, status):
        if self.broken:
            raise OSError("the driver has gone")
        return [0.1, 0, 0, 0]


async def between_exposures(tracker, command):
    """Try until no other source's exposure stands in the way."""
    while True:
        try:
            return await command()
        except ftcore.BusyError:
            await tracker.sleep(0.05)


async def point_at(tracker, magnitude, **star):
    """The last star has gone, so the exposure that is open on it is lost anyway."""
    tracker.backend.set_star(flux_e_per_s=0)
    await tracker.take_background(1.0, force=True)
    tracker.backend.set_star(magnitude=magnitude, **star)
    await tracker.set_target(f"K = {magnitude}", force=True)
    await tracker.sleep(2)
    await tracker.set_mode(tracker.status.best_mode or "slowest", force=True)


async def observe(tracker):
    await tracker.wait_for_lock(timeout=60)
    await tracker.sleep(2)
    async with tracker.exposure() as exposure:
        await tracker.sleep(2)
    print(
        f"{exposure.target}, mode {exposure.mode}, {tracker.control.law}, "
        f"telescopes {exposure.telescopes}: {exposure.locked_share:.1%} locked, "
        f"{np.nanmean(exposure.residual_nm):.0f} nm"
    )


async def lose_a_telescope(tracker):
    tracker.backend.shutters[1].set(False)
    await tracker.sleep(2)
    await tracker.set_telescopes([1, 3, 4])
    await observe(tracker)
    tracker.backend.shutters[1].set(True)
    await tracker.set_telescopes(None)


async def night(tracker, flimsy):
    await tracker.start()
    for magnitude in MAGNITUDES:
        # From the third star on, the model of telescope 4's delay is 2 mm out.
        await point_at(tracker, magnitude, offset_um=[0, 0, 0, 2000 * (magnitude >= 7)])
        if magnitude == 3:
            await between_exposures(tracker, lambda: tracker.configure({"law": "gravity"}))
            await observe(tracker)
            await between_exposures(tracker, lambda: tracker.configure({"law": "adaptive"}))
        elif magnitude == 5:
            await tracker.wait_for_lock(timeout=60)
            await lose_a_telescope(tracker)
        elif magnitude == 7:
            await tracker.move_delay_lines([0, 0, 0, -2000], force=True)
        elif magnitude == 9:
            flimsy.broken = True
            await tracker.sleep(0.5)
            flimsy.broken = False
            await between_exposures(tracker, lambda: tracker.restart_plugin("flimsy"))
        await observe(tracker)
    await tracker.stop()


@contextlib.asynccontextmanager
async def served(tracker):
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server = uvicorn.Server(uvicorn.Config(create_app(tracker), log_level="warning"))
    serving = asyncio.create_task(server.serve([listener]))
    try:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        server.should_exit = True
        await serving


async def main(folder, live):
    settings = ftcore.Settings(sim=SKY | {"lockstep": not live}, record={"directory": folder})
    flimsy = Flimsy()
    async with (
        ftcore.FringeTracker(settings, ["gra4mat", flimsy]) as tracker,
        served(tracker) as url,
        ftcore.connect(url, name="watcher") as watcher,
    ):
        print("dashboard at", url)
        blocks = watcher.telemetry(max_frames=500_000)
        await night(tracker, flimsy)
        await watcher.sleep(0.1)
        seen = ftcore.Telemetry.join(blocks.drain())
        print(
            f"the watcher saw {seen.frames} frames in {seen.time_s[-1]:.0f} s, and lost {seen.lost}"
        )


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], "--live" in sys.argv))
