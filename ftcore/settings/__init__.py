"""A tracker's settings: their models, where they come from, and how they are checked."""

from ftcore.settings.settings import HookSettings, Settings

__all__ = ["HookSettings", "Settings"]
