"""Write a file whole or not at all, and never over another unasked."""

import contextlib
import os
import secrets
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from ftcore.base.errors import InputError


def check_writable(path: str | PathLike[str], overwrite: bool) -> None:
    """Raise now whatever `save_bytes` would raise later."""
    _save(path, None, overwrite)


def check_output(path: Path, overwrite: bool, recording: Iterable[Path]) -> None:
    """Like `check_writable`, for what is made from these files and must not replace them."""
    check_writable(path, overwrite)
    file = _target(path)
    if file.exists() and any(map(file.samefile, recording)):
        raise InputError(f"{path} is the recording itself")


def save_bytes(path: str | PathLike[str], content: bytes, overwrite: bool) -> None:
    _save(path, content, overwrite)


def _target(path: str | PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _save(path: str | PathLike[str], content: bytes | None, overwrite: bool) -> None:
    try:
        file = _target(path)
        if file.exists() and not file.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device")
        if file.exists() and not overwrite:
            raise FileExistsError
        draft = file.with_name(f".ftcore-{secrets.token_hex(6)}.part")
        try:
            with draft.open("xb") as stream:
                stream.write(content or b"")
                stream.flush()
                os.fsync(stream.fileno())
            if content is not None:
                publish(draft, file, overwrite)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
    except InputError:
        raise
    except FileExistsError:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None


def publish(draft: Path, file: Path, overwrite: bool) -> None:
    """Give a finished draft its name. The caller removes the draft, if it is still there."""
    if not overwrite:
        try:
            os.link(draft, file)  # Unlike a rename, this fails if the name was taken meanwhile.
            return
        except FileExistsError:
            raise
        except OSError:  # This file system has no links, so claim the name first.
            file.touch(exist_ok=False)
    draft.replace(file)
