import pandas as pd

import triangle_glm as tg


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
