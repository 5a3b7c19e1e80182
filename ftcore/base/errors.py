"""The errors that ftcore raises on purpose. Each message names its cause."""

import difflib
from collections.abc import Iterable


class FtcoreError(Exception):
    """Base of every error that ftcore raises on purpose."""


class InputError(FtcoreError, ValueError):
    """A setting, a file or an argument cannot be used. Nothing has moved because of it."""


class BackendError(FtcoreError):
    """The camera or the actuators failed, and the loop has stopped."""


class LinkError(BackendError):
    """The loop is in another process, and is out of reach."""


class TrackerError(FtcoreError, RuntimeError):
    """The tracker cannot do what was asked in its present state."""


class BusyError(TrackerError):
    """A command was refused for the moment, as when it would spoil another source's exposure."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Known: {', '.join(names) or 'none'}."


def words_for(error: BaseException) -> str:
    """Our own errors speak for themselves. Those of a vendor or a plugin need their class."""
    if isinstance(error, FtcoreError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
