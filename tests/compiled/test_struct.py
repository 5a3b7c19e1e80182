import copy

import numpy as np
import pytest

from ftcore.compiled import Bools1, Floats2, Struct, entry, kernel, struct_at
from tests.helpers.support import python


class Inner(Struct):
    count: int
    grid: Floats2


class Outer(Struct):
    scale: float
    done: bool
    flags: Bools1
    inner: Inner


outer_at = struct_at(Outer)


@kernel
def scale_grid(outer):
    outer.inner.grid[1, 2] *= outer.scale
    outer.inner.count += 1
    outer.flags[2] = outer.done = True


@entry
def scale_by_address(address):
    scale_grid(outer_at(address))


def test_python_and_kernels_share_the_fields():
    outer = Outer(scale=2.5, flags=np.zeros(3), inner=Inner(grid=np.ones((2, 3))))
    scale_by_address(outer.address)
    assert outer.inner.grid.tolist() == [[1, 1, 1], [1, 1, 2.5]]
    assert (outer.inner.count, outer.done, outer.flags.tolist()) == (1, True, [False, False, True])


def test_mistakes_are_errors_rather_than_stray_writes():
    inner = Inner(grid=np.ones((2, 3)))
    with pytest.raises(AttributeError, match="cuont"):
        inner.cuont = 1
    with pytest.raises(ValueError, match="broadcast"):
        inner.grid = np.ones((3, 3))
    with pytest.raises(TypeError, match="2 axes"):
        Inner(grid=np.ones(3))
    with pytest.raises(TypeError, match="must be a"):
        Outer(flags=np.zeros(3), inner=np.zeros(3))
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(inner)
    with pytest.raises(TypeError, match="only compiled code"):
        scale_grid(inner)


def test_a_kernel_that_allocates_does_not_compile():
    with pytest.raises(Exception, match=r"NRT|nrt|Only accept returning"):
        entry(lambda: np.zeros(3).sum())()


def test_an_edit_in_another_file_or_a_damaged_cache_never_runs_stale_code(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from ftcore.compiled import entry\nfrom inner import value\n"
        "@entry\ndef run():\n    return value()\nprint(run(), len(run.stats.cache_hits))\n"
    )

    def run_with(value):
        (tmp_path / "inner.py").write_text(
            f"from ftcore.compiled import kernel\n@kernel\ndef value():\n    return {value}\n"
        )
        return python("outer.py", cwd=tmp_path).stdout.split()

    assert [run_with(1), run_with(1), run_with(22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
    for cached in tmp_path.glob("__pycache__/*.nbc"):
        cached.write_bytes(cached.read_bytes()[:100])
    assert run_with(22) == ["22", "0"]
