"""A thermal-infrared instrument in the style of GRA4MAT. It claims no compatibility with it."""

import ftcore
from ftcore_gra4mat.instrument import Gra4mat
from ftcore_gra4mat.settings import Gra4matSettings

__all__ = ["Gra4mat", "Gra4matSettings"]


@ftcore.hookimpl
def ftcore_instruments() -> list[ftcore.Factory]:
    description = "L, M or N band exposures, with chopping and dispersion correction"
    return [ftcore.Factory("gra4mat", Gra4mat, Gra4matSettings, description)]
