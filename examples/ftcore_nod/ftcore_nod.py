"""Take exposures at two offsets of telescope 1 in turn, and keep those that stayed locked."""

import itertools

import ftcore


class NodSettings(ftcore.Section):
    throw_um: float = 0.5
    exposure_s: float = 1.0


class Nod:
    name = "nod"

    def __init__(self, settings: NodSettings) -> None:
        self.settings = settings
        self.kept: list[tuple[float, ftcore.Exposure]] = []

    @ftcore.hookimpl
    async def ftcore_run(self, tracker: ftcore.Tracker) -> None:
        others = [0.0] * (tracker.calibration.telescopes - 1)
        for offset_um in itertools.cycle([self.settings.throw_um, -self.settings.throw_um]):
            await tracker.wait_for_lock()
            await tracker.set_setpoint([offset_um, *others])
            async with tracker.exposure() as exposure:
                await tracker.sleep(self.settings.exposure_s)
            if exposure.locked_share > 0.95:
                self.kept.append((offset_um, exposure))


@ftcore.hookimpl
def ftcore_instruments() -> list[ftcore.Factory]:
    return [ftcore.Factory("nod", Nod, NodSettings, "Exposures at two offsets in turn")]
