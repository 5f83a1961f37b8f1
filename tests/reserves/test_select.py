import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt

import triangle_glm as tg
from tests.reference import chain_ladder, sample
from tests.reserves.books import FITS, HALVES, SEG, fits_of, segment
from tests.reserves.worlds import World
from triangle_glm.errors import collect_caveats, notes_in, silenced
from triangle_glm.reserves.select import payout_shares

YEARS = list(range(2018, 2025))
BOOKED = tg.select(SEG, FITS, weights=HALVES)
SHAPES = st.tuples(st.integers(0, 999), st.integers(6, 9), st.integers(0, 2))


def quietly(make):
    with silenced():
        return make()


def test_the_voting_of_chainladder_python_is_reproduced():
    # chainladder-python 0.10.1: VotingChainladder of the three models, whose weights it rescales.
    triangle = sample("genins").with_exposure(10_000_000 + 400_000 * np.arange(10))
    models = [tg.Mack(triangle), tg.BornhuetterFerguson(triangle, prior=0.55), tg.CapeCod(triangle)]
    weights = [[1, 0, 0]] * 4 + [[1 / 2, 1 / 2, 0]] * 3 + [[0, 1 / 3, 2 / 3]] * 3
    booked = tg.select(triangle, dict(enumerate(x.fit() for x in models)), weights=weights)
    expected = [0, 94633.8145488, 469511.290064, 709637.820825, 1139143.71271, 1626195.9928]
    expected += [2400612.46929, 3619004.86802, 4898426.49473, 6194160.64314]
    assert booked.by_origin()["reserve"].tolist() == pytest.approx(expected, rel=1e-8)
    assert booked.by_origin()["ultimate"].sum() == pytest.approx(55509417.1061, rel=1e-8)


@given(SHAPES, st.sampled_from([None, 1.05]))
def test_a_weight_of_one_gives_the_method_itself(shape, tail):
    seed, origins, fewer = shape
    seg = segment(seed, origins, origins - fewer)
    fits = quietly(lambda: fits_of(seg) | {"own": tg.Mack(seg, last=3, tail=tail).fit()})
    own = quietly(fits["own"].reserve).discount(0.04)
    booked = quietly(lambda: tg.select(seg, fits, weights={"own": 1}, uncertainty="own"))
    booked = booked.discount(0.04)
    pd.testing.assert_frame_equal(booked.by_origin()[own.by_origin().columns], own.by_origin())
    pd.testing.assert_frame_equal(booked.by_calendar(), own.by_calendar())
    assert booked.se == pytest.approx(own.se)


@given(SHAPES, st.floats(0.5, 2))
def test_case_and_ibnr_and_the_cash_flows_each_add_up_to_what_is_unpaid(shape, typed):
    seed, origins, fewer = shape
    seg = segment(seed, origins, origins - fewer)
    share = np.random.default_rng(seed).random(origins)
    paid, incurred = seg.paid.arrays.latest, seg.incurred.arrays.latest
    ultimates = [paid + chain_ladder(seg.paid.cumulative), chain_ladder(seg.incurred.cumulative)]
    expected = share * ultimates[0] + (1 - share) * (incurred + ultimates[1])
    expected[0] = typed * paid[0]
    options = {"weights": {"paid": share, "incurred": 1 - share}}
    options["ultimates"] = {seg.grid.origins[0]: expected[0]}
    booked = quietly(lambda: tg.select(seg, fits_of(seg), **options))
    table = booked.by_origin()
    assert table["ultimate"].to_numpy() == pytest.approx(expected)
    assert table["case"].to_numpy() == pytest.approx(incurred - paid)
    assert (table["case"] + table["ibnr"]).to_numpy() == pytest.approx(expected - paid)
    assert table["loss_ratio"].to_numpy() == pytest.approx(expected / 4000)
    assert booked.cells.sum(axis=1).to_numpy() == pytest.approx(expected - paid)
    assert booked.by_calendar()["reserve"].sum() == pytest.approx(booked.total)


@given(st.lists(st.integers(-100, 100), max_size=6), st.integers(-1000, 1000))
def test_any_pattern_pays_the_whole_amount_without_magnifying_it(expected, unpaid):
    shares = payout_shares(np.array([expected], dtype=float), np.array([unpaid], dtype=float))
    assert shares.sum() == pytest.approx(1)
    assert np.abs(unpaid * shares).sum() <= max(2 * abs(unpaid), np.abs(expected).sum()) + 1e-6


def test_a_spreadsheet_can_repeat_the_workings():
    booked = tg.select(SEG, FITS, weights=HALVES, ultimates={2019: 3000})
    work = booked.workings
    ultimate = np.where(np.isnan(work.typed), (work.weights * work.ultimates).sum(1), work.typed)
    flows = (ultimate - work.paid) @ work.payout
    assert booked.discount(0.03).total == pytest.approx(
        flows @ 1.03 ** -(np.arange(len(flows)) + 0.5)
    )
    assert work.followed == (None, *["paid"] * 6)


def test_discounting_leaves_case_ibnr_and_ultimate_and_shows_the_discount():
    before, after = BOOKED.by_origin(), BOOKED.discount(0.03).by_origin()
    columns = ["paid", "case", "ibnr", "ultimate", "loss_ratio"]
    pd.testing.assert_frame_equal(after[columns], before[columns])
    assert after[["case", "ibnr", "discount"]].sum(axis=1).tolist() == pytest.approx(
        after["reserve"].tolist()
    )


@pytest.mark.parametrize("pattern", [None, FITS["paid"], FITS["paid"].to_pattern()])
def test_an_incurred_method_is_paid_along_the_paid_pattern(pattern):
    booked = tg.select(SEG, {"i": FITS["incurred"]}, weights={"i": 1}, pattern=pattern)
    ours, paid = (x.cells.iloc[1:, 1:7] for x in (booked, FITS["paid"].reserve()))
    pd.testing.assert_frame_equal(*(x.div(x.sum(axis=1), axis=0) for x in (ours, paid)))


def developed(months, delay):
    """Return an accident year's share at some age, if each claim waits an exponential time."""
    ends = np.maximum([months, months - 12], 0)
    return np.subtract(*(ends - delay * (1 - np.exp(-ends / delay)))) / 12


@pytest.mark.parametrize("step", [12, 3])
@pytest.mark.parametrize("measures", [["incurred"], ["incurred", "paid"]])
def test_what_is_owed_beyond_the_paid_pattern_is_paid_after_it(step, measures):
    ages, now = np.arange(step, 73, step), np.arange(72, 0, -12)
    rows = ([1000 * developed(ages[ages <= age], delay) for age in now] for delay in (36, 3))
    seg = tg.Segment(*(tg.Triangle(x, cumulative=True, ages=ages, origins=YEARS[1:]) for x in rows))
    fits = quietly(lambda: {on: tg.Mack(getattr(seg, on)).fit() for on in measures})
    flows = tg.select(seg, fits, weights={"incurred": 1}).by_calendar()["reserve"]
    truth = np.diff([1000 * developed(now + step * k, 36).sum() for k in range(21)])
    assert flows.iloc[:20].tolist() == pytest.approx(truth, rel=1e-6)


def test_a_large_claim_in_the_oldest_origin_delays_no_other():
    with pytest.warns(tg.TriangleWarning, match="over four times"):
        booked = tg.select(SEG, FITS, weights={"paid": 1}, ultimates={2018: 20_000})
    own = FITS["paid"].reserve().cells.iloc[1:, 1:]
    pd.testing.assert_frame_equal(booked.cells.iloc[1:, 1:7], own)
    assert booked.cells.loc[2018].max() < 0.2 * booked.workings.unpaid[0]


def booked_at(reserve):
    wild = FITS["paid"].reserve().scale_to({2024: reserve})
    return tg.select(SEG, {"wild": wild}, weights={"wild": 1})


@pytest.mark.parametrize(("factor", "words"), [(-1.001, "is negative"), (1000, "over 20 times")])
def test_an_unlikely_booked_ultimate_is_the_first_warning(factor, words):
    reserve = factor * SEG.paid.latest[2024]
    with pytest.warns(tg.TriangleWarning, match=f"origin 2024 .*{words}"):
        booked = booked_at(reserve)
    assert booked.caveats[0].stake == pytest.approx(abs(reserve))


def test_an_ultimate_well_below_zero_on_positive_claims_is_refused():
    with pytest.raises(tg.ModelError, match=r"origin 2024 would be negative.*Take the weight off"):
        booked_at(-2 * SEG.paid.latest[2024])


def test_negative_ibnr_is_shown():
    assert BOOKED.by_origin().loc[2018, "ibnr"] == pytest.approx(-BOOKED.workings.case[0] / 2)
    assert "IBNR is negative" in str(BOOKED)


def test_a_reserve_typed_as_an_ultimate_draws_a_warning():
    with pytest.warns(tg.TriangleWarning, match="ultimates, not reserves"):
        tg.select(SEG, FITS, weights=HALVES, ultimates={2021: 200})


def test_an_unlabelled_triangle_is_known_by_its_amounts_and_a_note_says_so():
    bare = tg.Triangle(SEG.incurred.cumulative, cumulative=True)
    booked = tg.select(SEG, FITS | {"incurred": tg.Mack(bare).fit()}, weights=HALVES)
    assert booked.total == pytest.approx(BOOKED.total)
    assert "The method incurred is taken as incurred" in " ".join(booked.notes)


def test_a_model_of_both_counts_on_either_basis():
    fit = quietly(tg.KalmanPaidIncurred(SEG).fit)
    change = quietly(lambda: fit.reserve(basis="incurred"))
    booked = quietly(lambda: tg.select(SEG, {"a": fit, "b": change}, weights={"a": 1}))
    assert booked.total == pytest.approx(quietly(fit.reserve).total)
    assert booked.by_origin()["ultimate_b"].tolist() == pytest.approx(
        change.by_origin()["ultimate"].tolist()
    )


FRAME = pd.DataFrame({"paid": [1] * 4 + [0.25] * 3, "incurred": [np.nan] * 4 + [0.75] * 3}, YEARS)


@pytest.mark.parametrize(
    "weights",
    [
        FRAME,
        FRAME.iloc[::-1, ::-1],
        FRAME.rename(index=str),
        FRAME.reset_index(drop=True),
        FRAME.convert_dtypes(),
        FRAME.to_numpy(),
        FRAME.to_dict("list"),
        FRAME.to_dict("index"),
        {name: column.dropna() for name, column in FRAME.items()},
    ],
)
def test_weights_may_be_laid_out_in_any_of_these_ways(weights):
    found = tg.select(SEG, FITS, weights=weights).weights
    assert found.to_numpy().tolist() == FRAME.fillna(0).to_numpy().tolist()


COUNTS = tg.Segment(SEG.paid, reported_count=SEG.paid).reported_count


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": {"paid": 0.5, "incurred": 0.4}}, "add up to 0.9"),
        ({"weights": FRAME.iloc[1:]}, "origin 2018 add up to 0"),
        ({"weights": {"paid": 1.5, "incurred": -0.5}}, "cannot be negative"),
        ({"weights": {"payd": 1}}, "Did you mean paid"),
        ({"weights": {"paid": [1, 1]}}, "each of the 7 origins"),
        ({"weights": "paid"}, "7 origins by 2 methods"),
        ({"ultimates": {2031: 5}}, "2031 is not in the triangle"),
        ({"ultimates": {2020: np.inf}}, "infinite at origin 2020"),
        ({"ultimates": {2020: 1, "2020": 2}}, "twice"),
        ({"pattern": "incurred"}, "when claims are reported"),
        ({"uncertainty": "mack"}, "not a method"),
        ({"keep": "sd"}, "keep="),
        ({"paid": tg.Mack(SEG.as_of(2023)).fit()}, "valued at 2023"),
        ({"paid": tg.Mack(segment(1)).fit()}, "other data"),
        ({"paid": tg.Mack(COUNTS).fit()}, "reported count"),
        ({"paid": tg.Mack(SEG)}, r"Call \.fit"),
        ({"paid": FITS["paid"].reserve().discount(0.03)}, "Select first"),
        ({"data": SEG.paid}, "tg.Segment"),
        ({"data": SEG.incurred}, "not from incurred"),
    ],
)
def test_what_cannot_be_booked_is_refused(changes, message):
    options = {"data": SEG, "weights": HALVES} | changes
    fits = FITS | {"paid": options.pop("paid", FITS["paid"])}
    with pytest.raises(tg.DataError, match=message):
        tg.select(options.pop("data"), fits, **options)


def test_a_selection_has_no_error_until_it_names_a_model():
    assert "se" not in BOOKED.by_origin()
    with pytest.warns(tg.TriangleWarning, match="no error of its own"):
        assert np.isnan(BOOKED.se)
    with pytest.raises(tg.ModelError, match="uncertainty="):
        BOOKED.risk_adjustment(0.75)
    lent = tg.select(SEG, FITS, weights=HALVES, uncertainty="paid")
    cv = FITS["paid"].reserve().by_origin()["cv"]
    assert lent.by_origin()["cv"].tolist() == pytest.approx(cv.tolist())
    assert "The errors are those of paid" in " ".join(lent.notes)


def test_an_incurred_model_lends_the_error_of_its_ultimate():
    booked = tg.select(SEG, FITS, weights={"incurred": 1}, uncertainty="incurred")
    assert booked.se == pytest.approx(FITS["incurred"].reserve().se)


WORLD = World(None)


@pytest.mark.parametrize("layout", ["triangle", "year_ends"])
@pytest.mark.parametrize("by_pattern", [False, True])
def test_at_mid_year_the_selection_is_what_is_owed_when_it_is_owed(layout, by_pattern):
    triangle = getattr(WORLD, layout)()
    fit = quietly(tg.Mack(triangle).fit)
    options = {"weights": {"cl": 1}, "pattern": fit.to_pattern() if by_pattern else None}
    booked = quietly(lambda: tg.select(triangle, {"cl": fit}, earned=True, **options))
    own = quietly(lambda: fit.reserve(earned=True))
    assert booked.total == pytest.approx(own.total)
    assert booked.discount(0.05).total == pytest.approx(own.discount(0.05).total)
    assert booked.by_origin()["exposure"].tolist() == [1e5] * 9 + [5e4]
    if layout == "triangle":
        assert booked.total == pytest.approx(WORLD.owed().sum(), rel=1e-6)


def test_past_accidents_are_the_default_and_are_never_mixed_with_whole_years():
    triangle = WORLD.triangle()
    fits = quietly(lambda: {"a": tg.Mack(triangle).fit(), "b": tg.GLM(triangle).fit()})
    with collect_caveats(quiet=True) as caught:
        booked = tg.select(triangle, fits, weights={"a": 0.5, "b": 0.5})
    assert booked.total == pytest.approx(WORLD.owed().sum(), rel=1e-6)
    assert [text.topic for text in notes_in(caught)].count("unexpired") == 1
    fits["b"] = quietly(lambda: fits["b"].reserve(earned=False))
    with pytest.raises(tg.DataError, match="covers 100% of origin 2024"):
        tg.select(triangle, fits, weights={"a": 1}, earned=True)


def test_the_plot_has_every_method_and_the_selection():
    ax = BOOKED.plot_methods(show="loss_ratio").axes[0]
    selected = [segment[0, 1] for segment in ax.collections[0].get_segments()]
    assert selected == pytest.approx(BOOKED.by_origin()["loss_ratio"].tolist())
    assert ax.lines[3].get_ydata() == pytest.approx(BOOKED.workings.ultimates[:, 1] / 4000)
    plt.close(ax.figure)


def test_reports_hold_the_figures_and_keep_names_as_text(tmp_path):
    booked = tg.select(SEG, {"=<b>": FITS["paid"]}, weights={"=<b>": 1})
    booked = pickle.loads(pickle.dumps(booked))
    for name in ("a.html", "a.xlsx"):
        booked.report(tmp_path / name, discount=0.03)
    page = (tmp_path / "a.html").read_text()
    assert f"{booked.discount(0.03).total:,.0f}" in page
    assert "=&lt;b&gt;" in page
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    header, *_, total = book["By origin"].values
    assert total[header.index("discounted")] == pytest.approx(booked.discount(0.03).total)
    assert all(cell.data_type != "f" for row in book["Methods"] for cell in row)
