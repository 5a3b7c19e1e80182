"""The tracker's whole interface with no `await`, for scripts and notebooks."""

from ftcore.blocking.stream import Stream
from ftcore.blocking.tracker import FringeTracker, RemoteTracker, Tracker, connect

__all__ = ["FringeTracker", "RemoteTracker", "Stream", "Tracker", "connect"]
