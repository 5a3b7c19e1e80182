"""Write a file whole or not at all, and never over another unasked."""

import contextlib
import os
import secrets
from os import PathLike
from pathlib import Path

from ftcore.errors import InputError


def check_writable(path: str | PathLike[str], overwrite: bool) -> None:
    """Raise now whatever `save_bytes` would raise later."""
    _save(path, None, overwrite)


def save_bytes(path: str | PathLike[str], content: bytes, overwrite: bool) -> None:
    _save(path, content, overwrite)


def _save(path: str | PathLike[str], content: bytes | None, overwrite: bool) -> None:
    try:
        file = Path(os.path.realpath(Path(path).expanduser()))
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
                _publish(draft, file, overwrite)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
    except InputError:
        raise
    except FileExistsError:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None


def _publish(draft: Path, file: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(draft, file)  # Unlike a rename, this fails if the name was taken meanwhile.
            return
        except FileExistsError:
            raise
        except OSError:  # This file system has no links, so claim the name first.
            file.touch(exist_ok=False)
    draft.replace(file)
