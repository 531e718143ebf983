from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
SMALL = {
    "cost_limit": "STATES, ITERATIONS, DEPTHS, LIMITS, GAMMA = 4, 80, (1, 4), (8,), 0.9",
    "from_logs": "MINUTES, ITERATIONS = 1500, 10",
    "h_pmd_step_by_step": "SIZE, ITERATIONS = 4, 6",
    "linear_theory": "STATES, ITERATIONS = 64, 4",
    "own_environment": "STEPS = 800",
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all, because half of a notebook's time would be imports."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(cwd=tmp_path_factory.mktemp("kernel"))
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, kernel):
    """The notebooks assert their own claims."""
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit notebooks without outputs."
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    sizes.source += "\n" + SMALL[path.stem]
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, kernel, timeout=None)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert any(
        "image/png" in out.get("data", ()) for cell in notebook.cells for out in cell.get("outputs", ())
    )
