"""Run the steps in turn, each on what the ones before it found."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.combiner import Beams, forward_matrix, measure_beams, scan_pairs, zeroed
from ftcore.commissioning.detector import Detector, measure_dark, variance_per_adu
from ftcore.commissioning.filing import Filing, filing
from ftcore.commissioning.gains import FringeCounter
from ftcore.commissioning.pairs import PairScan
from ftcore.commissioning.plan import STEPS, check_plan
from ftcore.commissioning.taps import Taps, measure_taps
from ftcore.realtime.abi import Backend

Show = Callable[[str, float], None]
"""Told what is about to be measured, and the share of the work that is done."""


@dataclass(frozen=True)
class Result:
    """What a step that was left out would have given is empty, or None."""

    calibration: Calibration
    steps: tuple[str, ...]
    frames: int
    missed_frames: int
    faults: dict[str, Mask]  # The bad pixels, each under one reason.
    noise_adu: Array | None
    scans: list[PairScan]
    zero_error_um: float | None
    gain_is_known: bool
    taps: Taps | None
    mode: str | None  # in which it was measured, and which `calibration` is for
    filing: Filing


class Procedure:
    """The constructor checks the plan, and moves nothing.

    With a `mode` it measures in that, and leaves what the file has for the others as it is.
    """

    def __init__(
        self,
        backend: Backend,
        known: Knowledge,
        slew_um: float,
        steps: tuple[str, ...] = STEPS,
        frames: int = 1000,
        should_stop: Callable[[], bool] = bool,
        mode: str | None = None,
    ) -> None:
        known = known if mode is None else known.in_mode(mode)
        self._adds_a_mode = mode is not None and "p2vm" not in steps
        check_plan(backend, known, steps, frames)
        self._known, self._steps, self._frames = known, steps, frames
        self._bench = Bench(backend, known, slew_um, should_stop, keep_delay_lines=True)
        self._wavelengths_um = np.asarray(known.facts["wavelengths"], float)
        self._faults = {"as before": Detector.of(known).bad_pixels}
        self._noise_adu: Array | None = None
        self._scans: list[PairScan] = []
        self._zero_error_um: float | None = None
        self._taps_found: Taps | None = None
        self._um_per_volt: Array | None = None

    def run(self, show: Show = lambda doing, done: None) -> Result:
        self._show, self._stages_done = show, 0
        methods = {"dark": self._dark, "gain": self._gain, "p2vm": self._p2vm, "taps": self._taps}
        with self._bench.opened():
            self._bench.enter_mode(self._known)
            for step in self._steps:
                with _blamed_on(f"step {step} failed"):
                    methods[step]()
        with _blamed_on("the result cannot be used"):
            calibration = self._known.calibration()
            filed = filing(self._known, calibration, self._adds_a_mode, "taps" in self._steps)
        return Result(
            calibration,
            self._steps,
            self._bench.frames,
            self._bench.missed_frames,
            self._faults,
            self._noise_adu,
            self._scans,
            self._zero_error_um,
            "adu_per_electron" in self._known.facts,
            self._taps_found,
            self._known.mode,
            filed,
        )

    def _dark(self) -> None:
        self._announce("the dark")
        self._bench.light([])
        pixels = self._bench.hold(self._frames).pixels
        dark = measure_dark(pixels, Detector.of(self._known).saturation_adu)
        self._noise_adu, self._faults, facts = dark.noise_adu, dark.faults, self._known.facts
        if "p2vm" not in self._steps:  # Darkness cannot show that these are well again.
            self._add_fault("as before", Detector.of(self._known).bad_pixels)
        self._learn(
            dark_adu=dark.level_adu,
            read_noise=dark.read_noise_adu / facts.get("adu_per_electron", 1.0),
            bad_pixels=self._bad_pixels(),
        )

    def _gain(self) -> None:
        detector = Detector.of(self._known)
        self._learn_gain(measure_beams(self._bench, detector, self._frames, self._announce))

    def _learn_gain(self, beams: Beams) -> None:
        facts = self._known.facts
        read_noise_adu = facts["read_noise"] * facts.get("adu_per_electron", 1.0)
        if slope := variance_per_adu(beams.mean_adu, beams.variance_adu2, read_noise_adu):
            gain = slope / facts["excess_noise"]
            self._learn(adu_per_electron=gain, read_noise=read_noise_adu / gain)

    def _p2vm(self) -> None:
        bench, frames = self._bench, self._frames
        beams = measure_beams(bench, Detector.of(self._known), frames, self._announce)
        self._add_fault("dead or unlit", beams.lit.sum(axis=0) == 0)
        self._learn(bad_pixels=self._bad_pixels())
        self._learn_gain(beams)

        detector, um_per_volt = Detector.of(self._known), self._gains() * self._first_sign()
        self._scans = scan_pairs(
            bench, detector, um_per_volt, self._wavelengths_um, frames, self._announce
        )
        self._learn(v2pm=forward_matrix(beams, self._scans))
        self._announce("the zero of phase")
        v2pm, self._zero_error_um = zeroed(bench, detector, self._known.draft(), frames)
        self._learn(v2pm=v2pm)

    def _taps(self) -> None:
        draft, um_per_volt = self._known.draft(), self._gains()
        self._announce("the actuators' taps")
        taps = measure_taps(self._bench, Detector.of(self._known), draft, um_per_volt, self._frames)
        self._taps_found = taps
        self._learn(actuator_response=taps.um_per_volt)

    def _gains(self) -> Array:
        """Their sizes, measured once for whichever steps need them."""
        if self._um_per_volt is None:
            bench, counter, gains = self._bench, FringeCounter(self._wavelengths_um), []
            bench.light(range(bench.telescopes))
            for telescope in range(bench.telescopes):
                self._announce(f"the gain of actuator {telescope + 1}")
                gains.append(counter.um_per_volt(bench, Detector.of(self._known), telescope))
            self._um_per_volt = np.array(gains)
            bench.note_gains(self._um_per_volt)
        return self._um_per_volt

    def _first_sign(self) -> float:
        """Fringes cannot tell it. Old taps that are kept must go on fitting the new P2VM."""
        spec, um_per_volt = self._known.spec, self._known.any_um_per_volt
        if um_per_volt is not None and (spec is None or "taps" not in self._steps):
            return math.copysign(1, um_per_volt[0])
        return -1.0 if spec and spec.inverted else 1.0

    def _learn(self, **facts: object) -> None:
        self._known = self._known.with_facts(**facts)

    def _add_fault(self, reason: str, pixels: Mask) -> None:
        self._faults[reason] = pixels & ~self._bad_pixels()

    def _bad_pixels(self) -> Mask:
        return np.asarray(np.any(list(self._faults.values()), axis=0))

    def _announce(self, doing: str) -> None:
        beams = self._known.telescopes
        stages = {"dark": 1, "gain": beams, "p2vm": beams + math.comb(beams, 2) + 1, "taps": 1}
        ramps = beams * ("p2vm" in self._steps or "taps" in self._steps)
        total = sum(stages[step] for step in self._steps) + ramps
        self._show(doing, self._stages_done / total)
        self._stages_done += 1


@contextlib.contextmanager
def _blamed_on(blame: str) -> Iterator[None]:
    """By now things have moved, so a refusal is no longer the fault of the user's input."""
    try:
        yield
    except (InputError, MeasurementError) as error:
        raise MeasurementError(f"{blame}: {error}") from None
