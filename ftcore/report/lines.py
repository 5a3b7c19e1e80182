"""Share the baselines' spectra out among the telescopes, and find each one's vibration lines."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_matrix
from ftcore.report.resonances import Line, LineFinder
from ftcore.telemetry.welch import Welch

Array = NDArray[np.float64]

_MAX_LINES = 10
_LEAKING_SHARE = 0.4  # Of the other telescopes' spectra, into the scatter of one's own.


@dataclass(frozen=True)
class Vibration:
    """Of one telescope, or of a baseline whose two cannot be told apart."""

    name: str
    density: Array
    limit: Array
    """A density under this cannot be told from the other telescopes'."""
    lines: list[Line]

    @property
    def title(self) -> str:
        return f"{'Baseline' if '–' in self.name else 'Telescope'} {self.name}"


def vibrations(welch: Welch, names: tuple[str, ...]) -> list[Vibration]:
    """Telescopes shake independently, so a baseline's spectrum is the sum of its two.

    Solving that puts a line on its own telescope. The spectra of zero-mean paths would show it
    on all of them.
    """
    present = welch.segments >= max(welch.segments.max() / 4, 1)
    members, spectra = np.abs(baseline_matrix(len(names)))[present], welch.open_loop[present]
    segments = int(welch.segments[present].min())
    finder = LineFinder(welch, segments)
    seen = np.flatnonzero(members.sum(axis=0))

    def examined(name: str, density: Array, doubt: Array) -> Vibration:
        lines = finder.find(density, doubt)[:_MAX_LINES]
        return Vibration(name, density, 3 * doubt / np.sqrt(segments), lines)

    if np.linalg.matrix_rank(members) < len(seen):
        return [
            examined("–".join(np.compress(pair, names)), density, np.zeros_like(density))
            for pair, density in zip(members, spectra, strict=True)
        ]
    found = []
    for telescope, own in zip(seen, (np.linalg.pinv(members) @ spectra)[seen], strict=True):
        its_baselines = spectra[members[:, telescope] > 0]
        own = np.minimum(own, its_baselines.min(axis=0))
        doubt = _LEAKING_SHARE * (its_baselines.mean(axis=0) - np.maximum(own, 0))
        found.append(examined(names[telescope], own, doubt))
    return found
