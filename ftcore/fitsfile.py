"""Open a FITS file that a user gave us, or say plainly why it cannot be read."""

import contextlib
import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from os import PathLike
from typing import Any

from ftcore.errors import InputError
from ftcore.files import read_bytes

_GZIP_MAGIC = b"\x1f\x8b"


@contextlib.contextmanager
def open_fits(path: str | PathLike[str], max_bytes: int) -> Iterator[Any]:
    """Yield astropy's HDU list. The file may be gzipped; `max_bytes` holds after unpacking too."""
    from astropy.io import fits

    content = read_bytes(path, max_bytes)
    if content.startswith(_GZIP_MAGIC):
        content = _unzipped(path, content, max_bytes)
    if not content.startswith(b"SIMPLE"):
        raise InputError(f"{path} is not a FITS file")
    if len(content) % 2880:
        raise InputError(f"{path} is cut short: it ends inside a FITS block")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ESO headers are untidy; real damage is raised below.
            with fits.open(io.BytesIO(content), lazy_load_hdus=False) as hdus:
                last = hdus.fileinfo(len(hdus) - 1)
                if last["datLoc"] + last["datSpan"] > len(content):
                    raise InputError(f"{path} is cut short: its {hdus[-1].name} is incomplete")
                yield hdus
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, fits.VerifyError) as error:
        raise InputError(f"{path} is damaged or cut short: {error}") from None


def _unzipped(path: str | PathLike[str], content: bytes, max_bytes: int) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or cut-short gzip file: {error}") from None
    if len(unpacked) > max_bytes:
        raise InputError(f"{path} unpacks to over the limit of {max_bytes / 2**20:g} MiB")
    return unpacked
