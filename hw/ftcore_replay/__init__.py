"""A camera that plays back recorded pixels. Loading this compiles nothing."""

from typing import TYPE_CHECKING

import ftcore
from ftcore_replay.settings import ReplaySettings

if TYPE_CHECKING:
    from ftcore_replay.camera import ReplayCamera

__all__ = ["ReplaySettings"]


def _create(settings: ReplaySettings) -> "ReplayCamera":
    from ftcore_replay.camera import ReplayCamera

    return ReplayCamera(settings)


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    return [ftcore.Factory("replay", _create, ReplaySettings, "Plays back a recording's pixels")]
