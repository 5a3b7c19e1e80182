"""Where the ring is."""

import mmap
import os
import tempfile
from pathlib import Path

from pydantic import Field

from ftcore import Section


class RingSettings(Section):
    """The `rmn` section. Every node of one ring needs the same `path` and `offset_bytes`."""

    path: Path | None = Field(
        default=None,
        description="The ring's file, or a card's device. Unset: a file of this user's in shared "
        "memory.",
    )
    offset_bytes: int = Field(
        default=0,
        ge=0,
        multiple_of=mmap.PAGESIZE,
        description="Where the ring starts in the file or the card.",
    )
    size_mib: int = Field(
        default=24, ge=1, le=2048, description="The size of a new ring. It needs at least 16."
    )
    timeout_s: float = Field(
        default=1.0, ge=0.2, le=60, description="A node with no heartbeat for this long is dead."
    )
    wait_s: float = Field(
        default=3600.0, ge=0, description="How long a node waits for another node that it needs."
    )

    @property
    def location(self) -> Path:
        if self.path is not None:
            return self.path.expanduser()
        folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
        return Path(folder) / f"ftcore-{os.getuid()}.rmn"
