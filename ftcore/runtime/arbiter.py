"""Check what each source asks for, and add it all up."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import finite_array, flag, whole_number
from ftcore.base.errors import InputError
from ftcore.base.setpoints import Dispersion, Waveform, WaveformTable
from ftcore.control.settings import (
    MAX_CURVATURE_RAD,
    MAX_FRAMES_PER_SAMPLE,
    MAX_WAVEFORM_SAMPLES,
    MAX_WAVEFORMS,
    ControlSettings,
)
from ftcore.telemetry.status import Sources, SourceStatus

Array = NDArray[np.float64]


class Source(NamedTuple):
    """A plugin's hooks and its direct calls add up, and neither overwrites the other."""

    name: str
    by_hook: bool = False


@dataclass(frozen=True)
class Wishes:
    """What one source asks for, or the sum of several."""

    setpoint: tuple[float, ...]
    curvature: tuple[float, ...]
    offset: tuple[float, ...]
    waveforms: tuple[WaveformTable, ...] = ()
    mobility: bool = True
    exposures: int = 0
    holds: int = 0

    @property
    def frozen(self) -> bool:
        return not self.mobility or self.exposures > 0

    def __add__(self, other: "Wishes") -> "Wishes":
        def add(one: tuple[float, ...], two: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(a + b for a, b in zip(one, two, strict=True))

        return Wishes(
            add(self.setpoint, other.setpoint),
            add(self.curvature, other.curvature),
            add(self.offset, other.offset),
            self.waveforms + other.waveforms,
            self.mobility and other.mobility,
            self.exposures + other.exposures,
            self.holds + other.holds,
        )


class Arbiter:
    """Setpoints and dispersion are summed. Any freeze freezes, and any hold holds."""

    def __init__(self, telescopes: int, settings: ControlSettings) -> None:
        self._axes: dict[str, int | None] = {"telescopes": telescopes}
        self.set_limit(settings)
        self._zeros = (0.0,) * telescopes
        self._nothing = Wishes(self._zeros, self._zeros, self._zeros)
        self._wishes: dict[Source, Wishes] = {}
        self._errors: dict[str, str] = {}
        self._forgotten: set[str] = set()
        self._statuses: Mapping[str, SourceStatus] | None = None
        self.total = self._nothing

    def check_limit(self, settings: ControlSettings) -> None:
        """Refuse settings under which the present sum would be out of range."""
        other = Arbiter(len(self._zeros), settings)
        reach_um = other._reach_um(self.total).max()
        if reach_um > other._limit_um + 1e-9 and (other._limit_um, other._modulation) != (
            self._limit_um,
            self._modulation,
        ):
            raise InputError(
                f"the sources and the modulation would reach {reach_um:g} µm, "
                f"beyond control.setpoint_limit_um = {other._limit_um:g}"
            )

    def set_limit(self, settings: ControlSettings) -> None:
        self._limit_um = settings.setpoint_limit_um
        self._modulation = WaveformTable(settings.modulation_um, 1, 0)

    def check_setpoint(self, value: Any) -> dict[str, Any]:
        """Return the changes that a setpoint, a waveform or None stands for."""
        if isinstance(value, Waveform):
            return {"setpoint": self._zeros, "waveforms": (self._table(value),)}
        return {
            "setpoint": self._vector("setpoint (µm)", value, self._limit_um, "um"),
            "waveforms": (),
        }

    def check_dispersion(self, value: Any) -> dict[str, Any]:
        if value is None:
            value = Dispersion()
        if not isinstance(value, Dispersion):
            raise InputError(f"dispersion must be an ftcore.Dispersion, not {value!r:.60}")
        return {
            "curvature": self._vector("curvature (rad)", value.curvature, MAX_CURVATURE_RAD, "rad"),
            "offset": self._vector("dispersion offset (µm)", value.offset, self._limit_um, "um"),
        }

    def check_mobility(self, value: Any) -> dict[str, Any]:
        return {"mobility": value is None or flag("mobility", value)}

    def wishes(self, source: Source) -> Wishes:
        return self._wishes.get(source, self._nothing)

    def asks_nothing(self, source: Source) -> bool:
        return self.wishes(source) == self._nothing

    def has(self, name: str) -> bool:
        return name in self.statuses

    def error(self, name: str) -> str | None:
        return self._errors.get(name)

    def change(self, source: Source, **changes: Any) -> bool:
        """Apply checked changes, unless the sum would be out of range. True if any is new."""
        wishes = dataclasses.replace(self.wishes(source), **changes)
        if wishes == self._wishes.get(source):
            return False
        proposed = self._wishes | {source: wishes}
        total = sum(proposed.values(), self._nothing)
        if len(total.waveforms) > MAX_WAVEFORMS:
            raise InputError(f"at most {MAX_WAVEFORMS} waveforms can play at once")
        reach_um = self._reach_um(total)
        if (reach_um > np.maximum(self._reach_um(self.total), self._limit_um) + 1e-9).any():
            raise InputError(
                f"with the other sources, the setpoint would reach {reach_um.max():g} µm, "
                f"beyond control.setpoint_limit_um = {self._limit_um:g}"
            )
        self._adopt(proposed)
        return True

    def set_aside(self, name: str, error: str) -> None:
        """Release a source's freezes and holds at once."""
        self._errors[name] = error
        released = {
            source: dataclasses.replace(wishes, mobility=True, exposures=0, holds=0)
            for source, wishes in self._wishes.items()
            if source.name == name
        }
        self._adopt(self._wishes | {Source(name): self._nothing} | released)

    def forget(self, name: str) -> None:
        """Set a source aside, and drop it from the status once its setpoint has gone."""
        self._forgotten.add(name)
        self.set_aside(name, self._errors.get(name, "it has left"))

    def take_back(self, name: str) -> None:
        """Undo `set_aside` and `forget`."""
        self._errors.pop(name, None)
        self._forgotten.discard(name)
        self._statuses = None

    def withdraw(self, name: str) -> None:
        """Drop all that a source asks for, now."""
        gone = {source: self._nothing for source in self._wishes if source.name == name}
        self._adopt(self._wishes | gone)

    def snapshot(self) -> Mapping[Source, Wishes]:
        return self._wishes  # It is replaced, never changed.

    def restore_paths(self, snapshot: Mapping[Source, Wishes]) -> None:
        """Go back to the setpoints and dispersion of a snapshot, but keep freezes and holds."""
        self._adopt(
            {
                source: dataclasses.replace(
                    snapshot.get(source, self._nothing),
                    mobility=now.mobility,
                    exposures=now.exposures,
                    holds=now.holds,
                )
                for source, now in self._wishes.items()
            }
        )

    @property
    def statuses(self) -> Mapping[str, SourceStatus]:
        if self._statuses is None:
            by_name: dict[str, Wishes] = {}
            for source, wishes in self._wishes.items():
                by_name[source.name] = by_name.get(source.name, self._nothing) + wishes
            self._statuses = Sources(
                {name: self._status(name, wishes) for name, wishes in by_name.items()}
            )
        return self._statuses

    def _adopt(self, wishes: dict[Source, Wishes]) -> None:
        # A failed source's setpoint stays until nobody is exposing, since its going is a step.
        if not any(wish.frozen for wish in wishes.values()):
            wishes |= {source: self._nothing for source in wishes if source.name in self._errors}
        for name in list(self._forgotten):
            if wishes.get(Source(name)) == self._nothing:
                del wishes[Source(name)], self._errors[name]
                self._forgotten.remove(name)
        self._wishes = wishes
        self.total = sum(wishes.values(), self._nothing)
        self._statuses = None

    def _status(self, name: str, wishes: Wishes) -> SourceStatus:
        return SourceStatus(
            setpoint=wishes.setpoint,
            waveform=bool(wishes.waveforms),
            curvature=wishes.curvature,
            offset=wishes.offset,
            mobility=not wishes.frozen,
            exposures=wishes.exposures,
            hold=wishes.holds > 0,
            error=self._errors.get(name),
        )

    def _reach_um(self, total: Wishes) -> Array:
        low = high = np.add(total.setpoint, total.offset)
        for table in (self._modulation, *total.waveforms):
            if table.samples:
                low, high = low + np.min(table.samples, 0), high + np.max(table.samples, 0)
        return np.asarray(np.maximum(high, -low))

    def _vector(self, name: str, value: Any, limit: float, unit: str) -> tuple[float, ...]:
        if value is None:
            return self._zeros
        return tuple(finite_array(name, value, self._axes, limit, unit).tolist())

    def _table(self, waveform: Waveform) -> WaveformTable:
        axes = {"samples": None} | self._axes
        samples = finite_array("waveform (µm)", waveform.samples, axes, self._limit_um, "um")
        if len(samples) > MAX_WAVEFORM_SAMPLES:
            raise InputError(f"a waveform may have at most {MAX_WAVEFORM_SAMPLES} samples")
        return WaveformTable(
            tuple(map(tuple, samples.tolist())),
            whole_number("frames_per_sample", waveform.frames_per_sample, 1, MAX_FRAMES_PER_SAMPLE),
            whole_number("start_frame", waveform.start_frame, 0, 2**62),
        )
