import gc
import importlib
import logging
import sys
import tomllib

import numba
import numpy as np
import pytest
from numba.core import caching

from ftcore import FtcoreError
from ftcore.compiled import cache, entry, internals, jit, kernel
from tests.helpers.support import ROOT, python

SOURCE = "from ftcore.compiled import entry\n@entry\ndef run():\n    return {}\n"


def test_a_reload_runs_new_code_even_after_a_save_that_failed(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "_KEPT_VERSIONS", 1)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / ".#edited.py").symlink_to("an editor's lock")
    (tmp_path / "edited.py").write_text(SOURCE.format("int(True)"))
    module = importlib.import_module("edited")
    assert module.run() == 1
    (tmp_path / "edited.py").write_text(SOURCE.format("int(True)").replace("True", "False"))
    with monkeypatch.context() as disk:
        disk.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert importlib.reload(module).run() == 0
    assert importlib.reload(module).run() == 0
    assert sorted(file.suffix for file in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]
    del sys.modules["edited"]


def test_with_no_writable_cache_it_warns_and_still_compiles(monkeypatch, caplog):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    cache._announce.cache_clear()
    with caplog.at_level(logging.WARNING, "ftcore"):
        assert entry(lambda: 7)() == 7
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_bounds_checks_reach_inner_kernels(monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    numba.config.reload_config()
    try:
        beyond = kernel(lambda values: values[2])
        with pytest.raises(IndexError):
            numba.njit(**jit._OPTIONS)(lambda values: beyond(values))(np.zeros(4)[:2])
    finally:
        monkeypatch.undo()
        numba.config.reload_config()


def test_a_kernel_is_compiled_once_whatever_constants_it_is_given():
    scaled = kernel(lambda value, factor=1: value * factor)
    assert entry(lambda: scaled(2, 3) + scaled(5, factor=7))() == 41
    assert len(scaled.overloads) == 1


@pytest.mark.parametrize("threshold", [0, 700, 10**6])
def test_compiling_leaves_the_hosts_garbage_collector_as_it_was(threshold):
    before = gc.get_threshold()
    gc.set_threshold(threshold)
    try:
        with pytest.raises(numba.TypingError):
            entry(lambda: (1).missing)()
        one = kernel(lambda: 1)
        assert entry(lambda: one())() == 1
        assert gc.get_threshold() == (threshold, *before[1:])
    finally:
        gc.set_threshold(*before)


def test_the_numba_that_errors_ask_for_is_the_one_that_pip_is_asked_for():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert str(internals._blame(TypeError())).split("'")[-2] in wanted


@pytest.mark.parametrize(
    "change",
    ["del caching.IndexDataCacheFile", "del codegen.CPUCodeLibrary._get_module_for_linking"],
)
def test_a_numba_that_lacks_what_we_use_is_refused_with_its_version(change):
    result = python(
        "-c", f"from numba.core import caching, codegen; {change}\nimport ftcore.compiled"
    )
    message = result.stderr.splitlines()[-1]
    assert f"FtcoreError: ftcore cannot compile with numba {numba.__version__} " in message
    assert change.split(".")[-1] in message


def test_an_interface_that_changed_its_arguments_is_blamed_on_numba(monkeypatch):
    monkeypatch.setattr(caching.Cache, "load_overload", lambda self: None)
    with pytest.raises(FtcoreError, match=rf"numba {numba.__version__} .*pip install 'numba>="):
        entry(lambda: 7)()


def test_a_failure_to_compile_is_blamed_only_on_a_numba_that_is_untested(monkeypatch):
    with pytest.raises(numba.TypingError):
        entry(lambda: (1).missing)()
    monkeypatch.setattr(numba, "__version__", "7.1.0")
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(7, 1)))
    with pytest.raises(FtcoreError, match=r"(?s)numba 7\.1\.0 .*missing"):
        entry(lambda: (1).missing)()
    assert entry(lambda: 7)() == 7
