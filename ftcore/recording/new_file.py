"""Make a file that takes its name only once it is valid, and never another's name."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ftcore.files.nameless import give_name, open_nameless
from ftcore.files.saving import publish


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[int]:
    """Yield its descriptor, which stays open unless there is an error. Raises `OSError`."""
    draft = path.with_name(f".{path.name}.part")
    nameless = open_nameless(path.parent)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    descriptor = os.open(draft, flags, 0o666) if nameless is None else nameless
    try:
        yield descriptor
        if nameless is None:
            publish(draft, path, overwrite=False)
        else:
            give_name(descriptor, path)
    except BaseException:
        os.close(descriptor)
        raise
    finally:
        if nameless is None:
            with contextlib.suppress(OSError):
                draft.unlink()
