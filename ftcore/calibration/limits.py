"""The largest instrument that a calibration may describe, and the least stroke for a search."""

MAX_TELESCOPES = 16
MAX_CHANNELS = 128
MAX_OUTPUTS = 2048
MAX_TAPS = 32
MAX_IMAGE_PIXELS = 2**20
_LONG_STROKE_UM = 9.0


def is_short(stroke_um: float | None) -> bool:
    """Whether the sky alone can use up this stroke, so that delay lines must carry every move."""
    return stroke_um is not None and stroke_um < _LONG_STROKE_UM
