import numpy as np
import pytest

from ftcore.base.errors import BackendError
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.bench import Bench
from ftcore.commissioning.procedure import Procedure
from ftcore.realtime import Frame
from tests.helpers.toy_bench import TAPS, Toy, true_calibration


def without_spec(taps=TAPS):
    toy = Toy()
    toy.actuator_spec, toy.calibration = None, true_calibration(taps, stroke=8)
    return toy


def with_file(toy, folder, taps, **more):
    true_calibration(taps, **more).save(folder / "c.fits")
    return Knowledge.of(toy).with_file(folder / "c.fits")


def test_a_file_of_small_gains_widens_neither_range_nor_step(tmp_path):
    toy = without_spec()
    bench = Bench(toy, with_file(toy, tmp_path, TAPS / 10), 1.0, bool)
    with bench.opened():
        bench.move_to(np.full(2, 40.0))
    assert np.max(toy.commands) == 4
    assert np.abs(np.diff(toy.commands, axis=0)).max() == 0.25


def test_each_actuator_keeps_its_own_range(tmp_path):
    known = with_file(without_spec([[2.0], [4.0]]), tmp_path, [[2.0], [2.0]])
    assert known.calibration().stroke == pytest.approx(4)


@pytest.mark.parametrize(("saved_um", "new_um"), [(np.nextafter(4, 0), 8), (3, 3)])
def test_only_a_derived_stroke_grows_with_the_gains(tmp_path, saved_um, new_um):
    known = with_file(Toy(), tmp_path, TAPS / 2, stroke=saved_um)
    assert known.with_facts(actuator_response=TAPS).calibration().stroke == pytest.approx(new_um)


@pytest.mark.parametrize(
    ("volts", "position_um", "message"),
    [
        (-np.inf, 0, "actuator 2 reports -inf V"),
        (4.1, 0, "actuator 2 reports 4.1 V"),
        (0, np.nan, "delay line 2 reports no position"),
        (0, 51, "delay line 2 reports no position"),
    ],
)
def test_nothing_is_sent_from_an_unknown_start(volts, position_um, message):
    toy = Toy()
    toy.delay_line_range_um = 50
    toy.read = lambda _: Frame(toy.expose(), volts=[0, volts], delay_line_um=[0, position_um])
    with pytest.raises(BackendError, match=message):
        Procedure(toy, Knowledge.of(toy), 1.0).run()
    assert len(toy.commands) == 1
