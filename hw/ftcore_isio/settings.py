"""Which streams are the camera's, the mirrors' and the vibration sensors'."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ftcore import Section

SUFFIX = ".im.shm"

_MILK_FOLDER = Path("/milk/shm")
_MAX_NAME_BYTES = 79


def _stream_name(name: str) -> str:
    name = name.strip().removesuffix(SUFFIX)
    if "/" in name or not name.isprintable() or not 0 < len(name.encode()) <= _MAX_NAME_BYTES:
        raise ValueError(
            f"a stream's name has 1 to {_MAX_NAME_BYTES} printable characters, and no folder"
        )
    return name


def _semaphore(text: str) -> str:
    name, _, number = (part.strip() for part in text.rpartition(":"))
    if not (name and number.isascii() and number.isdigit() and len(number) <= 2):
        raise ValueError("give a stream and the number of its semaphore, as in 'dm1:1'")
    return f"{_stream_name(name)}:{int(number)}"


StreamName = Annotated[str, AfterValidator(_stream_name)]


class _Streams(Section):
    directory: Path | None = Field(
        default=None,
        description="Where the streams are. Unset: $MILK_SHM_DIR, else /milk/shm, else /dev/shm.",
    )
    newest_slice: Literal["cnt1", "before_cnt1", "cnt0"] | None = Field(
        default=None,
        description="Where a circular buffer's newest frame is. Unset: as is usual in its layout.",
    )

    @property
    def folder(self) -> Path:
        if self.directory is not None:
            return self.directory.expanduser()
        usual = _MILK_FOLDER if _MILK_FOLDER.is_dir() else "/dev/shm"
        return Path(os.environ.get("MILK_SHM_DIR") or usual)

    def path(self, name: str) -> Path:
        return self.folder / f"{name}{SUFFIX}"


class IsioSettings(_Streams):
    """The `isio` section."""

    frames: tuple[StreamName, ...] = Field(
        default=(), max_length=128, description="The camera's streams, which make a frame together."
    )
    frame_period_s: float | None = Field(
        default=None,
        ge=1e-5,
        le=0.5,
        description="The time between frames. Unset: that of the calibration, or else it is "
        "measured from the streams.",
    )
    semaphore: int | None = Field(
        default=None,
        ge=0,
        le=99,
        description="The camera's semaphore to wait on. Unset: the last that nobody has taken.",
    )
    mirrors: tuple[StreamName, ...] = Field(
        default=(),
        max_length=16,
        description="A stream for each telescope, or one with an element for each.",
    )
    telescopes: int | None = Field(
        default=None,
        ge=2,
        le=16,
        description="The number of telescopes. It is needed only with neither mirrors nor a "
        "calibration.",
    )
    max_volts: float | None = Field(
        default=None,
        gt=0,
        le=1e9,
        description="The largest command, in the streams' own unit. Unset: the calibration's.",
    )
    max_step_volts: float | None = Field(
        default=None,
        gt=0,
        le=1e9,
        description="The largest change of a command in one frame. It needs max_volts.",
    )
    zero_volts: float = Field(
        default=0.0, description="What a mirror's stream holds when the mirror is parked."
    )
    inverted: bool = Field(
        default=False, description="Positive commands shorten telescope 1's path."
    )
    wake: tuple[Annotated[str, AfterValidator(_semaphore)], ...] = Field(
        default=(),
        max_length=32,
        description="Other streams' semaphores to post after each command, as in 'dm1:1'.",
    )
    delay_lines: StreamName | None = Field(
        default=None, description="A stream with each telescope's delay-line command, in µm."
    )
    delay_line_range_um: float = Field(
        default=0.0,
        ge=0,
        le=1e9,
        description="How far the delay lines may be sent either side of zero.",
    )
    delay_line_speed_um_per_s: float | None = Field(
        default=None, gt=0, le=1e9, description="The delay lines' top speed."
    )
    wait_s: float = Field(
        default=3600.0, ge=0, description="How long to wait at the start for a missing stream."
    )
    layout: Literal["0.0.01", "1.04", "2.00"] = Field(
        default="0.0.01", description="The layout of the streams that `ftcore isio publish` makes."
    )

    @model_validator(mode="after")
    def _each_stream_has_one_job(self) -> Self:
        names = [*self.frames, *self.mirrors, *filter(None, [self.delay_lines])]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"the stream {name!r} is named twice")
        return self


class SensorStreamSettings(_Streams):
    """The `isio_sensors` section."""

    stream: StreamName | None = Field(default=None, description="The stream of readings.")
    telescopes: tuple[Annotated[int, Field(ge=0)], ...] = Field(
        default=(),
        max_length=4096,
        description="Each element's telescope, from 1, row by row. 0 skips an element.",
    )
    names: tuple[str, ...] = Field(
        default=(),
        description="A name for each element that is not skipped, for events and reports.",
    )
    average: bool = Field(
        default=True,
        description="Take the mean of a frame's samples, on a thread. Otherwise, the newest.",
    )
