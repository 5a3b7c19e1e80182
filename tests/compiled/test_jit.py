import importlib
import logging
import sys

import numba
import numpy as np
import pytest
from numba.core import caching

from ftcore.compiled import entry, jit, kernel

SOURCE = "from ftcore.compiled import entry\n@entry\ndef run():\n    return {}\n"


def test_a_reload_runs_new_code_even_after_a_save_that_failed(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.syspath_prepend(tmp_path)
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


@pytest.mark.parametrize("name", ["state.py", "scheduling.py"])
def test_the_files_of_constants_are_in_the_fingerprint(monkeypatch, name):
    package = jit._LAYERS[-1]
    before = jit._fingerprint(package)
    monkeypatch.setitem(jit._imported, package.parent / name, b"edited")
    assert jit._fingerprint(package) != before


def test_with_no_writable_cache_it_warns_and_still_compiles(monkeypatch, caplog):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    jit._announce.cache_clear()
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
