"""Which settings are secrets, and how to show whatever holds one."""

import re
from collections.abc import Mapping
from typing import Any

WITHHELD = "(withheld)"

_NAME = re.compile(r"(token|passw|passphrase|secret|api_?key)(?!\w*_(file|path)\b)\w*", re.I)
_PASSWORD_IN_URL = re.compile(r"(://[^/:@\s]*:)[^/\s]*(?=@)")


def is_secret(name: object) -> bool:
    return bool(_NAME.search(str(name)))


def without_secrets(value: Any) -> Any:
    """Go through nested tables and lists. A secret's name stays, and its value goes."""
    if isinstance(value, Mapping):
        return {
            name: WITHHELD if is_secret(name) and _is_set(one) else without_secrets(one)
            for name, one in value.items()
        }
    if isinstance(value, list | tuple):
        return [without_secrets(one) for one in value]
    return without_password(value) if isinstance(value, str) else value


def up_to_a_secret(line: str) -> str:
    """In text that could not be parsed, a secret may be anywhere after its name."""
    found = _NAME.search(line)
    return without_password(f"{line[: found.end()]} {WITHHELD}" if found else line)


def without_password(url: str) -> str:
    return _PASSWORD_IN_URL.sub(rf"\1{WITHHELD}", url)


def _is_set(value: Any) -> bool:
    return bool(value) if isinstance(value, str) else not isinstance(value, bool | None)
