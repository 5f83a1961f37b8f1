"""What an untouched draft books, where the truth is known."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.models.kalman.simulator import claims
from triangle_glm.errors import silenced
from triangle_glm.review.draft import draft


@pytest.fixture
def drafted(folder, run):
    """Draft a review of a table, and run it with any edit."""

    def running(table, edit=("", "")):
        table.to_csv(folder / "a.csv", index=False)
        with silenced():
            running.text = draft(folder / "a.csv", folder / "review.toml", cumulative=True)
        return run(running.text.replace(*edit))

    return running


def long(paid, incurred=None, origin="origin"):
    """Lay out rows of annual amounts whose last origin is 2024."""
    cells = [(i, j) for i, row in enumerate(paid) for j in range(len(row))]
    table = {
        origin: [2025 - len(paid) + i for i, _ in cells],
        "age": [12 * j + 12 for _, j in cells],
    }
    amounts = {"Paid": paid} | ({} if incurred is None else {"Incurred": incurred})
    return pd.DataFrame(table | {name: [x[i][j] for i, j in cells] for name, x in amounts.items()})


def developed(years, delay):
    """The share of an accident year that has come in, if each claim waits an exponential time."""
    return 1 - delay * np.expm1(1 / delay) * np.exp(-years / delay)


def slow(delay):
    return [1000 * developed(np.arange(1, 7 - k), delay) for k in range(6)]


OWED = (1000 - slow(3)[0]).sum()


def test_with_case_reserves_the_classical_half_is_exact_and_the_blend_is_near(drafted):
    segment = drafted(long(slow(3), slow(0.25))).segments["a"]
    methods, work = segment.booking.methods, segment.booking.booked.workings
    assert methods["paid_cl"].reserve.total == pytest.approx(OWED, rel=1e-4)
    assert work.weights[:, work.methods.index("kalman")].tolist() == [0.5] * 6
    assert methods["kalman"].plan.spec["model"] == "kalman_paid_incurred"
    assert segment.total.reserve == pytest.approx(OWED, rel=0.03)
    oldest = segment.by_origin().iloc[0]
    assert oldest["reserve"] == pytest.approx(oldest["case"], rel=0.1)
    assert "correlation = 0.25" in drafted.text


@pytest.mark.parametrize("incurred", [None, slow(3)], ids=["paid alone", "incurred same as paid"])
def test_without_case_reserves_the_chain_ladder_has_the_kalman_tail(drafted, incurred):
    segment = drafted(long(slow(3), incurred)).segments["a"]
    assert segment.booking.uncertainty.plan.spec["model"] == "kalman_link_ratio"
    assert segment.booking.booked.workings.weights[:, 0].tolist() == [1] * 6
    assert segment.total.reserve == pytest.approx(OWED, rel=0.1)
    assert segment.quantiles[0.05] < OWED < segment.quantiles[0.95]


def test_where_the_kalman_models_refuse_there_is_a_curve_and_no_uncertainty(drafted, monkeypatch):
    monkeypatch.setattr("triangle_glm.models.kalman.link_ratio.MOST_EFFECTS", 10)
    result = drafted(long(slow(3)))
    assert "kalman cannot be fitted" in drafted.text
    ladder = tg.Mack(tg.Triangle(slow(3), cumulative=True), tail="exponential").fit()
    assert result.total.reserve == pytest.approx(ladder.reserve().total)
    assert not result.quantiles


@pytest.mark.parametrize("measures", [["paid"], ["paid", "incurred"]])
@pytest.mark.parametrize(
    ("grain", "dev_grain", "month"), [("Y", "Y", 3), ("Y", "Q", 6), ("Q", "Q", 9), ("M", "M", 12)]
)
def test_any_grain_and_valuation_is_drafted(drafted, measures, grain, dev_grain, month):
    data = claims(3, grain=grain, dev_grain=dev_grain, years=5, month=month).segment
    grid, frames = data.grid, {x: getattr(data, x).arrays.cumulative for x in measures}
    i, j = np.nonzero(~grid.future)
    origins = pd.period_range("2020-01", periods=grid.shape[0], freq=grain).astype(str)
    table = {"origin": origins[i], "age in months": grid.age_months[j]}
    result = drafted(pd.DataFrame(table | {name: x[i, j] for name, x in frames.items()}))
    # These claims are reported within two years, so the incurred chain ladder is near the truth.
    with silenced():
        unpaid = tg.Mack(data.incurred).fit().reserve().total + data.case.latest.sum()
    assert result.quantiles[0.05] < unpaid < result.quantiles[0.95]


def test_the_interval_allows_for_wandering_inflation(drafted):
    rng, diagonal, tables, outcomes = (
        np.random.default_rng(1),
        np.add.outer(*[range(6)] * 2),
        [],
        {},
    )
    for k in range(30):
        steps = 1000 * np.array([0.4, 0.35, 0.18, 0.06, 0.009, 0.001])
        steps = steps * rng.lognormal(0, 0.03, (6, 6))
        steps *= np.exp(rng.normal(0, 0.02, 11).cumsum().cumsum())[diagonal]
        outcomes[f"s{k}"] = steps[diagonal > 5].sum()
        tables.append(long([steps[i, : 6 - i].cumsum() for i in range(6)]).assign(line=f"s{k}"))
    segments = drafted(pd.concat(tables)).segments
    inside = [x.quantiles[0.05] < outcomes[k] < x.quantiles[0.95] for k, x in segments.items()]
    # A true 90% interval holds fewer than 24 of 30 one time in forty.
    assert sum(inside) >= 24


@pytest.mark.parametrize("draws", ["", "draws = 100", "draws = 2000"])
def test_the_quantiles_are_the_same_in_every_output(drafted, folder, draws):
    result = drafted(long(slow(3), slow(0.25)), ("# draws = 10000", draws))
    quantiles = result.to_dict()["segments"]["a"]["total"]["quantiles"]
    assert {"0.05", "0.5", "0.75", "0.95", "0.995"} <= set(quantiles)
    assert result.to_dict()["total"]["quantiles"] == pytest.approx(quantiles)
    result.report(folder / "pack.html")
    for text in (repr(result), (folder / "pack.html").read_text("utf-8")):
        assert all(f"{quantiles[level]:,.0f}" in text for level in ("0.05", "0.995"))


@pytest.mark.parametrize(("second", "newest"), [(-120, 500), (-114, -20)])
def test_a_ladder_with_a_negative_ultimate_has_no_weight(drafted, second, newest):
    paid = [[40, 300, 600, 800, 900], [second, 320, 610, 790], [45, 280, 590], [30, 310], [newest]]
    incurred = [[700, 850, 900, 920, 925], [720, 860, 910, 915], [690, 840, 905], [710, 855], [900]]
    # The negative premium must not cost the draft its calibrated model.
    table = long(paid, incurred).assign(Premium=lambda x: np.where(x["origin"] == 2021, -5, 1200))
    segment = drafted(table).segments["a"]
    assert segment.quantiles
    assert segment.booking.methods["paid_cl"].ultimate[-1] < 0
    assert segment.by_origin()["ultimate"].between(800, 1600).all()


def test_underwriting_years_are_reserved_only_with_their_earned_shares(drafted):
    rows = [[30, 560, 950, 1000], [30, 560, 950], [30, 560], [30]]
    table = long(rows, rows, origin="Underwriting year").drop(columns="Incurred")
    table["age"] -= 6
    assert drafted(table).errors[0].key == ("segments", "a", "earned")
    assert "# earned = { 2023 = 0.875, 2024 = 0.125 }" in drafted.text
    text = drafted.text.replace("# earned = {", "earned = {").replace('tail = "kalman"', "")
    assert drafted(table, (drafted.text, text)).total.reserve == pytest.approx(460)


def test_a_line_that_cannot_be_drafted_fails_the_total(drafted):
    lines = long(slow(3)).assign(Line="Motor"), long([[70]]).assign(Line="Cyber")
    result = drafted(pd.concat(lines))
    assert result.total is None
    assert result.segments["motor"].error is None


def test_the_error_does_not_jump_in_the_first_quarter(folder, run):
    errors = []
    for name in ("q4.csv", "q1.csv"):
        with silenced():
            text = draft(folder / name, folder / "review.toml", cumulative=True)
        errors.append([x.booking.booked.se for x in run(text).segments.values()])
    assert errors[1] == pytest.approx(errors[0], rel=0.3)


@pytest.mark.parametrize("lender", ["paid_cl", "kalman"])
def test_a_doubt_about_an_error_is_a_warning_only_if_that_error_is_lent(drafted, lender):
    paid = slow(3)
    paid[2][0] = 0
    edit = ('method = "kalman"', f'method = "{lender}"')
    caveats = drafted(long(paid, slow(0.25)), edit).segments["a"].caveats
    (doubt,) = (x for x in caveats if "moves from zero" in x)
    assert doubt.kind == ("warning" if lender == "paid_cl" else "note")


def test_an_edit_refits_only_the_methods_that_it_touches(folder, run):
    with silenced():
        text = draft(folder / "q4.csv", folder / "review.toml", cumulative=True)
    before = run(text)
    after = run(edited := text.replace("# last = 5", "last = 5"), reuse=before)
    then, now = (x.segments["home"].booking.methods for x in (before, after))
    assert {name for name in now if now[name] is not then[name]} == {"paid_cl", "paid_bf"}
    assert after.total == run(edited).total != before.total


def test_a_column_of_severities_is_no_class_of_business(drafted):
    table = long(slow(3), slow(0.25))
    result = drafted(table.assign(**{"Reported Severities": table["Incurred"] / 40}))
    assert result.total == drafted(table).total
