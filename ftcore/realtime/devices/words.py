"""Pass on what a vendor's code has to say."""

from ftcore.errors import FtcoreError


def words_for(error: BaseException) -> str:
    if isinstance(error, FtcoreError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
