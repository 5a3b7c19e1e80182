"""The largest instrument that a calibration may describe."""

MAX_TELESCOPES = 16
MAX_CHANNELS = 128
MAX_OUTPUTS = 2048
MAX_TAPS = 32
MAX_IMAGE_PIXELS = 2**20
