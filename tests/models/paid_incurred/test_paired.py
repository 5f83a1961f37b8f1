"""Identities of the methods of several measures, and what they do with untidy data."""

import numpy as np
import pytest

import triangle_glm as tg
from tests.models.paid_incurred.cases import segment
from triangle_glm.models.paid_incurred import paid_incurred_chain

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

OF_AMOUNTS = [tg.Munich, tg.PaidIncurredChain, tg.CaseOutstanding]
every_model = pytest.mark.parametrize("model", [*OF_AMOUNTS, tg.FrequencySeverity])


def rectangles():
    return np.stack([x.cumulative.to_numpy() for x in tg.Segment.example().measures.values()])


def built(amounts, **options):
    return tg.Segment(*(tg.Triangle(x, cumulative=True, **options) for x in amounts))


def changed(place, value):
    amounts = rectangles()
    amounts[place] = value
    return built(amounts)


def settled_from(age):
    """Every claim is closed from this age on."""
    amounts = rectangles()
    amounts[:, :, age:] = amounts[[1, 1, 2, 2], :, age, None] + 0 * amounts[:, :, age:]
    return built(amounts)


def yearly_by_quarters():
    paid = np.outer([1, 1.1, 1.3, 1.2], np.arange(1, 17) ** 0.5)
    noise = np.random.default_rng(1).uniform(0.98, 1.02, (4, *paid.shape))
    amounts = 100 * noise * np.stack([paid, 0.6 * paid + 2.4, 0 * paid + 5, paid * 0.9])
    amounts[:, np.add.outer(4 * np.arange(4), np.arange(16)) > 15] = np.nan
    return built(amounts, origins=range(2020, 2024), ages=range(3, 49, 3))


UNTIDY = {
    "hole": lambda: changed(np.s_[:, 2, 2], np.nan),
    "hole in incurred": lambda: changed(np.s_[1, 1, 3], np.nan),
    "no early diagonals": lambda: changed(np.s_[:, [0, 0, 1], [0, 1, 0]], np.nan),
    "trapezoid": lambda: built(rectangles()[..., :5]),
    "exclusions": lambda: tg.Segment.example().exclude(origins=["AY2017"], links=[("AY2016", 12)]),
    "off-cycle": lambda: built(rectangles(), origins=range(2015, 2023), ages=range(9, 97, 12)),
    "short diagonal": lambda: built(rectangles(), origins=range(2015, 2023)).valued_at(
        "2022-09-30"
    ),
    "quarterly ages": yearly_by_quarters,
    "settled": lambda: settled_from(4),
    "negative case": lambda: changed(np.s_[1, 2, 5], rectangles()[0, 2, 5] - 20),
    "nothing paid at first": lambda: changed(np.s_[0, 3, 0], 0),
}


@every_model
@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_data_give_a_reserve_near_the_chain_ladders(model, name):
    seg = UNTIDY[name]()
    fit = model(seg).fit()
    reserve, mack = fit.reserve(), tg.Mack(seg).fit().reserve()
    assert reserve.total == pytest.approx(mack.total, rel=0.4)
    assert 0 < reserve.se < 0.5 * reserve.total
    assert np.isfinite(fit.on_basis("incurred").bootstrap(50, seed=1).draws).all()
    assert fit.residuals().abs().max().max() < 6


@every_model
def test_a_full_square_has_no_reserve(model):
    assert model(built(rectangles()[:, :4, :4])).fit().reserve().total == 0


@every_model
def test_origins_whose_claims_are_all_closed_have_no_reserve(model):
    table = model(settled_from(4)).fit().reserve().by_origin()
    np.testing.assert_allclose(table[["reserve", "se"]].iloc[:4], 0, atol=1e-3)


@every_model
def test_an_unknown_latest_amount_is_refused_by_name(model):
    with pytest.raises(tg.DataError, match=r"incurred is unknown at \(origin 4, age 5\)"):
        model(changed(np.s_[1, 3, 4], np.nan))


@every_model
def test_a_missing_measure_or_a_tail_is_refused(model):
    with pytest.raises(tg.DataError, match="has only paid"):
        model(tg.Segment(tg.Segment.example().paid))
    with pytest.raises(tg.ModelError, match="has no tail"):
        model(tg.Segment.example()).fit().reserve(dev_periods=12)


@every_model
def test_an_excluded_origin_has_no_say_in_the_others(model):
    amounts = rectangles()
    amounts[:, 2, :5] *= np.array([0.5, 0.8, 1, 0.7])[:, None]
    one, other = (
        model(built(x).exclude(origins=[3])).fit().reserve().by_origin()["reserve"].drop(3)
        for x in (amounts, rectangles())
    )
    np.testing.assert_allclose(one, other, rtol=1e-9)


def test_with_no_case_reserves_munich_is_mack_and_the_others_refuse():
    paid = tg.datasets.load("taylor_ashe")
    reserve = tg.Munich(tg.Segment(paid, paid)).fit().reserve()
    assert reserve.total == pytest.approx(18_680_856, abs=1)
    assert reserve.se == pytest.approx(2_447_095, rel=0.03)
    for model in OF_AMOUNTS[1:]:
        with pytest.raises(tg.ModelError, match="includes the case reserves"):
            model(tg.Segment(paid, paid)).fit()


def test_the_chains_formulas_agree_with_its_draws_by_calendar_period(monkeypatch):
    fit = tg.PaidIncurredChain(segment("paid_incurred_chain-2")).fit()
    for basis in ("paid", "incurred"):
        exact = fit.reserve(basis=basis).by_calendar()
        drawn = fit.bootstrap(20_000, seed=1, basis=basis).by_calendar()
        assert (abs(drawn["reserve"] - exact["reserve"]) < 0.03 * exact["se"]).all()
        np.testing.assert_allclose(drawn["se"], exact["se"], rtol=0.03)
    monkeypatch.setattr(paid_incurred_chain, "_MOST_CELLS", 0)
    assert fit.reserve().se == pytest.approx(978.22, rel=0.04)


def test_the_chain_refuses_a_latest_amount_without_a_log_and_warns_of_open_claims():
    with pytest.raises(tg.ModelError, match=r"paid is zero or less at \(origin 8, age 1\)"):
        tg.PaidIncurredChain(changed(np.s_[0, 7, 0], 0)).fit()
    with pytest.warns(tg.TriangleWarning, match="case reserves are 20.0% of incurred"):
        tg.PaidIncurredChain(changed(np.s_[1, 0, 7], 1.25 * rectangles()[0, 0, 7])).fit()


def test_a_payment_ratio_of_zero_counts_in_the_average():
    seg = built([[[10, 10, 20], [10, 20], [10]], [[30, 30, 20], [30, 30], [30]]])
    assert tg.CaseOutstanding(seg).fit().steps()["paid_to_prior_case"].iloc[0] == 0.25


def test_case_outstanding_warns_of_a_young_origin_with_no_case_reserve():
    with pytest.warns(tg.TriangleWarning, match="case reserve of origin 8 is zero or less"):
        tg.CaseOutstanding(changed(np.s_[1, 7, 0], rectangles()[0, 7, 0])).fit()


def test_an_exact_severity_and_its_trend_are_recovered():
    amounts, age = rectangles(), np.arange(8)
    severity = (10 + age) * 1.07 ** (np.add.outer(age, age) - 7)
    amounts[0] = (np.diff(amounts[3], prepend=0) * severity).cumsum(axis=1)
    fit = tg.FrequencySeverity(built(amounts)).fit()
    assert fit.params["trend"] == pytest.approx(0.07)
    np.testing.assert_allclose(fit.steps()["severity"], 10 + age[1:])


def test_both_restatements_undo_faster_settlement_and_stronger_case_reserves():
    share, count = np.array([0.3, 0.6, 0.8, 0.9]), np.array([[100], [120], [90], [110]])
    diagonal = np.add.outer(np.arange(4), np.arange(4))
    growth = 1.05 ** np.arange(4)[:, None]

    def history(closed_share, strength):
        closed = count * closed_share + np.where(diagonal > 3, np.nan, 0)
        paid = count * growth * np.exp(3 * closed / count)
        incurred = paid + (count - closed) * 40 * growth * strength
        return np.stack([paid, incurred, count + 0 * closed, closed])

    earlier = diagonal < 3
    seg = built(history(share - 0.1 * earlier, 1 - 0.3 * earlier))
    restated = tg.berquist_sherman(seg, case_trend=0.05, settlement="exponential")
    for triangle, wanted in zip(restated.measures.values(), history(share, 1), strict=True):
        np.testing.assert_allclose(triangle.cumulative, wanted)


@pytest.mark.parametrize("name", UNTIDY)
def test_restating_keeps_the_latest_figures_the_holes_and_the_exclusions(name):
    seg = UNTIDY[name]()
    restated = tg.berquist_sherman(seg, case_trend=0.03, settlement="exponential")
    for old, new in zip(seg.measures.values(), restated.measures.values(), strict=True):
        assert new.latest.equals(old.latest)
        assert new.status.equals(old.status)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Say what to restate"),
        ({"case_trend": 15}, "yearly rate"),
        ({"settlement": True}, "exponential"),
        ({"settlement": "linear", "ultimate_count": [1, 2]}, "ultimate_count"),
    ],
)
def test_bad_restatement_options_are_refused(options, words):
    with pytest.raises(tg.DataError, match=words):
        tg.berquist_sherman(tg.Segment.example(), **options)


def test_the_one_year_error_follows_next_years_case_reserves_too():
    # Payments are exactly half of the opening case reserves, so only incurred brings any news.
    kept = np.random.default_rng(2).uniform(0.4, 0.8, (30, 2))
    case = 100 * np.column_stack([np.ones(30), kept]).cumprod(axis=1)
    paid = np.column_stack([np.full(30, 10), case[:, :-1] / 2]).cumsum(axis=1)
    paid[np.add.outer(np.arange(30), np.arange(3)) > 29] = np.nan
    fit = tg.CaseOutstanding(built([paid, paid + case])).fit()
    by_hand = 50 * kept[:-1, 0].std(ddof=1) * np.sqrt(1 + 1 / 29)
    assert fit.one_year().se == pytest.approx(by_hand, rel=0.03)
    assert fit.one_year(5000, seed=1).se == pytest.approx(by_hand, rel=0.03)


def test_case_reserves_far_below_those_of_earlier_origins_are_warned_of():
    amounts = rectangles()
    paid, incurred, last = *amounts[:2], np.fliplr(np.eye(amounts.shape[1], dtype=bool))
    assert not tg.CaseOutstanding(built(amounts)).fit().warnings
    incurred[last] = paid[last] + (incurred - paid)[last] / 10
    assert "The case reserves stand at" in " ".join(
        tg.CaseOutstanding(built(amounts)).fit().warnings
    )


def test_the_incurred_basis_is_held_against_macks_figure_for_incurred():
    # Incurred hardly moves and stays far above paid: the model closes the gap, and Mack does not.
    amounts, rng = rectangles(), np.random.default_rng(1)
    amounts[1] = 0 * amounts[0] + 1.3 * np.nanmax(amounts[0]) * rng.normal(
        1, 1e-3, amounts[0].shape
    )
    reserve = tg.PaidIncurredChain(built(amounts)).fit().reserve(basis="incurred")
    assert any(caveat.topic == "far from the chain ladder" for caveat in reserve.caveats)


@pytest.mark.parametrize("model", OF_AMOUNTS)
def test_paid_and_incurred_the_wrong_way_round_are_refused(model):
    with pytest.raises(tg.DataError, match="swapped"):
        model(built(rectangles()[[1, 0]])).fit()


def test_one_tiny_case_reserve_does_not_set_a_step():
    paid = [[100, 200, 260, 290, 300], [110, 215, 280, 310], [105, 210, 275], [120, 235], [115]]
    case = [[200, 100, 40, 10, 0], [210, 1, 42, 11], [205, 104, 41], [230, 112], [220]]
    seg = built([paid, [list(np.add(*rows)) for rows in zip(paid, case, strict=True)]])
    steps = tg.CaseOutstanding(seg).fit().steps().iloc[1]
    assert steps["paid_to_prior_case"] == pytest.approx((60 + 65 + 65) / (100 + 1 + 104))
    assert steps["case_to_prior_case"] == pytest.approx((40 + 42 + 41) / (100 + 1 + 104))
    with pytest.raises(tg.ModelError, match=r"\(origin 2, age 2\).*average='volume'"):
        tg.CaseOutstanding(seg, average="simple").fit()


def test_the_error_of_one_step_by_volume_is_that_of_a_weighted_regression():
    rng = np.random.default_rng(3)
    case = rng.uniform(20, 400, 12)
    later = np.append(rng.normal(case, 2 * case**0.5)[:-1], np.nan)
    paid = np.column_stack([np.full(12, 50), 50 + later])
    fit = tg.CaseOutstanding(built([paid, paid + np.outer(case, [1, 0])])).fit()
    ratio = later[:-1].sum() / case[:-1].sum()
    variance = ((later - ratio * case) ** 2 / case)[:-1].sum() / 10
    by_hand = np.sqrt(variance * (case[-1] + case[-1] ** 2 / case[:-1].sum()))
    assert fit.reserve().se == pytest.approx(by_hand, rel=0.03)


def test_a_munich_correction_that_overshoots_into_refunds_is_refused():
    paid = [[55, 115, 137, 145, 149], [47, 68, 81, 94], [41, 61, 84], [26, 52], [14]]
    incurred = [[167, 123, 147, 150, 150], [70, 88, 90, 98], [81, 88, 87], [39, 141], [154]]
    with pytest.raises(tg.ModelError, match=r"negative.*overshoots"):
        tg.Munich(built([paid, incurred])).fit()


@pytest.mark.parametrize("settlement", ["exponential", "linear"])
def test_restated_payments_come_from_the_nearest_ages_where_claims_were_reopened(settlement):
    paid = [[410, 790, 960, 1050, 1095, 1110], [455, 850, 1070, 1150, 1210], [430, 880, 1040, 1160]]
    paid += [[520, 960, 1210], [505, 1010], [560]]
    reported = [[90, 104, 108, 109, 109, 109], [95, 110, 113, 115, 115], [93, 109, 114, 115]]
    reported += [[101, 116, 121], [99, 117], [105]]
    closed = [[40, 78, 95, 103, 100, 98], [44, 84, 100, 109, 105], [41, 83, 101, 111]]
    closed += [[50, 93, 111], [52, 98], [58]]
    restated = tg.berquist_sherman(built([paid, paid, reported, closed]), settlement=settlement)
    assert not (restated.paid.incremental < 0).any().any()
    assert 1095 < restated.paid.cumulative.iloc[0, 4] < 1110
