import json
import os
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_notebook_is_saved_without_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
@each_notebook
def test_notebook_runs_and_shows_its_figures(path, tmp_path):
    nbclient = pytest.importorskip("nbclient", reason='notebooks need: pip install ".[dev]"')
    pytest.importorskip("ipykernel", reason='notebooks need: pip install ".[dev]"')
    import nbformat
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager

    # With no folders to search, the only kernel is that of this interpreter.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_spec_manager=specs, kernel_name="python3", ip="127.0.0.1")
    assert manager.format_kernel_cmd()[0] == sys.executable
    work = tmp_path / "work"
    work.mkdir()
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, km=manager, timeout=600).execute(
        cwd=str(work), env=os.environ | {"IPYTHONDIR": str(tmp_path / "ipython")}, cleanup_kc=True
    )

    drawn = [c for c in notebook.cells if c.source.splitlines()[-1].startswith("plots.")]
    assert drawn
    for cell in drawn:
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1
    assert not list(work.iterdir())
