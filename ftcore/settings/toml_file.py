"""Read a settings file as people type it, or show the line that is wrong."""

import contextlib
import logging
import re
import tomllib
from os import PathLike
from typing import Any

from ftcore.base.errors import InputError
from ftcore.base.secrecy import up_to_a_secret
from ftcore.files.reading import decoded, read_bytes
from ftcore.files.versions import check_version

VERSION = 1
_MAX_BYTES = 2**20
_LONGEST_SHOWN = 200
# Strings and comments come first, so that nothing inside them is taken for a slip.
_PIECE = re.compile(
    r"""(?P<text>"{3}(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z) | '{3}.*?(?:'{3,5}|\Z)
        | "(?:\\.|[^"\\\n])*"? | '[^'\n]*'? )
    | (?P<comment>\#[^\n]*)
    | (?P<space>[\u00a0\u2000-\u200b\u202f\u3000\ufeff])
    | (?P<minus>\u2212)
    | (?P<flag>\b(?i:true|false)\b(?!\s*[=.]))""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = {
    r"[“”„‘’]": 'Use straight quotes, as in "gravity".',
    r"=\s*[+-]?\d+,\d": "A comma could be a decimal mark or part two values: write 2.5, or [2, 5].",
    r"=\s*\"[^\"]*\\": "Put a path with backslashes in single quotes.",
    r"=[^\"'#]*;": "Part the values of a list with commas, and give each setting its own line.",
    r"=\s*[^\s\d\"'\[{+.-]": 'Put text in quotes, as in law = "gravity".',
    r"^\s*[^\s\[=\"'\d+-][^=]*$": "A setting is name = value, and a title must start with #.",
}


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    text, guessed = decoded(path, read_bytes(path, _MAX_BYTES))
    try:
        values = _parsed(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_line_at(error, text)}") from None
    for line in [line for line in guessed if _has_accented_text(line)][:1]:
        logging.getLogger("ftcore").warning(
            "%s is not UTF-8, so it was read as Windows-1252. If %.200r is not what you wrote, "
            "save it as UTF-8.",
            path,
            up_to_a_secret(line.strip()),
        )
    for name in [name for name in values if name.lower() == "version"]:
        version = values.pop(name)
        check_version(path, 1 if version == "1" else version, VERSION)
    return values


def _parsed(text: str) -> dict[str, Any]:
    """Valid TOML is never touched. In any other, the slips with only one meaning are mended."""
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    return tomllib.loads(_PIECE.sub(_mended, text))


def _mended(piece: re.Match[str]) -> str:
    mended = {"space": " ", "minus": "-", "flag": piece[0].lower()}
    return mended.get(str(piece.lastgroup), piece[0])


def _has_accented_text(line: str) -> bool:
    return any(piece["text"] and not piece[0].isascii() for piece in _PIECE.finditer(line))


def _line_at(error: Exception, text: str) -> str:
    lines = text.rstrip().split("\n")
    found = re.search(r"at line (\d+)", str(error))
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()[:_LONGEST_SHOWN]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f": {up_to_a_secret(line)!r}. {hint}".rstrip()
