import pytest

import triangle_glm as tg
from tests.reference import clrd_paid, sample
from triangle_glm.models.reasonableness import basis_caveats


@pytest.mark.parametrize("name", ["genins", "raa", "ukmotor", "abc", "mw2008"])
@pytest.mark.parametrize("cumulative", [True, False])
def test_amounts_declared_the_wrong_way_bring_a_warning_with_the_remedy(name, cumulative):
    amounts = sample(name).cumulative if cumulative else sample(name).incremental
    wrong = tg.Triangle(amounts, cumulative=not cumulative)
    with pytest.warns(tg.TriangleWarning) as caught:
        fit = tg.Mack(wrong).fit()
    assert f"cumulative={cumulative}" in fit.warnings[0] == str(caught[0].message)
    assert not any(basis_caveats(sample(name)))


def test_a_portfolio_reserved_in_one_pass_has_the_warning_in_its_row():
    wrong = tg.Triangle(sample("genins").cumulative, cumulative=False)
    with pytest.warns(tg.TriangleWarning, match="1 of 2 triangles came with caveats"):
        table = tg.Portfolio({"right": sample("genins"), "wrong": wrong}).reserve(tg.GLM)
    assert "cumulative=True" in table.loc["wrong", "warnings"]


def test_no_real_paid_triangle_is_suspected():
    triangles = (tg.Triangle(square, cumulative=True) for square in clrd_paid().values())
    assert not any(any(basis_caveats(triangle)) for triangle in triangles)


def test_a_member_of_the_results_asked_of_a_model_points_to_fit():
    with pytest.raises(AttributeError, match=r"write \.fit\(\)\.reserve"):
        tg.Mack(sample("raa")).reserve()
