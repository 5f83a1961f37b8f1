import pytest

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
pytest.importorskip("ipykernel")


def test_a_notebook_shows_each_plot_once_wherever_it_stands_in_a_cell(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    pictures = {
        "import triangle_glm as tg; fit = tg.Mack(tg.datasets.load('uk_motor')).fit()": 0,
        "fit.plot_development()": 1,
        "fit.plot_development()\nfit.plot_development(scale='log')": 2,
        "fig = fit.plot_development()": 1,
        "fig": 1,
    }
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, pictures)])
    nbclient.NotebookClient(notebook).execute()
    shown = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    ]
    assert shown == list(pictures.values())
