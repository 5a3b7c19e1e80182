"""Registers the simulator. Loading this compiles nothing, so listing plugins stays quick."""

from typing import TYPE_CHECKING

import ftcore
from ftcore_sim.settings import SimSettings

if TYPE_CHECKING:
    from ftcore_sim.simulator import Simulator


def _create(settings: SimSettings) -> "Simulator":
    from ftcore_sim.simulator import Simulator

    return Simulator(settings)


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    return [ftcore.Factory("sim", _create, SimSettings, "Simulated sky, combiner and mirrors")]
