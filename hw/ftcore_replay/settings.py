"""What the replay camera plays."""

from pathlib import Path

from pydantic import Field

from ftcore import Section


class ReplaySettings(Section):
    """The `replay` section."""

    path: Path | None = Field(
        default=None, description="A file or a folder that was recorded with `record.pixels`."
    )
    run: str | None = Field(default=None, description="Which run, where a folder holds several.")
    stretch: int | str | None = Field(
        default=None,
        description="Which part of the run to play: a stretch's number, a range such as 3-5, or a "
        "target.",
    )
    start_s: float = Field(
        default=0.0, ge=0, le=1e9, description="Where to start, on the recording's clock."
    )
    duration_s: float | None = Field(
        default=None, gt=0, le=1e9, description="How much to play. By default, all the rest."
    )
    repeat: bool = Field(
        default=False, description="Start again at the end, rather than go silent."
    )
    lockstep: bool = Field(default=False, description="Play on demand, not on the wall clock.")
