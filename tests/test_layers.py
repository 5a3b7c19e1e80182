import ast
import importlib

import pytest

from tests.helpers.support import PUBLIC_PACKAGES, ROOT


@pytest.mark.parametrize("folder", ["hw", "plugins", "examples"])
def test_bundled_plugins_use_only_what_a_strangers_could(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "ftcore":
                assert node.module in PUBLIC_PACKAGES, path
                exported = importlib.import_module(node.module).__all__
                assert {alias.name for alias in node.names} <= set(exported), path


@pytest.mark.parametrize("package", PUBLIC_PACKAGES)
def test_every_public_name_exists(package):
    module = importlib.import_module(package)
    assert all(hasattr(module, name) for name in module.__all__)
