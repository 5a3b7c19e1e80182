"""An instrument's own asyncio program, with the tracker embedded in it."""

import asyncio

import ftcore


async def print_events(tracker: ftcore.Tracker) -> None:
    async for event in tracker.events():
        print(f"frame {event.frame}: {event.message}")


async def main() -> None:
    async with ftcore.FringeTracker(ftcore.Settings(sim={"scenario": "at"})) as tracker:
        listener = asyncio.create_task(print_events(tracker))
        await tracker.start()
        await tracker.wait_for_lock(timeout=30)
        for offset_um in (0.0, 0.5, 1.0):
            await tracker.set_setpoint([offset_um, 0, 0, 0])
            async with tracker.exposure() as exposure:
                await tracker.sleep(1.0)  # Your detector integrates here.
            print(
                f"offset {offset_um} µm: {exposure.locked_share:.0%} locked, "
                f"contrast at 3.5 µm at least {exposure.contrast(3.5).min():.3f}"
            )
    await listener  # Its stream ends with the tracker.


if __name__ == "__main__":
    asyncio.run(main())
