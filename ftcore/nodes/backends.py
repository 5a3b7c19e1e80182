"""A backend for a node that has no loop of its own."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

if TYPE_CHECKING:
    from ftcore.realtime import Backend


def create_backend(settings: Settings, plugins: Iterable[object] = ()) -> "Backend":
    """Make the backend that a tracker with these settings and plugins would. It is not open."""
    from ftcore.local.hardware import make_backend

    return make_backend(settings, Registry(plugins))
