import nbformat
import pytest
from nbclient import NotebookClient
from probes import TESTS


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", sorted(x.stem for x in TESTS.parent.glob("notebooks/*.ipynb")))
def test_a_notebook_is_saved_with_outputs_and_runs_at_a_small_size(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(TESTS.parent))
    notebook = nbformat.read(TESTS.parent / "notebooks" / f"{name}.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    (sizes,) = [cell for cell in cells if "parameters" in cell.metadata.get("tags", [])]
    sizes.source = "STEPS, SEEDS = 600, 2"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
