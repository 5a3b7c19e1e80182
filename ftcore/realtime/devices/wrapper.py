"""A backend that stands for another, and changes only some of its members."""

from typing import Any, ClassVar

from ftcore.realtime.abi import Backend, Port


class Wrapper(Backend):
    """Whatever a subclass neither defines nor sets is read from `inner`, methods included.

    A `calibration` that is set on the wrapper goes to `inner`, which may rely on having it.
    """

    withheld: ClassVar[tuple[str, ...]] = ()
    """Members of `inner` that are not true of the wrapper, beyond those with a default."""

    def __init__(self, inner: Backend) -> None:
        self.inner = inner

    def open(self) -> tuple[Port, Port]:
        return self.inner.open()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("inner", *self.withheld):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "calibration" and name not in self.withheld:
            self.inner.calibration = value
        else:
            super().__setattr__(name, value)


class _PassedOn:
    """Covers a default of `Backend`, which Python would find before it tried `__getattr__`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, wrapper: Wrapper | None, owner: type) -> Any:
        return self if wrapper is None else getattr(wrapper.inner, self._name)


for _name in vars(Backend).keys() - vars(Wrapper).keys():
    if not _name.startswith("_"):
        setattr(Wrapper, _name, _PassedOn(_name))


def layers(backend: Backend) -> list[Backend]:
    """From this backend down to the one that reads the camera."""
    return [backend, *layers(backend.inner)] if isinstance(backend, Wrapper) else [backend]
