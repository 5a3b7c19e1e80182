"""The blocking classes offer what the async ones do. `WAYS` runs the same tests on both."""

import inspect
import pydoc

import pytest

import ftcore
from ftcore import blocking
from ftcore.runtime.streams import TelemetryStream
from ftcore.runtime.timeline import Timeline

URL = "http://127.0.0.1:8900"  # Nothing connects to it.
STREAM = TelemetryStream(Timeline(), 1, print, drives_time=True)
PAIRS = {
    "embedded": (ftcore.FringeTracker(), blocking.FringeTracker(), {"open", "close"}),
    "remote": (ftcore.connect(URL), blocking.connect(URL), {"open", "close"}),
    "stream": (STREAM, blocking.Stream(STREAM, None), set()),
}


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


def parameters(function):
    return list(inspect.signature(function).parameters.values())


@pytest.mark.parametrize("kind", PAIRS)
def test_every_member_has_its_twin(kind):
    """A new command needs its line in ftcore/blocking/tracker.py."""
    theirs, ours, more = PAIRS[kind]
    assert public(ours) == public(theirs) | more
    for name in public(theirs):
        original, twin = (getattr(type(one), name, None) for one in (theirs, ours))
        if inspect.isfunction(original):
            assert (twin.__name__, twin.__doc__) == (name, original.__doc__)
            assert parameters(twin) == parameters(original)
            assert not inspect.iscoroutinefunction(twin)


@pytest.mark.parametrize("name", ["FringeTracker", "connect"])
def test_they_are_made_with_the_same_arguments(name):
    assert parameters(getattr(blocking, name)) == parameters(getattr(ftcore, name))


def test_help_shows_each_command_with_nothing_async():
    text = pydoc.render_doc(blocking.FringeTracker, renderer=pydoc.plaintext)
    assert "Drop the lock, and look again." in text
    assert "AbstractContextManager[ftcore.runtime.exposure.Exposure]" in text
    assert "async" not in text.lower()
