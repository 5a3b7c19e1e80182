"""A short steered night, recorded once for the tests of recordings, reports and replay."""

import asyncio
import functools
from pathlib import Path
from typing import NamedTuple

import ftcore
from ftcore.testing import simulated_tracker

MARKUP = """<b>β Pic's "x"</b> $\\x$"""
STARS = [
    ("Sirius", 3, "fast"),
    (MARKUP, 5, "normal"),
    ("HD 1", 7, "normal"),
    ("0537-441", 9, "slow"),
    ("HD 2", 10, "slow"),
    ("HD 1", 11, "slowest"),
]


class Night(NamedTuple):
    folder: Path
    seen: ftcore.Telemetry
    exposures: list[ftcore.Exposure]


async def steer(tracker, seconds):
    """Six stars and an empty sky. The first exposure runs through a change of mode."""
    sim, exposures = tracker.backend, []
    for number, (name, magnitude, mode) in enumerate(STARS, start=1):
        sim.set_star(magnitude, offset_um=[0, 0, 0, -2000 * (number >= 5)])
        await tracker.set_target(name)
        if number == 1:
            async with tracker.exposure() as exposure:
                await tracker.sleep(0.1)
                await tracker.set_mode(mode)
                await tracker.sleep(0.1)
            exposures.append(exposure)
        await tracker.set_mode(mode)
        if number == 4:
            sim.set_star(flux_e_per_s=0, background_e_per_s=2e5)
            await tracker.take_background(0.3)
            sim.set_star(magnitude)
        if number == 5:
            await tracker.move_delay_lines([0, 0, 0, 2000])
        await tracker.wait_for_lock(60)
        if number == 2:
            await tracker.set_telescopes([1, 3, 4])
        async with tracker.exposure() as exposure:
            await tracker.sleep(seconds)
        exposures.append(exposure)
        if number == 2:
            await tracker.set_telescopes(None)
            await tracker.wait_for_lock(60)
        if number == 3:
            await tracker.configure({"law": "gravity"})
        await tracker.sleep(seconds)
    sim.set_star(flux_e_per_s=0)
    await tracker.sleep(0.3)
    await tracker.set_target("cloud")
    await tracker.sleep(0.5)
    return exposures


def record_night(folder, seconds=0.4, scenario="quiet"):
    async def run():
        settings = {
            "control": {"law": "integrator"},
            "record": {"directory": folder, "pixels": True},
        }
        async with simulated_tracker(sim={"scenario": scenario}, **settings) as tracker:
            blocks = tracker.telemetry(1_000_000)
            await tracker.start()
            exposures = await steer(tracker, seconds)
        return Night(folder, ftcore.Telemetry.join(blocks.drain()), exposures)

    return asyncio.run(run())


@functools.cache
def shared_night(base):
    return record_night(base / "steered" / "night")
