"""What is known of a bench so far: from its backends, from a file, or from measurements."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import number_between
from ftcore.base.errors import InputError, suggestion
from ftcore.base.units import in_unit, unit_in_name
from ftcore.calibration import mode_facts
from ftcore.calibration.calibration import Calibration, arguments_of
from ftcore.calibration.mode_facts import MEASURED, TAPS, Modes
from ftcore.calibration.modes import OF_A_MODE, CameraMode, modes_in_words, same_period
from ftcore.calibration.own_file import read_calibration
from ftcore.calibration.specs import ActuatorSpec, CameraSpec, ImageSpec

_ACTUATOR_FACTS = ("actuator_response", "stroke")
_STATED = ("dark_adu", "adu_per_electron", "read_noise", "bad_pixels")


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
    """Arguments of `Calibration`, with the camera in `mode`. Those not known are absent."""
    spec: ActuatorSpec | None = None
    trusted_volts: NDArray[np.float64] | float = math.inf
    """The most that the backend's own calibration would send to each actuator."""
    trusted_um_per_volt: NDArray[np.float64] | None = None
    """The sizes of the gains in that calibration, which no file replaces."""
    mode: str | None = None
    offered: Modes = field(default_factory=dict)
    """Each of the backend's modes. For `mode` itself, `facts` is newer."""
    file: Calibration | None = None
    """What a file of ftcore's own holds, untouched by the backend."""
    home: str | None = None
    """The mode that the file's own dark, gain and taps are of."""
    remarks: tuple[str, ...] = ()
    """What the user must be told of how the file was taken."""
    stated: dict[str, Any] = field(default_factory=dict)
    """What the camera's spec says of the bad pixels, and of the dark, gain and noise in `mode`."""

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
        elif (images := image_spec_of(backend)) is not None:  # They have yet to become channels.
            facts = {"frame_period": images.frame_period}
            known = cls(images.telescopes, (1, images.pixels), facts, actuators)
        elif actuators is not None:
            known = cls(actuators.telescopes, None, {}, actuators)
        else:
            raise InputError("it has no calibration, no camera_spec and no actuator_spec")
        if actuators is not None and actuators.telescopes != known.telescopes:
            raise InputError(
                f"it has {actuators.telescopes} actuators for {known.telescopes} telescopes"
            )
        if camera is not None:
            stated = _given({name: getattr(camera, name) for name in _STATED})
            known = dataclasses.replace(known, stated=stated)
        if not _offers_modes(backend) or known.shape is None:
            return known
        if backend.mode is None or backend.mode not in backend.modes:
            raise InputError(f"its mode must be one of its modes, not {backend.mode!r:.60}")
        own = calibration if isinstance(calibration, Calibration) else None
        sizes = (known.telescopes, *known.shape)
        modes = mode_facts.offered_modes(backend.modes, backend.mode, known.facts, own, sizes)
        if own is None and actuators is None:  # Taps are no use without limits.
            modes = _without_taps(modes)
        return known._with_modes(modes, backend.mode)

    @property
    def um_per_volt(self) -> NDArray[np.float64] | None:
        taps = self.facts.get("actuator_response")
        return None if taps is None else np.asarray(np.sum(taps, axis=1))

    @property
    def any_um_per_volt(self) -> NDArray[np.float64] | None:
        """The gains in this mode, or failing that in another."""
        taps = [facts[TAPS] for facts in (self.facts, *self.modes.values()) if TAPS in facts]
        return np.asarray(np.sum(taps[0], axis=1)) if taps else None

    @property
    def modes(self) -> Modes:
        now = {name: value for name, value in self.facts.items() if name in OF_A_MODE}
        return {
            name: facts | (now if name == self.mode else {}) for name, facts in self.offered.items()
        }

    def in_mode(self, name: str) -> Self:
        if not self.offered:
            raise InputError("the backend has no camera modes")
        if name not in self.offered:
            raise InputError(
                f"the camera has no mode {name!r:.60}. {suggestion(name, self.offered)}"
            )
        known = self._with_modes(self.modes, name)
        kept = {fact: one for fact, one in self.stated.items() if fact not in OF_A_MODE}
        return known if name == self.mode else dataclasses.replace(known, stated=kept)

    def camera_modes(self) -> dict[str, CameraMode]:
        """A mode that would have to borrow its dark or its gain is not calibrated."""
        needed = {TAPS} | (self.facts.keys() & MEASURED)
        return {
            name: mode_facts.camera_mode(facts, needed <= facts.keys())
            for name, facts in self.modes.items()
        }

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
        modes = _without_taps(self.modes)  # They were those of the camera's own actuators.
        if TAPS in facts:
            period_s = other.facts["frame_period"]
            fitting = [
                one
                for one in [*modes.values()] or [facts]
                if same_period(one["frame_period"], period_s)
            ]
            if not fitting:
                raise InputError(
                    f"the camera's frames take {self.facts['frame_period']:g} s, "
                    f"but the actuators' taps are for {period_s:g} s"
                )
            for one in fitting:
                one[TAPS] = facts[TAPS]
        paired = dataclasses.replace(
            self,
            facts=facts,
            spec=other.spec,
            trusted_volts=other.trusted_volts,
            trusted_um_per_volt=other.trusted_um_per_volt,
        )
        return paired._with_modes(modes, self.mode)

    def with_file(self, path: str | PathLike[str], anew: str | None = None) -> Self:
        """What the file holds comes first, but it cannot widen a limit.

        `anew` names a mode that is about to be measured, so its period may have changed.
        """
        facts = read_calibration(path)
        shape = np.shape(facts["v2pm"])
        if len(shape) == 3:  # If not, `Calibration` says what is wrong.
            named = self.offered and "modes" in facts  # Each is then checked by its name.
            self._check_geometry(path, shape, None if named else facts.get("frame_period"))
        try:
            file = Calibration(**facts) if "dark_adu" in facts else None
            facts.pop("modes", None)
            if (masked := self.stated.get("bad_pixels")) is not None:
                facts["bad_pixels"] = np.logical_or(facts.get("bad_pixels", False), masked)
            for name in ("stroke", *(() if self.offered else ("saturation_adu",))):
                if name in facts and name in self.facts:
                    facts[name] = min(facts[name], self.facts[name])
            as_filed = dataclasses.replace(self, facts=self.facts | facts)
            as_filed.draft()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if math.isclose(as_filed.facts.get("stroke", 0), as_filed._reach_um(), rel_tol=1e-12):
            # That stroke only restates the safe volts, so it must follow new gains.
            facts.pop("stroke", None)
        home = mode_facts.home_of(file, self.mode)
        known = dataclasses.replace(self, facts=self.facts | facts, file=file, home=home)
        modes, filed = self.modes, mode_facts.calibrated_modes(file)
        for name in filed.keys() & modes.keys() & {anew}:
            if not same_period(filed[name]["frame_period"], modes[name]["frame_period"]):
                del filed[name]
        return known._with_filed_modes(modes, filed, facts, path)

    def calibration(self) -> Calibration:
        """Needs the P2VM and the taps. Its stroke keeps every command within the safe volts."""
        stroke_um = min(self.facts.get("stroke", math.inf), self._reach_um())
        facts = self.with_facts(stroke=stroke_um if stroke_um <= 1e9 else None).facts
        return Calibration(**facts, modes=self.camera_modes())

    def draft(self) -> Calibration:
        """For its P2VM. Taps that are not known yet are made up."""
        taps = self.facts.get("actuator_response", np.ones((self.telescopes, 1)))
        return Calibration(**self.with_facts(actuator_response=taps).facts)

    def _with_modes(self, modes: Modes, mode: str | None) -> Self:
        if mode is None:
            return self
        facts = {name: one for name, one in self.facts.items() if name not in OF_A_MODE}
        facts |= {name: one for name, one in modes[mode].items() if name in OF_A_MODE}
        if facts.get("saturation_adu") == math.inf:
            del facts["saturation_adu"]
        return dataclasses.replace(self, facts=facts, offered=modes, mode=mode)

    def _with_filed_modes(
        self, modes: Modes, filed: Modes, facts: dict[str, Any], path: object
    ) -> Self:
        """What a file gives under no mode's name goes to one mode alone, chosen by its period."""
        home, remarks = self.home, []
        if self.mode is None:
            if len(names := mode_facts.modes_at(filed, facts.get("frame_period"), "")) > 1:
                remarks.append(
                    f"the backend does not say which of the {modes_in_words(names)} it is in, "
                    f"so it gets the dark and the gain that {path} has for {home!r}"
                )
            return dataclasses.replace(self, remarks=tuple(remarks))
        if home is None:
            period_s = facts.get("frame_period")
            named = self.file.modes if self.file else {}
            unnamed = {name: one for name, one in modes.items() if name not in named}
            if filed and mode_facts.modes_at(filed, period_s, ""):
                unnamed = {}  # It may be that named mode's, with one figure changed.
            names = mode_facts.modes_at(unnamed, period_s, self.mode)
            home, rivals = next(iter(names), None), names[1:]
            if home is None:
                remarks.append(
                    f"the dark, gain and taps that {path} has under no mode's name are not used"
                )
            else:
                filed[home] = facts
            if rivals:
                remarks.append(
                    f"{path} does not name its mode, and is taken to be for {home!r}, "
                    f"though its period is also that of {modes_in_words(rivals)}"
                )
        modes, more = mode_facts.with_filed(modes, filed, self.mode, path)
        known = dataclasses.replace(self, home=home, remarks=(*remarks, *more))
        return known._with_modes(modes, self.mode)

    def _reach_um(self) -> float:
        """The path that every actuator can make within its safe volts."""
        if (um_per_volt := self.um_per_volt) is None:
            return math.inf
        volts = self.spec.max_volts if self.spec else self.trusted_volts
        # Rounded down, so that dividing by the gain again cannot overshoot.
        return float(np.nextafter((volts * np.abs(um_per_volt)).min(), 0))

    def _has_period(self, period_s: float) -> bool:
        modes = (self.facts, *self.offered.values())
        return any(same_period(period_s, facts["frame_period"]) for facts in modes)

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
            ours_s = f"{self.facts['frame_period']:g} s"
            whose = f" as in mode {self.mode!r}, nor that of another mode" if self.mode else ""
            faults.append(f"a frame period of {period_s:g} s, not {ours_s}{whose}")
        if faults:
            raise InputError(
                f"{path} is not for this backend: it has {'; '.join(faults)}. If the bench has "
                "changed, move that file away, and run `ftcore calibrate --overwrite`."
            )


def image_spec_of(backend: object) -> ImageSpec | None:
    spec = getattr(backend, "image_spec", None)
    return spec if isinstance(spec, ImageSpec) else None


def _offers_modes(backend: Described) -> bool:
    """A backend from before there were modes may have its own `modes`, with another meaning."""
    modes: object = backend.modes
    return isinstance(modes, Mapping) and any(isinstance(one, CameraMode) for one in modes.values())


def _without_taps(modes: Modes) -> Modes:
    return {
        name: {fact: value for fact, value in facts.items() if fact != TAPS}
        for name, facts in modes.items()
    }


def _given(facts: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in facts.items() if value is not None}
