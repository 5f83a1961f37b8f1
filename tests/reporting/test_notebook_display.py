import pandas as pd
import pytest

import triangle_glm as tg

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


def test_verdicts_are_shown_whole_and_amounts_without_exponents():
    fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    checks = fit.checks()
    assert all(verdict in checks._repr_html_() for verdict in checks["verdict"])
    assert "94,634" in fit.reserve().by_origin()._repr_html_()
    assert type(checks) is pd.DataFrame


def test_a_triangle_is_shown_as_it_was_given():
    for cumulative, word in ((True, "cumulative"), (False, "incremental")):
        lines = repr(tg.Triangle([[5, 7], [6]], cumulative=cumulative)).splitlines()
        assert word in lines[0]
        assert lines[3].split()[1:] == ["5", "7"]
