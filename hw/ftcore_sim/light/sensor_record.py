"""A user's raw accelerometer record: the path that it implies, and the readings that go with it."""

import io
import zipfile
import zlib

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore.files import read_bytes
from ftcore_sim.sensor_settings import SensorRecord

Array = NDArray[np.float64]

_MAX_BYTES = 64 * 2**20
_MAX_VALUES = 16_000_000  # once it is resampled
_MIN_SAMPLES = 16
_MAX_PATH_UM = 1e4
_GLITCH_DEVIATIONS = 200  # Real bursts reach 20 median deviations, and glitches 50,000.


class Record:
    """One lap of it, at the simulator's step."""

    def __init__(self, settings: SensorRecord, telescopes: int, step_s: float) -> None:
        self._settings = settings
        self._raw = raw = _read(settings)
        if raw.shape[1:] != (telescopes, len(settings.weights)) or len(raw) < _MIN_SAMPLES:
            raise InputError(
                f"{settings.file} has shape {raw.shape}, but must have at least {_MIN_SAMPLES} "
                f"samples of {telescopes} telescopes and {len(settings.weights)} sensors, "
                "one for each weight"
            )
        steps = max(round(len(raw) * settings.period_s / step_s), 1)
        if steps * raw[0].size > _MAX_VALUES:
            limit_s = _MAX_VALUES / raw[0].size * step_s
            raise InputError(f"{settings.file} lasts over the limit of {limit_s:.0f} s")
        self._middles = np.arange(steps) * len(raw) / steps  # in samples
        self._ends = self._middles + len(raw) / steps / 2
        self._clean = np.apply_along_axis(_without_glitches, 0, raw)

    def path_um(self) -> Array:
        """(steps, telescopes): integrated twice in the Fourier domain, so it loops with no seam."""
        settings, samples = self._settings, len(self._raw)
        frequency_hz = np.fft.rfftfreq(samples, settings.period_s)[:, None]
        to_um = -1e6 * frequency_hz**2 / (frequency_hz**4 + settings.high_pass_hz**4)
        spectrum = np.fft.rfft(self._clean @ settings.weights, axis=0) * to_um / (2 * np.pi) ** 2
        path_um = np.fft.irfft(spectrum, samples, axis=0)
        if not (np.abs(path_um) <= _MAX_PATH_UM).all():
            raise InputError(
                f"{settings.file} gives paths of over {_MAX_PATH_UM:g} µm. Are the weights in "
                "m/s² for a reading of 1?"
            )
        return _at(self._middles, path_um)

    def readings(self) -> Array:
        """(steps, telescopes, sensors) at the end of each step, with the glitches and the gaps."""
        faults = (self._raw - self._clean)[self._ends.astype(int) % len(self._raw)]
        return np.asarray(_at(self._ends, self._clean) + faults)

    def rms(self) -> Array:
        """(telescopes, sensors) without the glitches."""
        return np.asarray(self._clean.std(axis=0))


def _read(settings: SensorRecord) -> Array:
    stream = io.BytesIO(read_bytes(settings.file, _MAX_BYTES))
    try:
        if zipfile.is_zipfile(stream):
            stream = _member(settings, zipfile.ZipFile(stream))
        stream.seek(0)
        raw = np.lib.format.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{settings.file} is not a whole .npy or .npz file: {error}") from None
    if raw.dtype.kind not in "fiu":
        raise InputError(f"{settings.file} holds {raw.dtype}, but must hold real numbers")
    return np.asarray(raw, float)


def _member(settings: SensorRecord, archive: zipfile.ZipFile) -> io.BytesIO:
    members = {one.filename.removesuffix(".npy"): one for one in archive.infolist()}
    name = settings.array or (next(iter(members)) if len(members) == 1 else "")
    if name not in members:
        raise InputError(
            f"{settings.file} holds {', '.join(members) or 'nothing':.200}. "
            "Name one of them in sim.sensor_record.array."
        )
    if members[name].file_size > _MAX_BYTES:
        raise InputError(f"{settings.file}: {name} is over the limit of {_MAX_BYTES >> 20} MiB")
    return io.BytesIO(archive.read(members[name]))


def _without_glitches(series: Array) -> Array:
    """A mirror does not move by what a glitch says, so the path bridges it."""
    sound = np.isfinite(series)
    if not sound.any():
        return np.zeros_like(series)
    deviation = np.abs(series - np.median(series[sound]))
    if typical := np.median(deviation[sound]):
        sound &= deviation <= _GLITCH_DEVIATIONS * typical
    return np.asarray(np.interp(np.arange(len(series)), np.flatnonzero(sound), series[sound]))


def _at(samples: Array, lap: Array) -> Array:
    from scipy.interpolate import CubicSpline  # Slow to import, and most runs have no file.

    closed = np.concatenate([lap, lap[:1]])
    return np.asarray(CubicSpline(np.arange(len(closed)), closed, bc_type="periodic")(samples))
