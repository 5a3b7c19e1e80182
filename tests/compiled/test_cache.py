import ctypes
import importlib
import itertools
import logging
import os
import sys

import numba
import numpy as np
import pytest
from numba.core.bytecode import FunctionIdentity
from numba.core.codegen import JITCPUCodegen

from ftcore.compiled import cache
from tests.helpers.support import ROOT, python

IMPORTS = """
import collections, ctypes, enum, numba, numpy as np
from numba.extending import intrinsic, overload, overload_method, register_jitable
from ftcore.compiled import *
"""
WORDS = np.array([0, 0, 2, 1])  # A struct's header, then its two fields.
RUN = "@entry\ndef run(): return {}\n"

# What `run` returns, and the module `far`, which is in another folder and holds the number.
BAKED = {
    "a module's member": ("far.LIMIT", "LIMIT = {}"),
    "a member made on demand": (
        "far.LIMIT",
        "def __getattr__(name): return {} if name == 'LIMIT' else getattr(enum, name)",
    ),
    "an array": ("far.TABLE[2000]", "TABLE = np.zeros(4000); TABLE[2000] = {}"),
    "a named tuple": ("far.P.b", "P = collections.namedtuple('P', 'a b')(0.5, {})"),
    "an enum": ("far.Code.BAD.value", "class Code(enum.Enum): BAD = {}"),
    "a kernel's global": ("far.f()", "N = {}\nf = kernel(lambda: g())\ng = kernel(lambda: N)"),
    "a closure": ("far.f()", "f = (lambda n: kernel(lambda: n))({})"),
    "a default": ("far.f()", "f = kernel(lambda n={}: n)"),
    "a nested function": ("far.f()", "N = {}\nf = kernel(lambda: (lambda: N)())"),
    "a function of numba's": ("far.f()", "f = numba.njit(lambda: {})"),
    "a jitable function": ("far.f()", "f = register_jitable(lambda: {})"),
    "an overload": ("far.f()", "def f(): pass\noverload(f)(lambda: lambda: {})"),
    "an intrinsic": (
        "far.f()",
        "N = {}\n@intrinsic\ndef f(typing):\n"
        "    return numba.int64(), lambda context, *_: context.get_constant(numba.int64, N)",
    ),
    "a struct's layout": (
        f"far.at({WORDS.ctypes.data}).b",
        "fields = dict.fromkeys('ab' if {} == 1 else 'ba', int)\n"
        "at = struct_at(type('S', (Struct,), dict(__annotations__=fields)))",
    ),
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import `near` and `far` anew, as the next process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def start(near, far=""):
        for name, source in (("near", "import far\n" + near), ("far", far)):
            (tmp_path / f"{name}_folder").mkdir(exist_ok=True)
            (tmp_path / f"{name}_folder/{name}.py").write_text(IMPORTS + source)
            monkeypatch.syspath_prepend(tmp_path / f"{name}_folder")
            sys.modules.pop(name, None)
        return importlib.import_module("near")

    yield start
    del sys.modules["near"], sys.modules["far"]


def outcome(function, *arguments):
    """The result, and whether it came from the cache."""
    return function(*arguments), bool(function.stats.cache_hits)


@pytest.mark.parametrize("baked", BAKED)
def test_the_cache_follows_what_is_baked_in(start, baked):
    returned, far = BAKED[baked]
    seen = [outcome(start(RUN.format(returned), far.format(n)).run) for n in (1, 2, 1)]
    assert seen == [(1, False), (2, False), (1, True)]


def test_the_cache_follows_a_method_added_to_one_of_numbas_types(start):
    """numba keeps the first that it is given, so only the files can tell."""
    far = "overload_method(numba.types.Integer, 'test_limit')(lambda x: lambda x: {})"
    seen = [outcome(start(RUN.format("(5).test_limit()"), far.format(n)).run)[1] for n in (1, 2)]
    assert seen == [False, False]


def test_a_users_module_with_a_name_of_pythons_is_followed(start, monkeypatch):
    far = "__name__ = 'wave'\nf = kernel(lambda: {})"
    for number in (1, 2):
        module = start(RUN.format("far.f()"), far.format(number))
        monkeypatch.setitem(sys.modules, "wave", module.far)
        assert module.run() == number


def test_the_cache_follows_the_layout_of_an_argument(start):
    near = "@entry\ndef run(struct): return struct.b"
    for fields in ("a: int; b: int", "b: int; a: int"):
        module = start(near, f"class S(Struct): {fields}")
        assert module.run(module.far.S(a=1, b=2)) == 2


def test_a_c_function_calls_the_address_of_this_start(start):
    near = "@c_function('int32(int64)')\ndef run(x): return call_c(far.ADDRESS, (x,))"
    far = "ADDRESS = ctypes.cast(ctypes.CDLL(None).{}, ctypes.c_void_p).value"
    called = [start(near, far.format(name)).run for name in ("tolower", "toupper")]
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)
    assert [chr(prototype(one.address)(ord("q"))) for one in called] == ["q", "Q"]


def test_an_edit_to_what_no_kernel_uses_compiles_nothing(start):
    near, far = RUN.format("far.f()"), "f = kernel(lambda: 3)\n"
    start(near, far).run()
    assert outcome(start(f"# Moved.\nf = 1\n{near}", f"UNUSED = 4\n{far}").run) == (3, True)


@pytest.mark.parametrize(
    ("returned", "far"),
    [
        ("far.f(far)", "N = {}\nf = kernel(lambda module: module.N)"),
        ("far.f()", "f = numba.njit('int64()')(lambda: {})"),
        ("far.TABLE[0]", "TABLE = np.full(200_000, {})"),
        ("far.f(-far.N)", "N = {}; f = ctypes.CFUNCTYPE(*[ctypes.c_int] * 2)(lambda n: -n)"),
    ],
    ids=["a whole module", "compiled already", "an array kept by address", "ctypes"],
)
def test_what_cannot_be_followed_runs_but_is_not_cached(start, tmp_path, returned, far):
    assert [start(RUN.format(returned), far.format(n)).run() for n in (1, 2)] == [1, 2]
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_kernel_that_keeps_an_old_value_spoils_no_later_start(start):
    near = RUN.format("far.f()") + "@entry\ndef later(): return far.f()"
    far = "N = {}\nf = kernel(lambda: N)"
    module = start(near, far.format(1))
    module.run()
    module.far.N = 2
    assert module.later() == 1
    assert start(near, far.format(2)).later() == 2


def test_closures_that_were_cached_by_different_processes_stay_apart(start, monkeypatch):
    near = "def make(n): return entry(lambda: n)"
    for number in (1, 2):
        monkeypatch.setattr(FunctionIdentity, "_unique_ids", itertools.count(10**6))
        assert start(near).make(number)() == number
    assert [outcome(start(near).make(number)) for number in (1, 2)] == [(1, True), (2, True)]


def test_processors_and_compiler_settings_share_no_file(start, tmp_path, monkeypatch):
    def files():
        assert outcome(start(RUN.format(1)).run) == (1, False)
        return len(list(tmp_path.rglob("*.nbi")))

    assert files() == 1
    with monkeypatch.context() as other:
        other.setattr(JITCPUCodegen, "magic_tuple", lambda self: ("another", "processor", ""))
        assert files() == 2
    with monkeypatch.context() as other:
        other.setattr(numba.config, "LOOP_VECTORIZE", not numba.config.LOOP_VECTORIZE)
        assert files() == 3
    assert outcome(start(RUN.format(1)).run) == (1, True)


def test_the_version_that_has_gone_unused_for_longest_makes_room(start, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_KEPT_VERSIONS", 2)
    hits = []
    for number in (1, 2, 1, 3, 1, 2):
        hits.append(outcome(start(RUN.format(number)).run)[1])
        for file in tmp_path.rglob("*.nbi"):  # A minute passes.
            os.utime(file, (0, file.stat().st_mtime - 60))
    assert hits == [False, False, True, False, True, False]
    assert len(list(tmp_path.rglob("*.nb?"))) == 4


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_file_that_is_cut_short_is_made_again(start, tmp_path, ending):
    start(RUN.format(1)).run()
    os.truncate(next(tmp_path.rglob(f"*.{ending}")), 30)
    assert [outcome(start(RUN.format(1)).run) for _ in range(2)] == [(1, False), (1, True)]


def test_a_first_start_says_so_with_no_logging_set_up(tmp_path):
    (tmp_path / "host.py").write_text(IMPORTS + "entry(lambda: 1)(), entry(lambda: 2)()")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    result = python("-W", "error", tmp_path / "host.py", env=environment)
    assert result.returncode == 0
    assert [line[:18] for line in result.stderr.splitlines()] == ["compiling the loop"]


def test_it_is_no_warning_to_a_host_that_shows_information(start, caplog):
    cache._announce.cache_clear()
    with caplog.at_level(logging.INFO, "ftcore"):
        start(RUN.format(1)).run()
    assert [record.levelname for record in caplog.records] == ["INFO"]


def test_another_process_finds_the_whole_tracker_in_the_cache():
    """conftest.py has compiled it."""
    program = "from tests.helpers.support import simulate; simulate(0.01)"
    result = python("-c", program, cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": "5"})
    assert (result.returncode, result.stderr) == (0, "")
