"""The notebooks run as written. They share a kernel, so that libraries are imported once."""

import json
import os
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """This environment's Python, whatever kernels the user has installed."""
    folder = tmp_path_factory.mktemp("kernels")
    spec = {"argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]}
    (folder / "here").mkdir()
    (folder / "here" / "kernel.json").write_text(json.dumps(spec))
    specs = KernelSpecManager(kernel_dirs=[str(folder)])
    manager = KernelManager(kernel_name="here", kernel_spec_manager=specs)
    manager.client_class = "jupyter_client.asynchronous.AsyncKernelClient"
    environment = {key: each for key, each in os.environ.items() if key != "MPLBACKEND"}
    environment |= {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(folder / "ipython")}
    manager.start_kernel(env=environment, cwd=str(folder))
    yield manager
    manager.shutdown_kernel()


@each_notebook
def test_a_notebook_is_clean_and_starts_with_the_users_file(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert code[0].source.startswith(("QUOTES = None", "PRICES = None"))
    assert not any(cell.outputs or cell.execution_count for cell in code)


@each_notebook
def test_a_notebook_runs_and_draws(path, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    # %reset also removes __spec__, which a notebook's own Dask cluster needs to start a worker.
    afresh = f"import os\nos.chdir({str(tmp_path)!r})\n%reset -f\n__spec__ = None"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = NotebookClient(notebook, km=kernel, timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        if cell.cell_type == "code" and "report.plot" in cell.source:
            assert any("image/png" in each.get("data", {}) for each in outputs), cell.source
        warned = [each.text for each in outputs if "Warning:" in each.get("text", "")]
        assert all("is not stationary" in text for text in warned)  # The failure on show.
    if folder := os.environ.get("EXECUTED_NOTEBOOKS"):  # The site shows these runs.
        del notebook.cells[0]
        Path(folder).mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, Path(folder) / path.name)
