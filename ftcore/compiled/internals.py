"""numba may change its private interfaces in any release. When it has, say so."""

import contextlib
from collections.abc import Iterator

import llvmlite
import numba

from ftcore.base.errors import FtcoreError, words_for

# As in pyproject.toml. `make test-numba` tries both ends.
_OLDEST = (0, 60)
_FIRST_UNTESTED = (0, 69)


@contextlib.contextmanager
def blaming_numba() -> Iterator[None]:
    """Around our own use of those interfaces, where nothing of a user's can fail."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise _blame(error) from error


@contextlib.contextmanager
def blaming_untested_numba() -> Iterator[None]:
    """Around a whole compilation. With a release that we know, a failure is the function's own."""
    try:
        yield
    except (FtcoreError, numba.core.errors.ForceLiteralArg):  # The second asks for another try.
        raise
    except Exception as error:
        if _OLDEST <= numba.version_info.short < _FIRST_UNTESTED:
            raise
        raise _blame(error) from error


def require(owner: object, *names: str) -> None:
    """To override or assign a name that numba has dropped would do nothing, in silence."""
    for name in names:
        getattr(owner, name)


def _blame(error: Exception) -> FtcoreError:
    wanted = "numba>={}.{},<{}.{}".format(*_OLDEST, *_FIRST_UNTESTED)
    return FtcoreError(
        f"ftcore cannot compile with numba {numba.__version__} and llvmlite "
        f"{llvmlite.__version__} ({words_for(error)}). It relies on numba's internals, "
        f"so install a release that it is tested with: pip install '{wanted}'"
    )
