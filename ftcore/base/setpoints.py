"""What an instrument can ask of the loop, beyond a plain setpoint."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Dispersion:
    """A dispersion correction, with one value for each telescope in either field.

    Args:
        curvature: D in rad, where the light carries a phase of D·(1 − λ0/λ)² across the tracker's
            band. The tracker takes it out before it measures.
        offset: µm to add to the setpoint, so that the science band's path stays still.
    """

    curvature: ArrayLike | None = None
    offset: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Waveform:
    """A setpoint that the loop itself steps through, over and over.

    Args:
        samples: (samples, telescopes) µm.
        frames_per_sample: How many frames each row lasts.
        start_frame: The frame whose command carries the first row. The waveform's phase is
            always counted from here, so by default it is a function of the frame number alone.
    """

    samples: ArrayLike
    frames_per_sample: int = 1
    start_frame: int = 0


class WaveformTable(NamedTuple):
    """A waveform as plain numbers, which can be compared and sent."""

    samples: tuple[tuple[float, ...], ...]
    frames_per_sample: int
    start_frame: int
