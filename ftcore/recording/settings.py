"""What is recorded, and where."""

from pathlib import Path

from pydantic import Field

from ftcore.base.section import Section


class RecordSettings(Section):
    """The `record` section."""

    directory: Path | None = Field(
        default=None, description="The folder to record every frame in. Unset: no recording."
    )
    at_start: bool = Field(
        default=True, description="Record from the start. Otherwise, wait for `start_recording`."
    )
    pixels: bool = Field(default=False, description="Keep each frame's raw pixels too.")
    file_s: float = Field(
        default=300.0,
        ge=1,
        le=1e5,
        description="The time that each file covers. A file also ends at 512 MiB.",
    )
