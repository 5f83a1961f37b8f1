from functools import partial

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import PUBLISHED, simulated_increments
from triangle_glm.errors import silenced
from triangle_glm.evaluation import influence

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
AMOUNTS = simulated_increments(5, seed=2)
SIGNED = AMOUNTS * [1, 1, 1, -0.2, 1]
HOLED = np.where(np.arange(25).reshape(5, 5) == 7, np.nan, AMOUNTS)
QUARTERLY = simulated_increments(3, 8, steps=4)
WEIGHTS = np.arange(1.0, 6.0)


def triangle(amounts):
    ages = np.arange(1, amounts.shape[1] + 1) * (3 if amounts.shape == QUARTERLY.shape else 12)
    return tg.Triangle(amounts, cumulative=False, ages=ages, exposure=np.arange(len(amounts)) + 5)


def refitted(model, amounts, change, cells, **options):
    """Return the change in the reserve, from triangles built anew."""
    before, tri, effects = model(triangle(amounts)).fit().reserve(**options), triangle(amounts), []
    for origin, age in cells:
        changed = amounts.copy()
        changed[tri.origins.get_loc(origin), tri.ages.get_loc(age)] *= 1 + change
        effects.append(model(triangle(changed)).fit().reserve(**options).total - before.total)
    return np.array(effects)


CLOSED = {
    "glm": (tg.GLM, AMOUNTS, {}),
    "signed": (tg.GLM, SIGNED, {}),
    "holed": (tg.GLM, HOLED, {}),
    "gamma": (partial(tg.GLM, family="gamma", weights=WEIGHTS), AMOUNTS, {}),
    "normal": (partial(tg.GLM, family="normal"), AMOUNTS, {}),
    "curve": (partial(tg.GLM, formula="row + hoerl(dev)"), AMOUNTS, {"dev_periods": 9}),
    "logs": (partial(tg.LogNormal, weights=WEIGHTS), AMOUNTS, {}),
    "dropped": (partial(tg.LogNormal, formula="row + dev", nonpositive="drop"), SIGNED, {}),
    "mack": (tg.Mack, SIGNED, {}),
    "quarterly": (tg.Mack, QUARTERLY, {}),
    "simple": (partial(tg.Mack, alpha=0, last=2), AMOUNTS, {}),
    "squared": (partial(tg.Mack, alpha=2, tail=1.1, factors={24: 1.4}), AMOUNTS, {}),
    "excluded": (lambda tri: tg.Mack(tri.exclude(cells=[(2, 24)])), AMOUNTS, {}),
}


@pytest.mark.parametrize(("model", "amounts", "options"), CLOSED.values(), ids=CLOSED)
def test_closed_forms_are_the_slopes_of_slow_refits(model, amounts, options, monkeypatch):
    monkeypatch.delattr(influence, "_refitted_effects")
    with silenced():
        table = model(triangle(amounts)).fit().influence(change=1e-4, **options)
        up, down = (refitted(model, amounts, k, table.index, **options) for k in (1e-4, -1e-4))
    assert len(table) == np.isfinite(amounts).sum()
    np.testing.assert_allclose(table["effect"], (up - down) / 2, atol=1e-5 * np.abs(up).max())


@pytest.mark.parametrize(
    "model",
    [
        tg.Hertig,
        tg.CapeCod,
        partial(tg.Mack, tail="exponential"),
        partial(tg.ContingencyTable, criterion="linearized", calibrate=True),
        lambda tri: tg.Benktander(triangle=tri, iterations=3),
        lambda tri: tg.KalmanChainLadder(tri, variances={"observation": 0.04, "row": 0.01}),
    ],
)
def test_other_models_are_refitted_with_their_options(model):
    with silenced():
        fit = model(triangle(AMOUNTS)).fit()
        table = fit.influence()
        expected = refitted(model, AMOUNTS, 0.1, table.index)
        total = fit.reserve().total
    np.testing.assert_allclose(table["effect"], expected, atol=1e-8)
    np.testing.assert_allclose(table["share"], expected / total, atol=1e-10)
    np.testing.assert_allclose(table["sensitivity"], expected / table["amount"] * 10, atol=1e-8)
    assert table["effect"].abs().is_monotonic_decreasing


def test_verralls_change_to_the_last_cell_gives_his_reserve():
    published = PUBLISHED["verrall"][
        "6.1 last cell 344014 changed to 544014, reserve of the last origin"
    ]
    fit = tg.BayesLogNormal(TAYLOR_ASHE, prior=None).fit()
    effect = fit.influence(cells=[(10, 1)], change=200_000 / 344_014)["effect"].item()
    revised = fit.reserve().by_origin().loc[10, "reserve"] + effect
    assert revised == pytest.approx(published["no_prior"], rel=published["rel"])


@pytest.mark.parametrize("model", [tg.GLM, tg.Mack])
def test_raising_every_cell_by_a_tenth_raises_the_reserve_by_a_tenth_at_120_by_120(model):
    table = model(tg.Triangle(simulated_increments(120), cumulative=False)).fit().influence()
    assert len(table) == 7260
    assert table["share"].sum() == pytest.approx(0.1)


def test_past_the_limit_a_shortlist_holds_the_cells_that_matter(monkeypatch):
    fit = tg.Hertig(TAYLOR_ASHE).fit()
    whole = fit.influence()
    monkeypatch.setattr(influence, "_BUDGET_IF_QUICK", 0)
    with pytest.warns(tg.TriangleWarning, match="only the 10 of 55 cells"):
        short = fit.influence()
    assert short.equals(whole.loc[short.index])
    assert short.index[:3].equals(whole.index[:3])


def test_a_refit_keeps_the_variables_that_the_formula_had():
    def fitted():
        kink = 3  # noqa: F841
        return tg.GLM(TAYLOR_ASHE, "row + dev + np.maximum(dev - kink, 0)").fit()

    literal = tg.GLM(TAYLOR_ASHE, "row + dev + np.maximum(dev - 3, 0)").fit()
    assert fitted().influence(cells=[(4, 4)]).equals(literal.influence(cells=[(4, 4)]))


def test_a_refit_that_fails_leaves_nan_and_a_warning():
    with pytest.warns(tg.TriangleWarning, match=r"fails after the change at \(origin 4, age 4\)"):
        table = tg.LogNormal(TAYLOR_ASHE).fit().influence(cells=[(4, 4)], change=-1)
    assert table["effect"].isna().all()


@pytest.mark.parametrize("change", [0, np.nan, -2, "10%", None])
def test_a_change_must_be_a_part_of_the_amount(change):
    with pytest.raises(tg.DataError, match=r"change=0\.1"):
        tg.Mack(TAYLOR_ASHE).fit().influence(change=change)


def test_a_zero_cannot_be_named_and_claim_records_have_no_cells():
    fit = tg.GLM(triangle(np.nan_to_num(HOLED) + 0 * AMOUNTS)).fit()
    assert len(fit.influence()) == 14
    with pytest.raises(tg.DataError, match="zero or unknown"):
        fit.influence(cells=[(2, 36)])
    with pytest.raises(tg.ModelError, match="not fitted to a triangle"):
        tg.ClaimsModel(tg.Claims.example()).fit().influence()


@pytest.mark.parametrize("model", [tg.CapeCod, tg.Clark])
def test_a_shortlist_finds_the_cells_of_a_model_that_is_unlike_the_chain_ladder(model, monkeypatch):
    fit = model(tg.Triangle(simulated_increments(20), cumulative=False, exposure=1e6)).fit()
    whole = fit.influence()
    monkeypatch.setattr(influence, "_BUDGET_IF_QUICK", 0)
    with pytest.warns(tg.TriangleWarning, match="only the 10 of 210 cells"):
        assert fit.influence().head(8).equals(whole.head(8))
