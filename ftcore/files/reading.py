"""Read users' files, within a size limit and in whatever encoding their editor chose."""

import codecs
import contextlib
import os
from os import PathLike
from pathlib import Path

from ftcore.base.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: str | PathLike[str], max_bytes: int) -> bytes:
    """Return a file's content, or raise `InputError` if it is missing, unreadable or too large."""
    try:
        file = Path(os.path.expanduser(path))
        if file.stat().st_size <= max_bytes:
            with file.open("rb") as stream:
                content = stream.read(max_bytes + 1)  # A pipe or a device reports no size.
            if len(content) <= max_bytes:
                return content
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"{path} is over the limit of {max_bytes / 2**20:g} MiB")


def read_text(path: str | PathLike[str], max_bytes: int) -> str:
    """Return a text file with plain newlines. It may be UTF-8, -16, -32 or Windows-1252."""
    return decoded(path, read_bytes(path, max_bytes))[0]


def decoded(path: str | PathLike[str], content: bytes) -> tuple[str, list[str]]:
    """Return the text, and those of its lines whose code page had to be guessed."""
    guessed: list[str] = []
    try:
        if encoding := _wide_encoding(content):
            text = content.decode(encoding)
        else:
            text = _by_line(content.removeprefix(codecs.BOM_UTF8), guessed)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), guessed


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None


def _by_line(content: bytes, guessed: list[str]) -> str:
    """Two editors may each have written some of the lines."""
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode()
    lines = []
    for line in content.splitlines(keepends=True):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="replace"))
            guessed.append(lines[-1])
    return "".join(lines)
