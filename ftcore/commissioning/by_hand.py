"""Ask a person to move the shutters, and see from the pixels that they have."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ftcore.base.baselines import baseline_matrix, baseline_names
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.combiner import Announce, Beams, beam_alone
from ftcore.commissioning.detector import Detector, lost
from ftcore.commissioning.fringes import coherence
from ftcore.commissioning.lit_detector import is_dark, lit_share
from ftcore.commissioning.piston_scan import PistonScan

Ask = Callable[[str], None]
"""Returns once the person says that this is done, or raises `StoppedError`."""
Found = TypeVar("Found")

_TRIES = 4
_LOOK_FRAMES = 200
_FRINGE_POWER = 0.05  # Of that with every beam open. More shows that both of a pair are open.
_OPEN_POWER = 0.4
_LIT_SHARE = 0.15  # of one beam's part of the light


def insist(ask: Ask, request: str, check: Callable[[], Found]) -> Found:
    """Ask until `check` no longer raises, and say each time what it saw."""
    complaint = ""
    for _ in range(_TRIES):
        ask(f"{complaint}{request}")
        try:
            return check()
        except MeasurementError as error:
            seen = str(error).rstrip(".")
            complaint = f"That is not right yet: {seen}.\n"
    raise MeasurementError(f"after {_TRIES} tries, {seen}")


class Hands:
    """`scan`, with every beam open, tells what each pair's fringes look like, and where."""

    def __init__(self, bench: Bench, ask: Ask, scan: PistonScan, frames: int) -> None:
        self._bench, self._ask, self._scan, self._frames = bench, ask, scan, frames
        self._names = baseline_names(bench.telescopes)
        self._combined = scan.fringes_adu.any(axis=(1, 2))

    def dark(self, detector: Detector) -> Array:
        """Return (frames, channels, outputs) ADU."""

        def check() -> Array:
            self._bench.move_to(np.zeros(self._bench.telescopes))
            pixels = self._bench.hold(self._frames).pixels
            readings = np.where(np.isfinite(pixels), pixels, detector.dark_adu)[~lost(pixels)]
            if not is_dark(self._scan, np.median(readings, axis=0)):
                raise MeasurementError("light still reaches the camera")
            return pixels

        return insist(self._ask, "Close every shutter, or block every beam.", check)

    def beams(self, detector: Detector, announce: Announce) -> Beams:
        beams = []
        for beam in range(self._bench.telescopes):
            announce(f"beam {beam + 1} alone")
            request = f"Open beam {beam + 1} alone, with the lamp on."
            beams.append(insist(self._ask, request, lambda j=beam: self._alone(detector, j)))  # type: ignore[misc]
        return Beams(*map(np.array, zip(*beams, strict=True)))

    def open_all(self, detector: Detector) -> None:
        def check() -> None:
            faint = self._combined & (self._fringe_power(detector) < _OPEN_POWER)
            if faint.any():
                names = ", ".join(np.compress(faint, self._names))
                raise MeasurementError(f"the fringes have not come back on {names}")

        insist(self._ask, "Open every shutter again. This is the last request.", check)

    def _alone(self, detector: Detector, beam: int) -> tuple[Array, Array, Mask]:
        if (power := self._fringe_power(detector)).max() > _FRINGE_POWER:
            raise MeasurementError(f"both beams of {self._names[power.argmax()]} are open")
        light, valid = detector.light(self._bench.hold(self._frames).pixels)
        found = beam_alone(beam, light[valid])
        own = baseline_matrix(self._bench.telescopes)[:, beam] != 0
        share = lit_share(self._scan, found[0] + detector.dark_adu, detector.dark_adu)
        least = _LIT_SHARE / self._bench.telescopes
        if (missing := own & (share < least)).any():
            raise MeasurementError(
                f"the outputs of {self._names[missing.argmax()]} are dark, "
                f"so beam {beam + 1} is not open"
            )
        # Where every beam falls on every pixel, none can be told from another. Nor need it be.
        size = np.abs(self._scan.fringes_adu) ** 2
        on_own = size[own].sum(axis=0) > 0.1 * size.sum(axis=0)
        apart = np.sum(size * on_own, axis=(1, 2)) < 0.1 * size.sum(axis=(1, 2))
        if (stray := apart & (share > _LIT_SHARE)).any():
            raise MeasurementError(
                f"the outputs of {self._names[stray.argmax()]} are lit, so another beam is open"
            )
        return found

    def _fringe_power(self, detector: Detector) -> Array:
        """(baselines,) to that in the scan, from playing its start again."""
        bench, zero = self._bench, np.zeros(self._bench.telescopes)
        bench.move_to(zero)
        light, valid = detector.light(bench.play(self._scan.commands[:_LOOK_FRAMES]).pixels)
        bench.move_to(zero)
        fringes = self._scan.fringes_adu.swapaxes(0, 1) * ~detector.bad_pixels[:, None]
        seen = coherence(fringes, light[valid] - light[valid].mean(axis=0))
        # Noise is not alike from one frame to the next.
        power = np.mean(seen[..., 1:] * seen[..., :-1].conj(), axis=2).real
        weight = np.square(np.abs(fringes)).sum(axis=2)
        return np.asarray((weight * power).sum(axis=0) / weight.sum(axis=0).clip(min=1e-300))
