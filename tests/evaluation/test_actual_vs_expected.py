import numpy as np
import pytest

import triangle_glm as tg
from tests.evaluation.faults import simulate
from triangle_glm.errors import collect_caveats
from triangle_glm.triangles.triangle import cut

TRI = tg.datasets.load("taylor_ashe")
FIT = tg.Mack(TRI.as_of(8)).fit()


def test_one_diagonal_on_is_the_latest_amount_times_its_factor():
    table = FIT.actual_vs_expected(TRI.as_of(9))
    latest, factor = FIT.triangle.latest.to_numpy()[1:], FIT.params.to_numpy()[::-1]
    sigma, error = FIT.sigma.to_numpy()[::-1], FIT.bse.to_numpy()[::-1]
    paid = np.fliplr(TRI.incremental.to_numpy()).diagonal(1)
    se = np.sqrt(sigma**2 * latest + (latest * error) ** 2)
    inner = table.iloc[1:-1]
    np.testing.assert_allclose(inner["actual"], paid[1:-1])
    np.testing.assert_allclose(inner["expected"], latest * (factor - 1))
    np.testing.assert_allclose(inner["se"], se)
    np.testing.assert_allclose(inner["z"], (paid[1:-1] - latest * (factor - 1)) / se)
    assert table["unmodelled"].tolist() == [paid[0], *[0] * 7, paid[-1]]


@pytest.mark.parametrize("by", ["origin", "calendar", "total"])
@pytest.mark.parametrize("tail", [None, 1.1])
def test_every_new_payment_is_counted_once(by, tail):
    fit = tg.Mack(TRI.as_of(8), tail=tail).fit()
    sums, cells = fit.actual_vs_expected(TRI, by=by).sum(), fit.reserve().cells.to_numpy()
    assert sums["actual"] + sums["unmodelled"] == TRI.latest.sum() - fit.triangle.latest.sum()
    due = np.add(*np.indices(cells.shape)) <= 9
    assert sums["expected"] == pytest.approx(np.nansum(cells[due]))


def test_the_total_has_the_error_of_the_next_cash_flow():
    fit = tg.GLM(TRI.as_of(9)).fit()
    row, flow = fit.actual_vs_expected(TRI, by="total").iloc[0], fit.reserve().by_calendar().iloc[0]
    assert (row["expected"], row["se"]) == pytest.approx((flow["reserve"], flow["se"]))


def test_under_a_true_model_z_is_standard_with_quarterly_development():
    triangles = [simulate("poisson", seed, size=6, steps=4) for seed in range(100)]
    z = [tg.GLM(cut(t, 20)).fit().actual_vs_expected(t, by="total")["z"].item() for t in triangles]
    assert abs(np.mean(z)) < 0.3
    assert 0.8 < np.std(z) < 1.25


def test_a_valuation_that_was_skipped_is_bridged_by_the_cumulative_amounts():
    amounts = TRI.cumulative.where(TRI.grid.calendar != 8)
    with collect_caveats(quiet=True) as messages:
        table = FIT.actual_vs_expected(tg.Triangle(amounts, cumulative=True))
    # Origin 2 passes the last age in between, so its amount cannot be split.
    assert table.drop(index=2).equals(FIT.actual_vs_expected(TRI).drop(index=2))
    assert "(origin 2, age 8), (origin 2, age 9) is unknown" in messages[0]
    assert table.loc[2, "expected"] == table.loc[2, "actual"] == 0


def test_a_triangle_that_has_dropped_old_origins_is_matched_by_label():
    later = tg.Triangle(TRI.cumulative.iloc[2:, :8], cumulative=True)
    with pytest.warns(tg.TriangleWarning, match="lacks origin 2"):
        table = FIT.actual_vs_expected(later)
    assert table.equals(FIT.actual_vs_expected(TRI).iloc[2:])


def test_a_restated_past_is_flagged():
    amounts = TRI.incremental
    amounts.loc[3, 2] += 100
    with pytest.warns(tg.TriangleWarning, match=r"restates the past at \(origin 3, age 2\)"):
        FIT.actual_vs_expected(tg.Triangle(amounts, cumulative=False))


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (TRI.as_of(8), "not after"),
        (TRI.cumulative, "needs a Triangle"),
        (
            tg.Triangle(TRI.cumulative, cumulative=True, origins=range(2001, 2011)),
            "do not continue",
        ),
    ],
)
def test_what_is_not_a_later_valuation_is_refused(later, words):
    with pytest.raises(tg.DataError, match=words):
        FIT.actual_vs_expected(later)
