"""The HTTP and WebSocket API, and the dashboard, as an ASGI app that a host can mount."""

from ftcore.server.app import create_app

__all__ = ["create_app"]
