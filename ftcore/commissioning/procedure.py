"""Run the steps in turn, each on what the ones before it found."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ftcore.base.errors import InputError
from ftcore.base.scheduling import RealtimeSettings
from ftcore.calibration import Calibration
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning import combiner
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.by_hand import Ask, Hands, insist
from ftcore.commissioning.detector import Detector, measure_dark, variance_per_adu
from ftcore.commissioning.filing import Filing, filing
from ftcore.commissioning.gains import SAMPLES, FringeCounter
from ftcore.commissioning.lit_detector import estimate_detector
from ftcore.commissioning.pairs import PairScan
from ftcore.commissioning.piston_scan import PistonScan, scan_pistons
from ftcore.commissioning.plan import STEPS, check_plan, most_frames
from ftcore.commissioning.taps import BRIEF, THOROUGH, Taps, measure_taps
from ftcore.realtime.abi import Backend

_MIN_SCAN_FRAMES = 600
_BASELINES_A_SCAN = 6  # More need a longer one, to be told apart.
_MAX_SATURATED_SHARE = 0.03  # More are the lamp's doing, and not the pixels'.
_STEADY_LAMP_SHARE = 0.1
_ZERO_TAKES, _BRIEF_ZERO_TAKES = range(3, 11), range(4, 11)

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
    piston_scan: PistonScan | None = None
    notes: list[str] = field(default_factory=list)  # What was measured, and what assumed.
    warnings: list[str] = field(default_factory=list)
    scheduling: str = "normal"
    seen_period_s: float | None = None
    image_shape: tuple[int, int] | None = None


class Procedure:
    """The constructor checks the plan, and moves nothing.

    With a `mode` it measures in that, and leaves what the file has for the others as it is. With
    `ask`, a person moves the shutters. With neither that nor shutters, every beam stays open.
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
        ask: Ask | None = None,
        realtime: RealtimeSettings | None = None,
    ) -> None:
        known = known if mode is None else known.in_mode(mode)
        self._adds_a_mode = mode is not None and "p2vm" not in steps
        check_plan(backend, known, steps, frames)
        self._known, self._steps, self._frames = known, steps, frames
        self._bench = Bench(
            backend, known, slew_um, should_stop, keep_delay_lines=True, realtime=realtime
        )
        self._wavelengths_um = np.asarray(known.facts["wavelengths"], float)
        self._ask, self._shuttered = ask, bool(backend.shutters) and ask is None
        as_before = Detector.of(known).bad_pixels
        self._masked = np.asarray(known.stated.get("bad_pixels", as_before & False), bool)
        self._faults = {"masked": self._masked, "as before": as_before & ~self._masked}
        self._piston_scan: PistonScan | None = None
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self._noise_adu: Array | None = None
        self._scans: list[PairScan] = []
        self._zero_error_um: float | None = None
        self._taps_found: Taps | None = None
        self._um_per_volt: Array | None = None

    def run(self, show: Show = lambda doing, done: None) -> Result:
        self._show, self._stages_done = show, 0
        with self._bench.opened():
            self._bench.enter_mode(self._known)
            for name, step in self._plan():
                with _blamed_on(f"{name} failed"):
                    step()
        with _blamed_on("the result cannot be used"):
            calibration = self._known.calibration()
            filed = filing(self._known, calibration, self._adds_a_mode, "taps" in self._steps)
        return Result(
            calibration,
            self._steps,
            self._bench.frames,
            self._bench.missed_frames,
            {reason: pixels for reason, pixels in self._faults.items() if pixels.any()},
            self._noise_adu,
            self._scans,
            self._zero_error_um,
            "adu_per_electron" in self._known.facts,
            self._taps_found,
            self._known.mode,
            filed,
            self._piston_scan,
            self._notes,
            self._warnings,
            str(self._bench.scheduling),
            self._bench.seen_period_s,
            self._bench.driver.backend.image_shape,
        )

    def _plan(self) -> list[tuple[str, Callable[[], object]]]:
        plan: list[tuple[str, Callable[[], object]]] = [("the start", self._start)]
        if self._shuttered or self._steps == ("taps",):
            methods = {"dark": self._dark, "gain": self._gain, "p2vm": self._p2vm}
            plan += [(f"step {step}", methods[step]) for step in self._steps if step in methods]
        else:  # One scan serves all three steps.
            plan += [("the piston scan", self._scan_pistons)]
            plan += [("the measure of the light", self._by_hand if self._ask else self._unaided)]
        return plan + [("step taps", self._taps)] * ("taps" in self._steps)

    def _start(self) -> None:
        if self._ask is not None:
            insist(self._ask, "Turn the lamp on, and open every shutter.", self._find_fringes)
        else:
            self._await_delay_lines()

    def _find_fringes(self) -> None:
        self._stages_done = 0
        self._await_delay_lines()
        self._gains()

    def _await_delay_lines(self) -> None:
        self._bench.await_delay_lines()
        note = "delay lines: they report nothing, and are assumed to have gone to 0 µm and stayed"
        if self._bench.silent_delay_lines and note not in self._notes:
            self._notes.append(note)

    def _dark(self) -> None:
        self._announce("the dark")
        self._bench.light([])
        self._learn_dark(self._bench.hold(self._frames).pixels)

    def _learn_dark(self, pixels: Array) -> None:
        dark = measure_dark(pixels, Detector.of(self._known).saturation_adu, self._masked)
        self._noise_adu = dark.noise_adu
        self._renew_faults(dark.faults)
        self._learn(
            dark_adu=dark.level_adu,
            read_noise=dark.read_noise_adu / self._known.facts.get("adu_per_electron", 1.0),
        )

    def _gain(self) -> None:
        self._learn_beams(self._beams())

    def _beams(self) -> combiner.Beams:
        detector = Detector.of(self._known)
        return combiner.measure_beams(self._bench, detector, self._frames, self._announce)

    def _learn_beams(self, beams: combiner.Beams) -> None:
        if "p2vm" in self._steps:
            self._add_fault("dead or unlit", beams.lit.sum(axis=0) == 0)
        facts = self._known.facts
        read_noise_adu = facts["read_noise"] * facts.get("adu_per_electron", 1.0)
        if slope := variance_per_adu(beams.mean_adu, beams.variance_adu2, read_noise_adu):
            gain = slope / facts["excess_noise"]
            self._learn(adu_per_electron=gain, read_noise=read_noise_adu / gain)

    def _p2vm(self) -> None:
        self._learn_beams(beams := self._beams())
        self._scans = combiner.scan_pairs(
            self._bench,
            Detector.of(self._known),
            beams.lit,
            self._gains(),
            self._first_sign(),
            self._wavelengths_um,
            self._frames,
            self._announce,
        )
        self._learn_v2pm(beams.mean_adu, self._frames, _ZERO_TAKES)

    def _learn_v2pm(self, beams_adu: Array, frames: int, takes: range) -> None:
        self._learn(v2pm=combiner.forward_matrix(beams_adu, self._scans))
        self._announce("the zero of phase")
        v2pm, self._zero_error_um = combiner.zeroed(
            self._bench, Detector.of(self._known), self._known.draft(), frames, takes
        )
        self._learn(v2pm=v2pm)

    def _scan_pistons(self) -> None:
        um_per_volt = self._gains()
        self._announce("the fringes of all the beams")
        longer = max(math.comb(len(um_per_volt), 2) / _BASELINES_A_SCAN, 1)
        frames = min(round(max(self._frames, _MIN_SCAN_FRAMES) * longer), most_frames(self._known))
        raw = replace(Detector.of(self._known), dark_adu=np.zeros(self._masked.shape))
        self._bench.light(range(len(um_per_volt)))
        self._piston_scan = scan = scan_pistons(
            self._bench, raw, um_per_volt, self._first_sign(), self._wavelengths_um, frames
        )
        self._scans, self._um_per_volt = scan.pairs, scan.um_per_volt

    def _unaided(self) -> None:
        """The detector and the beams' light, from the scan alone."""
        scan, facts, steps = self._piston_scan, self._known.facts, self._steps
        assert scan is not None
        kept = [] if "dark" in steps else ["dark_adu", "read_noise"]
        kept += [] if "gain" in steps or "p2vm" in steps else ["adu_per_electron"]
        given = {name: facts[name] for name in kept if name in facts} | self._known.stated
        estimate = estimate_detector(scan, ~self._bad_pixels(), given, facts["excess_noise"])
        self._learn(**estimate.facts)
        if "read_noise" in kept and "read_noise" not in self._known.stated:  # It stays, in ADU.
            noise_adu = facts["read_noise"] * facts.get("adu_per_electron", 1.0)
            self._learn(read_noise=noise_adu / estimate.facts["adu_per_electron"])
        self._notes += estimate.notes
        self._warnings += estimate.warnings
        for reason, pixels in estimate.faults.items():
            self._add_fault(reason, pixels)
        if "p2vm" in steps:
            light_adu = (scan.mean_adu - estimate.facts["dark_adu"]) * ~self._bad_pixels()
            beams_adu, by_pairs = combiner.share_out(
                light_adu, scan.fringes_adu, len(scan.um_per_volt)
            )
            if by_pairs:
                self._add_fault("dead or unlit", np.abs(scan.fringes_adu).sum(axis=0) == 0)
            self._notes.append(
                "beams' light: each is assumed to be as bright as the others, and split evenly "
                "among its pairs. Unequal beams then bias the fluxes and visibilities."
                if by_pairs
                else "beams' light: assumed to be equal, so the tracker gives each the mean flux"
            )
            self._learn_v2pm(beams_adu, self._frames // 5, _BRIEF_ZERO_TAKES)

    def _by_hand(self) -> None:
        """The detector and the beams' light, with a person at the shutters."""
        scan, beams = self._piston_scan, None
        assert scan is not None
        assert self._ask is not None
        hands = Hands(self._bench, self._ask, scan, self._frames)
        if "dark" in self._steps:
            self._announce("the dark")
            self._learn_dark(hands.dark(Detector.of(self._known)))
        if "gain" in self._steps or "p2vm" in self._steps:
            self._learn_beams(beams := hands.beams(Detector.of(self._known), self._announce))
        hands.open_all(detector := Detector.of(self._known))
        if beams is not None and "p2vm" in self._steps:
            # The fringes were measured earlier, and must be set against the lamp as it was then.
            then_adu = np.sum(scan.mean_adu - detector.dark_adu, where=~detector.bad_pixels)
            share = float(beams.mean_adu.sum() / then_adu)
            if abs(share - 1) > _STEADY_LAMP_SHARE:
                self._warnings.append(
                    f"the beams one by one add up to {share:.0%} of their light together. The "
                    "lamp has changed, or a beam was half open or was opened for another."
                )
            self._learn_v2pm(beams.mean_adu / share, self._frames, _ZERO_TAKES)

    def _taps(self) -> None:
        draft, um_per_volt = self._known.draft(), self._gains()
        self._announce("the actuators' taps")
        effort = THOROUGH if self._shuttered or self._steps == ("taps",) else BRIEF
        self._taps_found = measure_taps(
            self._bench, Detector.of(self._known), draft, um_per_volt, self._frames, effort
        )
        self._learn(actuator_response=self._taps_found.um_per_volt)

    def _gains(self) -> Array:
        """Their sizes, measured once for whichever steps need them."""
        if self._um_per_volt is None:
            bench, counter, gains = self._bench, FringeCounter(self._wavelengths_um), []
            bench.light(range(bench.telescopes))
            brief = not self._shuttered and self._steps != ("taps",)
            detector = self._first_look(counter) if brief else Detector.of(self._known)
            for telescope in range(bench.telescopes):
                self._announce(f"the gain of actuator {telescope + 1}")
                gains.append(counter.um_per_volt(bench, detector, telescope, brief))
            self._um_per_volt = np.array(gains)
            bench.note_gains(self._um_per_volt)
        return self._um_per_volt

    def _first_look(self, counter: FringeCounter) -> Detector:
        """Find the pixels that cannot be read, and let the faintest stand in for the dark."""
        pixels = self._bench.hold(SAMPLES).pixels
        seen = measure_dark(pixels, Detector.of(self._known).saturation_adu, self._masked)
        faults = {reason: seen.faults[reason] for reason in ("masked", "not finite", "saturated")}
        if faults["saturated"].mean() > _MAX_SATURATED_SHARE:
            raise MeasurementError(f"{faults['saturated'].sum()} pixels saturate. Dim the lamp.")
        self._renew_faults(faults)
        faintest_adu = np.quantile(seen.level_adu[~self._bad_pixels()], 0.05)
        detector = replace(
            Detector.of(self._known), dark_adu=np.full(pixels.shape[1:], faintest_adu)
        )
        counter.note_rest(*detector.light(pixels))
        return detector

    def _first_sign(self) -> float:
        """Fringes cannot tell it. Old taps that are kept must go on fitting the new P2VM."""
        spec, um_per_volt = self._known.spec, self._known.any_um_per_volt
        if um_per_volt is not None and (spec is None or "taps" not in self._steps):
            return math.copysign(1, um_per_volt[0])
        return -1.0 if spec and spec.inverted else 1.0

    def _learn(self, **facts: object) -> None:
        self._known = self._known.with_facts(**facts)

    def _renew_faults(self, faults: dict[str, Mask]) -> None:
        as_before, self._faults = self._faults.get("as before"), dict(faults)
        # Only a new P2VM can show that these are well again.
        if as_before is not None and "p2vm" not in self._steps:
            self._add_fault("as before", as_before)
        self._learn(bad_pixels=self._bad_pixels())

    def _add_fault(self, reason: str, pixels: Mask) -> None:
        self._faults[reason] = pixels & ~self._bad_pixels() | self._faults.get(reason, False)
        self._learn(bad_pixels=self._bad_pixels())

    def _bad_pixels(self) -> Mask:
        return np.asarray(np.any(list(self._faults.values()), axis=0))

    def _announce(self, doing: str) -> None:
        beams = self._known.telescopes
        stages = {"dark": 1, "gain": beams, "p2vm": beams + math.comb(beams, 2) + 1, "taps": 1}
        ramps = beams * ("p2vm" in self._steps or "taps" in self._steps)
        if not self._shuttered and self._steps != ("taps",):
            moves = self._ask is not None
            stages |= {"dark": moves, "gain": moves * beams, "p2vm": moves * beams + 1}
            ramps = beams + 1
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
