from ftcore.realtime import Backend, Port
from ftcore.realtime.devices.wrapper import Wrapper, layers


class Plain(Backend):
    def open(self):
        return Port(1), Port(2)


class Slower(Wrapper):
    withheld = ("calibration",)

    def __init__(self, inner):
        super().__init__(inner)
        self.delay_line_speed_um_per_s = 1.0


def test_a_wrapper_passes_on_every_member_that_it_does_not_change():
    inner = Plain()
    names = {name for name in vars(Backend) if not name.startswith("_")} - {"open"} | {"its_own"}
    for name in names:
        setattr(inner, name, object())
    outer = Wrapper(Slower(inner))
    changed = {name for name in names if getattr(outer, name) is not getattr(inner, name)}
    assert changed == {"delay_line_speed_um_per_s"}
    assert outer.open() == inner.open()
    assert layers(outer) == [outer, outer.inner, inner]


def test_a_calibration_goes_down_until_a_wrapper_withholds_it():
    outer = Wrapper(Slower(inner := Plain()))
    inner.calibration = "of the camera alone"
    assert not hasattr(outer, "calibration")
    outer.calibration = "from a file"
    assert (outer.inner.calibration, inner.calibration) == ("from a file", "of the camera alone")
