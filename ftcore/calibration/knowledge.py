"""What is known of a bench so far: from its backends, from a file, or from measurements."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import number_between
from ftcore.base.errors import InputError
from ftcore.base.units import in_unit, unit_in_name
from ftcore.calibration.calibration import PERIOD_RTOL, Calibration, arguments_of
from ftcore.calibration.modes import CameraMode
from ftcore.calibration.own_file import read_calibration
from ftcore.calibration.specs import ActuatorSpec, CameraSpec

_ACTUATOR_FACTS = ("actuator_response", "stroke")


class Described(Protocol):
    """A backend, which may also have a `calibration`."""

    camera_spec: CameraSpec | None
    actuator_spec: ActuatorSpec | None
    delay_line_speed_um_per_s: float | None
    modes: Mapping[str, CameraMode]
    mode: str | None


@dataclass(frozen=True, eq=False)
class Knowledge:
    telescopes: int
    shape: tuple[int, int] | None
    """(channels, outputs), or None for actuators with no camera."""
    facts: dict[str, Any]
    """Arguments of `Calibration`. Those that are not known are absent."""
    spec: ActuatorSpec | None = None
    trusted_volts: NDArray[np.float64] | float = math.inf
    """The most that the backend's own calibration would send to each actuator."""
    trusted_um_per_volt: NDArray[np.float64] | None = None
    """The sizes of the gains in that calibration, which no file replaces."""

    @classmethod
    def of(cls, backend: Described) -> Self:
        """Quantities among the backend's own attributes are converted in place."""
        for name in ("delay_line_range_um", "delay_line_speed_um_per_s"):
            given = getattr(backend, name)
            if (bare := in_unit(name, given, unit_in_name(name))) is not given:
                setattr(backend, name, bare)
        calibration = getattr(backend, "calibration", None)
        camera, actuators = backend.camera_spec, backend.actuator_spec
        if backend.delay_line_speed_um_per_s is not None:
            number_between("delay_line_speed_um_per_s", backend.delay_line_speed_um_per_s, 0, 1e9)
        if isinstance(calibration, Calibration):
            facts = _given(arguments_of(calibration))
            gain = np.abs(calibration.actuator_response.sum(axis=1))
            volts, shape = (calibration.stroke or math.inf) / gain, calibration.v2pm.shape[:2]
            known = cls(calibration.telescopes, shape, facts, actuators, volts, gain)
        elif camera is not None:
            facts = _given(dataclasses.asdict(camera))
            shape = (np.size(camera.wavelengths), int(facts.pop("outputs")))
            known = cls(int(facts.pop("telescopes")), shape, facts, actuators)
        elif actuators is not None:
            known = cls(actuators.telescopes, None, {}, actuators)
        else:
            raise InputError("it has no calibration, no camera_spec and no actuator_spec")
        if actuators is not None and actuators.telescopes != known.telescopes:
            raise InputError(
                f"it has {actuators.telescopes} actuators for {known.telescopes} telescopes"
            )
        if not backend.modes:
            return known
        if backend.mode not in backend.modes:
            raise InputError(f"its mode must be one of its modes, not {backend.mode!r:.60}")
        return known.with_facts(modes=backend.modes)

    @property
    def um_per_volt(self) -> NDArray[np.float64] | None:
        taps = self.facts.get("actuator_response")
        return None if taps is None else np.asarray(np.sum(taps, axis=1))

    def with_facts(self, **facts: Any) -> Self:
        return dataclasses.replace(self, facts=self.facts | facts)

    def with_actuators(self, other: "Knowledge") -> Self:
        """Keep what is known of this camera, and take the actuators from another backend."""
        if other.telescopes != self.telescopes:
            raise InputError(
                f"the camera sees {self.telescopes} telescopes, "
                f"but there are {other.telescopes} actuators"
            )
        facts = {name: one for name, one in self.facts.items() if name not in _ACTUATOR_FACTS}
        facts |= {name: one for name, one in other.facts.items() if name in _ACTUATOR_FACTS}
        if "modes" in facts:  # Their taps were those of the camera's own actuators.
            facts["modes"] = {
                name: dataclasses.replace(mode, actuator_response=None)
                for name, mode in facts["modes"].items()
            }
        if "actuator_response" in facts and not self._has_period(other.facts["frame_period"]):
            raise InputError(
                f"the camera's frames take {self.facts['frame_period']:g} s, "
                f"but the actuators' taps are for {other.facts['frame_period']:g} s"
            )
        return dataclasses.replace(
            self,
            facts=facts,
            spec=other.spec,
            trusted_volts=other.trusted_volts,
            trusted_um_per_volt=other.trusted_um_per_volt,
        )

    def with_file(self, path: str | PathLike[str]) -> Self:
        """What the file holds comes first, but it cannot widen a limit."""
        facts = read_calibration(path)
        shape = np.shape(facts["v2pm"])
        if len(shape) == 3:  # If not, `Calibration` says what is wrong.
            self._check_geometry(path, shape, facts.get("frame_period"))
        for name in ("stroke", "saturation_adu"):
            if name in facts and name in self.facts:
                facts[name] = min(facts[name], self.facts[name])
        known = self.with_facts(**facts)
        try:
            known.draft()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if math.isclose(known.facts.get("stroke", 0), known._reach_um(), rel_tol=1e-12):
            # That stroke only restates the safe volts, so it must follow new gains.
            facts.pop("stroke", None)
        return self.with_facts(**facts)

    def calibration(self) -> Calibration:
        """Needs the P2VM and the taps. Its stroke keeps every command within the safe volts."""
        stroke_um = min(self.facts.get("stroke", math.inf), self._reach_um())
        return Calibration(**self.with_facts(stroke=stroke_um if stroke_um <= 1e9 else None).facts)

    def draft(self) -> Calibration:
        """For its P2VM. Taps that are not known yet are made up."""
        taps = self.facts.get("actuator_response", np.ones((self.telescopes, 1)))
        return Calibration(**self.with_facts(actuator_response=taps).facts)

    def _reach_um(self) -> float:
        """The path that every actuator can make within its safe volts."""
        if (um_per_volt := self.um_per_volt) is None:
            return math.inf
        volts = self.spec.max_volts if self.spec else self.trusted_volts
        # Rounded down, so that dividing by the gain again cannot overshoot.
        return float(np.nextafter((volts * np.abs(um_per_volt)).min(), 0))

    def _has_period(self, period_s: float) -> bool:
        return math.isclose(period_s, self.facts["frame_period"], rel_tol=PERIOD_RTOL)

    def _check_geometry(self, path: object, shape: tuple[int, ...], period_s: Any) -> None:
        theirs = (math.isqrt(shape[2]), *shape[:2])
        ours = (self.telescopes, *(self.shape or shape[:2]))
        faults = [
            f"{found} {name}, not {wanted}"
            for name, found, wanted in zip(
                ("telescopes", "channels", "outputs"), theirs, ours, strict=True
            )
            if found != wanted
        ]
        if isinstance(period_s, float) and not self._has_period(period_s):
            faults.append(f"a frame period of {period_s:g} s, not {self.facts['frame_period']:g} s")
        if faults:
            raise InputError(f"{path} is not for this backend: it has {'; '.join(faults)}")


def _given(facts: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in facts.items() if value is not None}
