"""The VLTI's delay lines, and its header for a visitor. Loading this needs no ZeroMQ."""

from typing import TYPE_CHECKING

import ftcore
from ftcore.files import VltiHeader, read_vlti_header
from ftcore_vlti.settings import VltiSettings

if TYPE_CHECKING:
    from ftcore_vlti.delay_lines import VltiDelayLines

__all__ = ["VltiHeader", "VltiSettings", "read_vlti_header"]


def _create(settings: VltiSettings) -> "VltiDelayLines":
    try:
        from ftcore_vlti.delay_lines import VltiDelayLines
    except ModuleNotFoundError as error:
        if error.name != "zmq":
            raise
        raise ftcore.InputError(
            "the VLTI's delay lines need ZeroMQ: pip install 'ftcore[vlti]'"
        ) from None
    return VltiDelayLines(settings)


@ftcore.hookimpl
def ftcore_delay_lines() -> list[ftcore.Factory]:
    return [ftcore.Factory("vlti", _create, VltiSettings, "The VLTI's delay lines, over ZeroMQ")]
