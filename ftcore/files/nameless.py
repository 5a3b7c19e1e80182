"""Files with no name yet, which only Linux has."""

import contextlib
import os
from pathlib import Path


def open_nameless(folder: Path) -> int | None:
    """A killed process leaves nothing of such a file. Not every file system has them."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


def give_name(descriptor: int, path: Path) -> None:
    """Raises `FileExistsError` if the name is taken."""
    # Only when given a descriptor does Python ask the kernel to follow this link.
    os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
