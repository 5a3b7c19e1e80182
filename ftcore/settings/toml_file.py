"""Read a settings file, or show the line that is wrong."""

import tomllib
from os import PathLike
from typing import Any

from ftcore.errors import InputError
from ftcore.files import read_text

_MAX_BYTES = 2**20


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, _MAX_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
