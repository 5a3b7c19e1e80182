"""Make a file that takes its name only once it is valid, and never another's name."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[int]:
    """Yield its descriptor, which stays open unless there is an error. Raises `OSError`."""
    draft = path.with_name(f".{path.name}.part")
    nameless = _open_nameless(path.parent)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    descriptor = os.open(draft, flags, 0o666) if nameless is None else nameless
    try:
        yield descriptor
        if nameless is not None:
            # Only when given a descriptor does Python ask the kernel to follow this link.
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
        elif os.path.lexists(path):  # Whoever else wants this name needs the draft's first.
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
        else:
            draft.rename(path)
    except BaseException:
        os.close(descriptor)
        if nameless is None:
            draft.unlink(missing_ok=True)
        raise


def _open_nameless(folder: Path) -> int | None:
    """A killed process leaves nothing of such a file. Not every file system has them."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None
