"""Link ratios on thin, negative, holed and real triangles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD
from tests.reference import chain_ladder, clrd_paid, simulated_increments
from triangle_glm.errors import collect_caveats, silenced, warnings_in


@pytest.fixture(scope="module")
def cas():
    with silenced():
        return [tg.Triangle(values, cumulative=True) for values in clrd_paid().values()]


def one_by_one(triangle):
    try:
        with collect_caveats(quiet=True) as messages:
            reserve = tg.Mack(triangle).fit().reserve()
            return reserve.total, reserve.se, list(warnings_in(messages))
    except tg.TriangleError as error:
        return error


def test_mack_gives_the_chain_ladder_and_an_error_on_most_cas_triangles(cas):
    answered = 0
    for triangle in cas:
        if isinstance(result := one_by_one(triangle), tuple):
            assert_allclose(result[0], chain_ladder(triangle.arrays.cumulative).sum(), atol=1e-7)
            assert np.isfinite(result[1]) or "NaN" in result[2][-1]
            answered += np.isfinite(result[1])
    assert answered >= 720


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (tg.Mack, {}),
        (tg.Mack, {"alpha": 0, "sigma": "log-linear", "tail": "exponential"}),
        (tg.Mack, {"alpha": 2, "last": 3, "tail": 1.05}),
        (tg.Mack, {"alpha": {1: 5, 2: -0.5}, "drop_high": 1, "tail": "bondy"}),
        (
            tg.Mack,
            {"average": "geometric", "drop_below": 0, "tail": "weibull", "mse": "independence"},
        ),
        (tg.Hertig, {"tail_decay": 0.5}),
    ],
)
def test_every_figure_is_finite_or_explained(cas, model, options):
    simulated = 0
    for triangle in [*AWKWARD.values(), *cas[::12]]:
        try:
            with collect_caveats(quiet=True) as messages:
                fit = model(triangle, **options).fit()
                figures = [fit.reserve().se, *fit.params, *fit.bse, *fit.fitted.to_numpy().flat]
                assert np.isfinite(figures).all() or any("NaN" in text for text in messages)
                assert not np.isinf(fit.residuals().to_numpy()).any()
                assert np.isfinite(fit.bootstrap(50, seed=1).draws).all()
                if model is tg.Mack:
                    assert np.isfinite([fit.one_year().se, *fit.one_year(50, seed=1).draws]).all()
                simulated += 1
        except tg.TriangleError:
            continue
    assert simulated > 50


def test_a_link_from_zero_counts_in_the_factor_but_not_in_sigma():
    rows = [[10, 20, 21], [0, 6, 7], [20, 34], [15]]
    with pytest.warns(tg.TriangleWarning, match=r"moves from zero at \(origin 2, age 2\)"):
        fit = tg.Mack(tg.Triangle(rows, cumulative=True)).fit()
    assert_allclose([fit.params.iloc[0], fit.sigma.iloc[0] ** 2], [2, 6**2 / 20])


def test_an_origin_at_zero_has_no_reserve_and_says_so():
    with pytest.warns(tg.TriangleWarning, match="origin 3 is zero"):
        fit = tg.Mack(tg.Triangle([[10, 20], [12, 21], [0]], cumulative=True)).fit()
    assert (fit.reserve().total, fit.reserve().se) == (0, 0)


def test_an_infinite_factor_is_refused_until_it_is_selected():
    triangle = tg.Triangle([[0, 5, 6], [0, 7, 9], [0, 4], [2]], cumulative=True)
    with silenced():
        with pytest.raises(tg.ModelError, match=r"from age 1: .* factors=\{1: "):
            tg.Mack(triangle).fit()
        assert_allclose(tg.Mack(triangle, factors={1: 3}).fit().reserve().total, 1 + 7.5 - 2)


def test_exact_development_has_no_error():
    values = np.outer([1, 1.1, 1.7, 1.3], [0.3, 0.7, 0.9, 1]) + 0 * simulated_increments(4)
    fit = tg.Mack(tg.Triangle(values, cumulative=True)).fit()
    assert fit.reserve().se == 0
    assert_allclose(fit.bootstrap(10, seed=1).draws, fit.reserve().total)


def test_missing_early_history_uses_the_pairs_that_are_known():
    triangle = AWKWARD["no early history"]
    known = triangle.cumulative.to_numpy()
    assert_allclose(
        tg.Mack(triangle).fit().params.iloc[0], known[2:5, 1].sum() / known[2:5, 0].sum()
    )


def test_an_unknown_latest_amount_is_projected_but_only_the_future_is_reserved():
    triangle = AWKWARD["unknown latest"]
    fit = tg.Mack(triangle).fit()
    with pytest.warns(tg.TriangleWarning, match="Nothing is known at"):
        cells = fit.reserve().cells
    today = triangle.cumulative.loc[3, 3] * fit.params["3-4"]
    assert_allclose(cells.loc[3].sum(), today * (fit.params[3:].prod() - 1))


def test_an_unknown_increment_leaves_nothing_to_multiply():
    with pytest.raises(tg.ModelError, match="origin 2 is unknown"):
        tg.Mack(AWKWARD["unknown increment"]).fit()


def test_too_few_link_ratios_give_a_reserve_with_a_warning_about_its_error():
    with pytest.warns(tg.TriangleWarning, match="takes the nearest"):
        sigma = tg.Mack(AWKWARD["3x3"]).fit().sigma
    assert sigma.iloc[1] == sigma.iloc[0]
    with pytest.warns(tg.TriangleWarning, match="No age has two link ratios"):
        fit = tg.Mack(AWKWARD["2x2"]).fit()
    assert_allclose(fit.reserve().total, 3.6)
    with pytest.raises(tg.ModelError, match="too few link ratios"):
        fit.bootstrap(10)
