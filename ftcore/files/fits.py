"""Open a FITS file that a user gave us, or say plainly why it cannot be read."""

import contextlib
import functools
import gzip
import io
import os
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from os import PathLike
from typing import Any

from ftcore.base.errors import InputError
from ftcore.files.reading import read_bytes

# astropy and gzip trip over a spoilt file in all of these ways.
_DAMAGE = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, AssertionError)
_CONFIG_HOME = "XDG_CONFIG_HOME"
_COMPRESS_MAGIC = b"\x1f\x9d"
_GZIP_MAGIC = b"\x1f\x8b"


@functools.cache
def import_fits() -> Any:
    """`astropy.io.fits`, whose import needs a home and takes over the showing of warnings."""
    with contextlib.ExitStack() as undo:
        undo.callback(setattr, warnings, "showwarning", warnings.showwarning)
        if os.path.expanduser("~") == "~":
            folder = undo.enter_context(tempfile.TemporaryDirectory())
            os.mkdir(os.path.join(folder, "astropy"))
            if (before := os.environ.get(_CONFIG_HOME)) is None:
                undo.callback(os.environ.pop, _CONFIG_HOME)
            else:
                undo.callback(os.environ.__setitem__, _CONFIG_HOME, before)
            os.environ[_CONFIG_HOME] = folder
        from astropy.io import fits
    return fits


@contextlib.contextmanager
def quiet_astropy() -> Iterator[None]:
    """ESO headers are untidy, and real damage raises. The host's own warnings still show."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"astropy(\.|$)")
        yield


@contextlib.contextmanager
def naming_damage(path: str | PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file is that file's fault, so name it."""
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, OSError, EOFError, zlib.error, import_fits().VerifyError) as error:
        if reason := getattr(error, "strerror", None):  # Only the system's own errors have one.
            raise InputError(f"cannot read {path}: {reason}") from None
        raise InputError(f"{path} is damaged or cut short: {error}") from None


def unpacked(path: str | PathLike[str], stream: Any) -> Any:
    """A FITS file's bytes as a stream, from one that may be gzipped. Both can `peek`."""
    if stream.peek(2).startswith(_COMPRESS_MAGIC):
        raise InputError(f"{path} is packed with compress. Run gunzip on it first.")
    if stream.peek(2).startswith(_GZIP_MAGIC):
        stream = gzip.GzipFile(fileobj=stream)
    if not stream.peek(6).startswith(b"SIMPLE"):
        raise InputError(f"{path} is not a FITS file")
    return stream


@contextlib.contextmanager
def open_fits(path: str | PathLike[str], max_bytes: int) -> Iterator[Any]:
    """Yield astropy's HDU list of a whole file. `max_bytes` holds after unpacking too."""
    fits, stream = import_fits(), io.BufferedReader(io.BytesIO(read_bytes(path, max_bytes)))
    with naming_damage(path), quiet_astropy():
        try:
            content = unpacked(path, stream).read(max_bytes + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged or cut-short gzip file: {error}") from None
        if len(content) > max_bytes:
            raise InputError(f"{path} unpacks to over the limit of {max_bytes / 2**20:g} MiB")
        if len(content) % 2880:
            raise InputError(f"{path} is cut short: it ends inside a FITS block")
        with fits.open(io.BytesIO(content), lazy_load_hdus=False) as hdus:
            for number, hdu in enumerate(hdus):
                if not isinstance(hdu, fits.hdu.base.ExtensionHDU if number else fits.PrimaryHDU):
                    raise InputError(f"{path} is damaged: header {number + 1} is not standard FITS")
            last = hdus.fileinfo(len(hdus) - 1)
            if last["datLoc"] + last["datSpan"] > len(content):
                raise InputError(f"{path} is cut short: its {hdus[-1].name} is incomplete")
            yield hdus
