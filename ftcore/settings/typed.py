"""The text of a variable or a flag. What it means depends on the setting that it is for."""

import contextlib
import tomllib
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, Literal, get_args, get_origin

from pydantic import SecretBytes, SecretStr

from ftcore.base.errors import InputError
from ftcore.base.secrecy import WITHHELD, is_secret, up_to_a_secret
from ftcore.base.section import alternatives

_QUOTES = ('"', "'")


class Typed(str):
    """Text that has yet to meet its setting."""

    def read(self, name: str, annotation: Any) -> Any:
        """Text is taken as it is, less any quotes around it. Lists and tables are TOML."""
        text, kinds = str(self), alternatives(annotation)
        are_text = [_is_text(kind) for kind in kinds if kind is not type(None)]
        if text.lower() in ("none", "null"):
            return text if all(are_text) and type(None) not in kinds else None
        if not text and all(_is_a(kind, PurePath | None) for kind in kinds):
            raise InputError(f"{name} is empty. Give a path, or none.")
        is_quoted = text.startswith(_QUOTES) and text.endswith(text[0])
        if not text.startswith(("[", "{", *_QUOTES)) or (all(are_text) and not is_quoted):
            return text
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError) as error:
            if any(are_text):
                return text
            shown = WITHHELD if is_secret(name) else up_to_a_secret(text)
            raise InputError(f"{name}: {shown!r:.80} is not TOML: {error}") from None


def as_table(value: Any) -> Any:
    """The table that was typed, if it is one. Anything else comes back as it is."""
    if isinstance(value, Typed) and isinstance(table := untyped(value), Mapping):
        return table
    return value


def untyped(value: Any) -> Any:
    """Read whatever was typed as well as can be done with no model to go by."""
    if isinstance(value, Typed):
        with contextlib.suppress(InputError):
            return value.read("", Any)
        return str(value)
    if isinstance(value, Mapping):
        return {name: untyped(one) for name, one in value.items()}
    return value


def _is_text(kind: Any) -> bool:
    if get_origin(kind) is Literal:
        return all(isinstance(choice, str) for choice in get_args(kind))
    return _is_a(kind, str | PurePath | SecretStr | SecretBytes)


def _is_a(kind: Any, classes: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, classes)
