"""A snapshot of a tracker."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NoReturn

from ftcore.base.scheduling import Scheduling
from ftcore.base.sensors import Verdict
from ftcore.base.state import State

Floats = tuple[float, ...]

_UNIX_EPOCH = datetime.fromtimestamp(0, UTC)


def utc_of(utc_ns: int) -> datetime:
    return _UNIX_EPOCH + timedelta(microseconds=int(utc_ns) // 1000)


@dataclass(frozen=True)
class SourceStatus:
    """What one plugin, or the host, asks for."""

    setpoint: Floats
    """µm for each telescope, not counting a waveform."""
    waveform: bool
    curvature: Floats
    offset: Floats
    mobility: bool
    """False if it freezes mobility, by any means."""
    exposures: int
    hold: bool
    error: str | None
    """Why it was set aside."""


class Sources(dict[str, SourceStatus]):
    """Read-only, since statuses share it. A mapping proxy could not be pickled or copied."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a status is read-only")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


@dataclass(frozen=True)
class Latency:
    """Microseconds from a frame being ready to its command having been written."""

    p50: float
    p99: float
    max: float


@dataclass(frozen=True)
class SensorChannel:
    name: str
    telescope: int
    """Counted from 1."""
    verdict: str
    """Either "used", "learning", or why it is left out, such as "dead"."""


@dataclass(frozen=True)
class SensorStatus:
    """What the vibration sensors are doing."""

    residual_ratio: float | None
    """The fit's estimate of the residual over that without them. None while they are not in use."""
    channels: tuple[SensorChannel, ...]
    silent_sources: tuple[str, ...]

    def __str__(self) -> str:
        used = sum(channel.verdict == Verdict.USED for channel in self.channels)
        words = f"sensors: none of {len(self.channels)} in use"
        if self.residual_ratio is not None:
            words = (
                f"sensors: {used} of {len(self.channels)} in use, "
                f"for an estimated {self.residual_ratio:.2f} of the residual without them"
            )
        return words + "".join(f"; {name} is silent" for name in self.silent_sources)


@dataclass(frozen=True)
class Status:
    """The newest frame, with averages over the last half second. NaN means not known."""

    state: State
    frame: int
    time_s: float
    """The time on the tracker's clock, which counts frames and starts at zero."""
    missed_frames: int
    invalid_frames: int
    fringe_jumps: int
    model_fits: int

    setpoint: Floats
    """µm for each telescope, as applied: all setpoints and dispersion offsets, but no waveform."""
    mobility: bool
    hold: bool
    sources: Mapping[str, SourceStatus]

    locked: tuple[bool, ...]
    """Whether each telescope is on the white-light fringe with at least one other."""
    actuator_um: Floats
    dispersion_um: Floats
    """Group delay less phase delay, for each baseline."""

    snr: Floats
    residual_nm: Floats
    """Each baseline's measured rms residual, which includes the noise of the measurement."""
    true_residual_nm: Floats | None
    """Each baseline's true rms residual. Only a simulator knows it."""
    latency_us: Latency
    scheduling: Scheduling

    fringe_count: tuple[int, ...] = ()
    """Whole fringes taken off each telescope's path since the start, jumps included."""
    utc: datetime | None = None
    """When that frame was ready, by the clock of the loop's machine."""
    stale: bool = False
    """The loop has ended or is out of reach, so all this is old."""
    telescopes: tuple[int, ...] = ()
    """The telescopes in use, counted from 1."""
    delay_line_um: Floats = ()
    target: str | None = None
    mode: str | None = None
    best_mode: str | None = None
    """The mode that should leave the least residual on this star. It is only advice."""
    recording: bool = False
    sensors: SensorStatus | None = None
    """What the vibration sensors are gaining, or None if there are none."""
