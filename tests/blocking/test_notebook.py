"""The example notebook and the README's example, in a real Jupyter kernel."""

import re

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.helpers.support import ROOT


async def test_the_notebook_and_the_readmes_example_run_in_jupyter(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    readme = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    notebook.cells.append(nbformat.v4.new_code_cell(readme))
    kernel = AsyncKernelManager(
        ip="127.0.0.1",
        connection_file=str(tmp_path / "kernel.json"),
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),  # Only this environment's Python.
    )
    await NotebookClient(notebook, kernel).async_execute(cleanup_kc=True, cwd=tmp_path)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("beta Pic" in one.get("text/plain", "") for one in shown)
    assert any("image/png" in one for one in shown)
    printed = [one.text for one in notebook.cells[-1].outputs if one.name == "stdout"]
    assert len(re.findall(r"\d\.\d*", "".join(printed))) == 12
