"""Every format carries a version. Earlier ones are read, and later ones refused by name."""

from os import PathLike

from ftcore.base.errors import InputError


def check_version(path: str | PathLike[str], version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: {version!r:.40} is not a format version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this ftcore reads up to {newest}. "
            "Upgrade ftcore."
        )
