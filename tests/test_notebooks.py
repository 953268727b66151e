from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_plots(path, tmp_path, monkeypatch):
    reason = "install the notebooks extra"
    nbformat, nbclient, _ = (
        pytest.importorskip(name, reason=reason) for name in ("nbformat", "nbclient", "blackjax")
    )

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert plots(notebook) == saved > 0
