"""Tidy up when the interpreter ends in order, though nobody has left the `async with`."""

import atexit
import contextlib
import sys
from collections.abc import Callable, Iterator

from ftcore.base.forks import in_children


@contextlib.contextmanager
def at_exit(tidy: Callable[[], None]) -> Iterator[None]:
    """If this process ends meanwhile, call it, perhaps twice. A forked child never does."""
    with contextlib.ExitStack() as undo:
        undo.callback(atexit.unregister, atexit.register(tidy))
        if "multiprocessing.util" in sys.modules:
            from multiprocessing.util import Finalize

            # Its processes end without `atexit`, and it waits for its children before ours runs.
            undo.callback(Finalize(None, tidy, exitpriority=100).cancel)
        undo.enter_context(in_children(undo.close))
        yield
