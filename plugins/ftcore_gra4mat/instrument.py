"""The hooks, the exposure sequence and the chopping."""

import asyncio
import itertools
import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ftcore import Dispersion, Exposure, InputError, Status, Tracker, Waveform, hookimpl
from ftcore_gra4mat.dispersion import DispersionCorrector
from ftcore_gra4mat.header_air import HeaderAir
from ftcore_gra4mat.settings import Gra4matSettings

_KEPT_EXPOSURES = 1000


class Gra4mat:
    """Subclass it, and override `expose` and `air_path_m`, to drive real hardware."""

    name = "gra4mat"

    def __init__(self, settings: Gra4matSettings | None = None) -> None:
        self.settings = settings or Gra4matSettings()
        self.exposures: deque[Exposure] = deque(maxlen=_KEPT_EXPOSURES)
        """The reports of the latest exposures."""
        self._corrector: DispersionCorrector | None = None
        self._telescopes = 0
        path, arms = self.settings.air_header, self.settings.air_header_arms
        self._header_air = HeaderAir(path, arms) if path else None

    async def expose(self, tracker: Tracker) -> None:
        """Integrate the science detector once. Mobility is frozen meanwhile."""
        await tracker.sleep(self.settings.exposure_s)

    def air_path_m(self, time_s: float) -> NDArray[np.float64]:
        """Metres of air in each telescope's arm, the fixed path included."""
        if self._header_air is not None:
            return self._header_air.path_m(time_s)
        return self._per_telescope("air_path_m") + time_s * self._per_telescope("air_path_m_per_s")

    @hookimpl
    async def ftcore_dispersion(self, status: Status) -> Dispersion | None:
        if self._corrector is None:
            return None
        if self._header_air is not None and status.mobility:  # A new one may bring a step.
            self._header_air.refresh(status.time_s)
        path_m = self.air_path_m(status.time_s)
        if type(path_m) is not np.ndarray:  # The setting of that name converts any unit.
            path_m = np.array(Gra4matSettings.model_validate({"air_path_m": path_m}).air_path_m)
        return self._corrector.update(status, path_m)

    @hookimpl
    async def ftcore_run(self, tracker: Tracker) -> None:
        self._telescopes = tracker.calibration.telescopes
        if self._header_air is not None:
            self._header_air.refresh(tracker.status.time_s)
            if (arms := len(self._header_air.path_m(0))) != self._telescopes:
                raise InputError(
                    f"gra4mat.air_header gives {arms} arms for {self._telescopes} telescopes. "
                    "Name each one's arm in gra4mat.air_header_arms."
                )
        self._corrector = DispersionCorrector(self.settings, tracker.calibration)
        await tracker.set_setpoint(self._setpoint())
        async with asyncio.TaskGroup() as tasks:
            if self.settings.chop_hz:
                tasks.create_task(self._chop(tracker))
            await self._take_exposures(tracker)

    def _setpoint(self) -> NDArray[np.float64] | Waveform:
        offsets_um, rows = self._per_telescope("offsets_um"), self.settings.modulation_um
        if any(len(row) != self._telescopes for row in rows):
            raise InputError(f"gra4mat.modulation_um needs {self._telescopes} values in each row")
        return Waveform(offsets_um + rows, self.settings.modulation_frames) if rows else offsets_um

    async def _take_exposures(self, tracker: Tracker) -> None:
        for _ in itertools.islice(itertools.count(), self.settings.exposures):
            await tracker.wait_for_lock()
            async with tracker.exposure() as exposure:
                await self.expose(tracker)
            self.exposures.append(exposure)
            await tracker.sleep(self.settings.readout_s)

    async def _chop(self, tracker: Tracker) -> None:
        """Hold while the star is away. Cycles are counted on the tracker's clock, from zero."""
        period_s, guard_s = 1 / self.settings.chop_hz, self.settings.chop_guard_s
        while True:
            cycle = math.floor(tracker.status.time_s / period_s)
            await _sleep_until(tracker, (cycle + 0.5) * period_s - guard_s)
            async with tracker.hold():
                await _sleep_until(tracker, (cycle + 1) * period_s + guard_s)

    def _per_telescope(self, name: str) -> NDArray[np.float64]:
        values = getattr(self.settings, name)
        if values and len(values) != self._telescopes:
            raise InputError(f"gra4mat.{name} needs {self._telescopes} values, not {len(values)}")
        return np.array(values or [0.0] * self._telescopes)


async def _sleep_until(tracker: Tracker, time_s: float) -> None:
    await tracker.sleep(max(time_s - tracker.status.time_s, 0))
