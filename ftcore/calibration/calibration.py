"""What the tracker must know of the combiner, the detector and the actuators."""

import contextlib
import copy
import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import combinations
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.baselines import group_names, joined_groups
from ftcore.base.checks import finite_array, flag, number_between, short_name, telescope_numbers
from ftcore.base.errors import InputError, suggestion
from ftcore.base.units import in_unit
from ftcore.calibration.gravity_p2vm import read_gravity_p2vm
from ftcore.calibration.inversion import (
    invert,
    measured_baselines,
    refuse_singular,
    refuse_unjoined,
)
from ftcore.calibration.limits import MAX_CHANNELS, MAX_OUTPUTS, MAX_TAPS, MAX_TELESCOPES
from ftcore.calibration.modes import OF_A_MODE, OF_THE_DETECTOR, CameraMode, facts_of, same_period
from ftcore.calibration.own_file import read_calibration, write_calibration

_MAX_MODES = 16


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Calibration:
    """A checked, read-only description of one instrument. Quantities are converted to these units.

    Args:
        wavelengths: (channels,) µm, in any order and at any spacing.
        v2pm: (channels, outputs, telescopes²), taking fluxes, Re Γ and Im Γ to pixels. A
            baseline that the combiner does not measure has zeros in its two columns.
        actuator_response: (telescopes, taps) µm per volt. The first tap acts on the next frame.
        frame_period: Seconds from one frame to the next.
        read_noise: Electrons rms.
        excess_noise: F, where a pixel's variance is F·N + read_noise².
        stroke: Each actuator's reach either side of zero in µm, or None for no limit.
        bandwidths: (channels,) µm. They let the search tell aliases and side lobes sooner.
        polarisation: (outputs,) a label for each output. Each label gets its own P2VM.
        dark_adu: What a backend's pixels read with no light: one value or (channels, outputs).
        adu_per_electron: The gain of a backend's pixels.
        saturation_adu: The level at which a backend's pixels clip. None for no limit.
        bad_pixels: (channels, outputs), true for a pixel to ignore, whatever it reads.
        modes: The camera's modes by name, each an `ftcore.realtime.CameraMode`.
    """

    wavelengths: NDArray[np.float64]
    v2pm: NDArray[np.float64]
    actuator_response: NDArray[np.float64]
    frame_period: float
    read_noise: float
    excess_noise: float
    stroke: float | None
    bandwidths: NDArray[np.float64] | None
    polarisation: NDArray[np.float64]
    dark_adu: NDArray[np.float64]
    adu_per_electron: float
    saturation_adu: float | None
    bad_pixels: NDArray[np.bool_]
    modes: Mapping[str, CameraMode]

    def __init__(
        self,
        wavelengths: ArrayLike,
        v2pm: ArrayLike,
        actuator_response: ArrayLike,
        frame_period: float = 1.1e-3,
        read_noise: float = 0.57,
        excess_noise: float = 1.47,
        stroke: float | None = None,
        *,
        bandwidths: ArrayLike | None = None,
        polarisation: ArrayLike | None = None,
        dark_adu: ArrayLike = 0.0,
        adu_per_electron: float = 1.0,
        saturation_adu: float | None = None,
        bad_pixels: ArrayLike | None = None,
        modes: Mapping[str, CameraMode] | None = None,
    ) -> None:
        wavelengths = checked_wavelengths(wavelengths)
        v2pm = _checked_v2pm(v2pm, len(wavelengths))
        frame = {"channels": len(wavelengths), "outputs": v2pm.shape[1]}
        if bandwidths is not None:
            bandwidths = finite_array(
                "bandwidths", bandwidths, {"channels": len(wavelengths)}, unit="um"
            )
        if polarisation is None:
            polarisation = np.zeros(frame["outputs"])
        if stroke is not None:
            stroke = number_between("stroke (µm)", stroke, 1e-2, 1e9, "um")
        vars(self).update(
            wavelengths=wavelengths,
            v2pm=v2pm,
            actuator_response=_checked_response(actuator_response, math.isqrt(v2pm.shape[2])),
            frame_period=_checked_period(frame_period),
            stroke=stroke,
            bandwidths=bandwidths,
            polarisation=finite_array("polarisation", polarisation, {"outputs": frame["outputs"]}),
            bad_pixels=_checked_bad_pixels(bad_pixels, frame),
            **_checked_detector(
                frame, dark_adu, adu_per_electron, read_noise, excess_noise, saturation_adu
            ),
        )
        vars(self)["modes"] = _checked_modes(self, modes or {})
        refuse_unjoined(measured := self.measured, self.telescopes)
        for outputs in self._polarisation_groups():
            refuse_singular(v2pm[:, outputs], self.bad_pixels[:, outputs], wavelengths, measured)

    @classmethod
    def from_gravity(cls, path: str | PathLike[str], **overrides: Any) -> "Calibration":
        """Read a GRAVITY P2VM product. Keywords replace or supply constructor arguments."""
        return cls._from_file(path, read_gravity_p2vm(path) | overrides)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibration":
        """Read what `save` or `ftcore calibrate` wrote, or a GRAVITY P2VM product."""
        return cls._from_file(path, read_calibration(path))

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one FITS file, whole or not at all. A name that ends in .gz is gzipped."""
        write_calibration(arguments_of(self), path, flag("overwrite", overwrite), modes=self.modes)

    @classmethod
    def _from_file(cls, path: str | PathLike[str], arguments: dict[str, Any]) -> "Calibration":
        if "actuator_response" not in arguments:
            raise InputError(
                f"{path} has no piezo taps (ESO FT KAL P1_RESP1 ...). "
                "Give them as actuator_response, in µm per volt."
            )
        try:
            return cls(**arguments)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def telescopes(self) -> int:
        return len(self.actuator_response)

    @property
    def baselines(self) -> list[tuple[int, int]]:
        """Pairs of telescopes, counted from 0, in the order of every per-baseline array."""
        return list(combinations(range(self.telescopes), 2))

    @property
    def measured(self) -> NDArray[np.bool_]:
        """For each baseline, whether the combiner gives fringes on it."""
        return measured_baselines(self.v2pm)

    @property
    def central_wavelength(self) -> float:
        """λ0 in µm, at the mean wavenumber: the size of one fringe."""
        return float(1 / np.mean(1 / self.wavelengths))

    @property
    def p2vm(self) -> NDArray[np.float64]:
        """(channels, telescopes², outputs): pixels to fluxes, averaged over polarisations.

        Of fluxes that the combiner cannot tell apart, it gives the most even that fit the pixels.
        """
        groups = self._polarisation_groups()
        inverse = np.zeros_like(self.v2pm.transpose(0, 2, 1))
        for outputs in groups:
            inverse[:, :, outputs] = invert(self.v2pm[:, outputs], self.bad_pixels[:, outputs])[0]
        return inverse / len(groups)

    def in_mode(self, name: str) -> "Calibration":
        """The calibration with the camera in one of its `modes`."""
        if name not in self.modes:
            raise InputError(f"the camera has no mode {name!r:.60}. {suggestion(name, self.modes)}")
        if not self.modes[name].calibrated:
            raise InputError(
                f"mode {name!r} is not calibrated. Add it to the calibration's file with "
                f"`ftcore calibrate --mode {shlex.quote(name)} --overwrite FILE.fits`."
            )
        facts = {fact: getattr(self.modes[name], fact) for fact in OF_A_MODE}
        new, old = (
            np.abs(taps.sum(axis=1))
            for taps in (facts["actuator_response"], self.actuator_response)
        )
        if self.stroke is not None and (new < old).any():
            # Weaker actuators must not be sent more volts, even by rounding.
            facts["stroke"] = self.stroke * float((new / old).min()) * (1 - 1e-15)
        return _replaced(self, facts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays come out of a pickle or a deep copy writeable."""
        vars(self).update(state)
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        channels, outputs, _ = self.v2pm.shape
        return (
            f"<Calibration: {self.telescopes} telescopes, {channels} channels, {outputs} outputs, "
            f"{1 / self.frame_period:.0f} Hz>"
        )

    def _polarisation_groups(self) -> list[NDArray[np.bool_]]:
        return [self.polarisation == label for label in np.unique(self.polarisation)]


def arguments_of(calibration: Calibration) -> dict[str, Any]:
    """The constructor's arguments but the modes, which recordings lack. Some may be None."""
    names = (field.name for field in fields(calibration))
    return {name: getattr(calibration, name) for name in names if name != "modes"}


def joined_telescopes(value: object, calibration: Calibration) -> tuple[int, ...]:
    """A choice of telescopes, from 1, that can be tracked without the rest. None is for all."""
    numbers = telescope_numbers(value, calibration.telescopes)
    if len(groups := joined_groups(calibration.measured, numbers)) > 1:
        raise InputError(
            f"telescopes {list(numbers)} cannot be tracked without the others: the combiner "
            f"measures no baseline between the groups {group_names(groups)}"
        )
    return numbers


def with_modes(calibration: Calibration, modes: Mapping[str, CameraMode]) -> Calibration:
    return _replaced(calibration, {"modes": _checked_modes(calibration, modes)})


def from_arguments(arguments: Mapping[str, Any]) -> Calibration:
    """Names that a later release has added are passed over."""
    known = {field.name for field in fields(Calibration)}
    return Calibration(**{name: value for name, value in arguments.items() if name in known})


def checked_wavelengths(value: ArrayLike) -> NDArray[np.float64]:
    wavelengths = finite_array("wavelengths", value, {"channels": None}, unit="um")
    if len(wavelengths) > MAX_CHANNELS:
        raise InputError(f"{len(wavelengths)} channels is over the limit of {MAX_CHANNELS}")
    for wavelength in (wavelengths.min(), wavelengths.max()):
        number_between("one of the wavelengths (µm)", wavelength, 0.1, 100)
    return wavelengths


def checked_facts(
    modes: Mapping[str, CameraMode], telescopes: int, channels: int, outputs: int
) -> dict[str, dict[str, Any]]:
    """What each mode gives, in our units. Only the exposure is filled in."""
    if not isinstance(modes, Mapping) or len(modes) > _MAX_MODES:
        raise InputError(f"modes must be a dict of at most {_MAX_MODES} CameraModes, by name")
    checked, frame = {}, {"channels": channels, "outputs": outputs}
    for name, mode in modes.items():
        try:
            checked[short_name("its name", name)] = _checked_mode(mode, telescopes, frame)
        except InputError as error:
            raise InputError(f"mode {name!r:.60}: {error}") from None
    return checked


def _replaced(calibration: Calibration, checked: Mapping[str, Any]) -> Calibration:
    changed = copy.copy(calibration)
    vars(changed).update(checked)
    return changed


def _checked_period(period_s: float) -> float:
    return number_between("frame_period (s)", period_s, 1e-5, 0.5, "s")


def _checked_detector(
    frame: Mapping[str, int],
    dark_adu: ArrayLike,
    adu_per_electron: float,
    read_noise: float,
    excess_noise: float,
    saturation_adu: float | None,
) -> dict[str, Any]:
    if np.isscalar(dark_adu := in_unit("dark_adu", dark_adu, "adu")):
        dark_adu = np.full(tuple(frame.values()), dark_adu)
    if saturation_adu is not None:
        saturation_adu = number_between("saturation_adu", saturation_adu, 1, 1e15, "adu")
    return {
        "dark_adu": finite_array("dark_adu", dark_adu, {**frame}),
        "adu_per_electron": number_between(
            "adu_per_electron", adu_per_electron, 1e-9, 1e9, "adu / electron"
        ),
        "read_noise": number_between("read_noise (e⁻)", read_noise, 0, 1e6, "electron"),
        "excess_noise": number_between("excess_noise", excess_noise, 1, 100),
        "saturation_adu": saturation_adu,
    }


def _checked_modes(base: Calibration, modes: Mapping[str, CameraMode]) -> dict[str, CameraMode]:
    given = checked_facts(modes, base.telescopes, *base.dark_adu.shape)
    return {name: _completed(base, facts) for name, facts in given.items()}


def _completed(base: Calibration, given: dict[str, Any]) -> CameraMode:
    facts = {name: getattr(base, name) for name in OF_THE_DETECTOR} | given
    if facts["saturation_adu"] == math.inf:
        facts["saturation_adu"] = None
    if same_period(facts["frame_period"], base.frame_period):
        facts.setdefault("actuator_response", base.actuator_response)
    if not facts.pop("calibrated"):
        facts.pop("actuator_response", None)
    return CameraMode(**facts, calibrated="actuator_response" in facts)


def _checked_mode(mode: CameraMode, telescopes: int, frame: Mapping[str, int]) -> dict[str, Any]:
    if not isinstance(mode, CameraMode):
        raise InputError(f"it must be an ftcore.realtime.CameraMode, not {mode!r:.60}")
    given, period_s = facts_of(mode), _checked_period(mode.frame_period)
    exposure_s = given.get("exposure_s", period_s)
    facts: dict[str, Any] = {
        "frame_period": period_s,
        "exposure_s": number_between("exposure_s", exposure_s, period_s / 1000, period_s, "s"),
        "calibrated": flag("calibrated", mode.calibrated),
    }
    if mode.actuator_response is not None:
        facts["actuator_response"] = _checked_response(mode.actuator_response, telescopes)
    if isinstance(mode.saturation_adu, float) and mode.saturation_adu == math.inf:
        facts["saturation_adu"] = given.pop("saturation_adu")
    detector = _checked_detector(frame, **{name: given.get(name, 1.0) for name in OF_THE_DETECTOR})
    return facts | {name: value for name, value in detector.items() if name in given}


def _checked_v2pm(value: ArrayLike, channels: int) -> NDArray[np.float64]:
    v2pm = finite_array("v2pm", value, {"channels": channels, "outputs": None, "telescopes²": None})
    _, outputs, unknowns = v2pm.shape
    telescopes = math.isqrt(unknowns)
    if telescopes**2 != unknowns or not 2 <= telescopes <= MAX_TELESCOPES:
        raise InputError(
            f"v2pm has shape {v2pm.shape}, but its last axis must be telescopes², "
            f"for 2 to {MAX_TELESCOPES} telescopes"
        )
    if outputs > MAX_OUTPUTS:
        raise InputError(f"{outputs} outputs is over the limit of {MAX_OUTPUTS}")
    return v2pm


def _checked_bad_pixels(value: ArrayLike | None, frame: dict[str, int]) -> NDArray[np.bool_]:
    if value is None:
        value = np.zeros(tuple(frame.values()))
    value = in_unit("bad_pixels", value, "")
    with contextlib.suppress(TypeError, ValueError):  # `finite_array` says what is wrong.
        value = np.add(value, 0)
    numbers = finite_array("bad_pixels", value, {**frame})
    if not np.isin(numbers, (0, 1)).all():
        raise InputError("bad_pixels must be true or false for each pixel")
    mask = numbers.astype(bool)
    mask.flags.writeable = False
    return mask


def _checked_response(value: ArrayLike, telescopes: int) -> NDArray[np.float64]:
    response = finite_array(
        "actuator_response", value, {"telescopes": telescopes, "taps": None}, unit="um / V"
    )
    if response.shape[1] > MAX_TAPS:
        raise InputError(f"{response.shape[1]} actuator taps is over the limit of {MAX_TAPS}")
    for telescope, taps in enumerate(response, start=1):
        if abs(taps.sum()) <= max(0.05 * np.abs(taps).sum(), 1e-9):
            raise InputError(
                f"actuator_response of telescope {telescope} sums to about zero, "
                "so that actuator cannot hold a path"
            )
    return response
