"""Portfolios in daily time from a second simulator: open claims, and mixed kinds of claim."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.models.claims import daily
from tests.reference import sample_path
from triangle_glm.errors import silenced
from triangle_glm.models.claims.projection import case_variances


def fitted(claims):
    with silenced():
        return tg.ClaimsModel(claims).fit()


def warns_of_mix(claims):
    return any("move in step" in message for message in fitted(claims).warnings)


@pytest.mark.parametrize("case", ["biased", "stale"])
def test_the_total_is_unbiased_and_no_origin_with_open_claims_counts_as_certain(case):
    errors, scores = [], []
    for seed in range(30):
        book = daily.book(seed, case=case)
        reserve = fitted(book.claims()).reserve()
        table = reserve.by_origin().iloc[:10]
        errors.append(reserve.total - book.outcome()["total"])
        claims = book.claims().by_claim()
        has_open = (claims["case"] > 0).groupby(claims["accident"].dt.year).any().to_numpy()
        missed = book.by_origin().to_numpy() - table["reserve"].to_numpy()
        scores.extend(missed[has_open] / table["se"].to_numpy()[has_open])
    assert abs(np.mean(errors)) < 3 * np.std(errors, ddof=1) / np.sqrt(len(errors))
    assert np.abs(scores).max() < 5


def test_the_error_of_case_estimates_equals_a_loop_over_closed_claims():
    book = daily.book(1, claims=300, case="noisy")
    missed, stood, still_open = [], [], []
    for _, rows in book.records[book.records["date"] <= book.end].groupby("claim"):
        if rows["case"].iloc[-1]:
            still_open.append(rows["case"].iloc[-1])
            continue
        for year, case in rows.groupby(rows["date"].dt.year)["case"].last().items():
            if case:
                stood.append(case)
                missed.append(rows["paid"][rows["date"].dt.year > year].sum() - case)
    own = np.square(missed).sum() / np.square(stood).sum()
    pooled = (len(stood) * own + 5 * 0.5**2) / (len(stood) + 5)
    found = case_variances(fitted(book.claims())._histories).sum()
    assert found == pytest.approx(pooled * np.square(still_open).sum())


def test_the_bootstrap_keeps_the_error_of_old_origins_open_claims():
    book = daily.book(3, case="stale")
    fit = fitted(book.claims())
    assert fit._reported.extra_variance.any()
    analytic = fit.reserve().rbns.by_origin()["se"]
    simulated = fit.bootstrap(40_000, seed=1).rbns.by_origin()["se"]
    assert simulated.to_numpy() == pytest.approx(analytic.to_numpy(), rel=0.05, abs=1)


def test_pooled_prism_does_not_restart_the_home_claims_that_have_been_paid():
    records = pd.read_csv(sample_path("prism"))
    names = {"accident": "AccidentDate", "report": "ReportDate", "date": "PaymentDate"}
    claims = tg.Claims.from_records(
        records, claim="ClaimNo", paid="Paid", grain="Q", as_of=2012, **names
    )
    report, payment = (pd.to_datetime(records[names[k]]).dt.year for k in ("report", "date"))
    paid_later = records["Paid"][(report <= 2012) & (payment > 2012)].sum()
    rbns = fitted(claims).reserve().rbns
    # The file ends twenty quarters on.
    assert abs(rbns.by_calendar()["reserve"].iloc[:20].sum() - paid_later) < rbns.se


@pytest.mark.parametrize(("year", "grain"), [(2010, "Q"), (2011, "Q"), (2011, "Y")])
def test_a_short_history_of_two_kinds_is_refused_and_each_kind_is_not(year, grain):
    records = pd.read_csv(sample_path("prism"))
    names = {"accident": "AccidentDate", "report": "ReportDate", "date": "PaymentDate"}
    names |= {"claim": "ClaimNo", "paid": "Paid", "as_of": year}
    with pytest.raises(tg.ModelError, match="fit each apart"):
        fitted(tg.Claims.from_records(records, grain=grain, **names))
    lines = (tg.Claims.from_records(x, grain="Q", **names) for _, x in records.groupby("Line"))
    report, payment = (pd.to_datetime(records[names[k]]).dt.year for k in ("report", "date"))
    paid_later = records["Paid"][(report <= year) & (payment > year)].sum()
    assert sum(fitted(x).reserve().rbns.total for x in lines) == pytest.approx(paid_later, rel=0.15)


@pytest.mark.parametrize("case", [None, "noisy"])
def test_the_one_year_error_is_the_spread_of_the_ultimates_when_fitted_a_year_later(case):
    moves, errors = [], []
    for seed in range(160):
        claims = daily.book(seed, claims=2000, years=15, delay=1, case=case, size="gamma").claims()
        fits = fitted(claims.as_of(2023)), fitted(claims)
        now, later = (fit.reserve().by_origin()["ultimate"].iloc[:14].sum() for fit in fits)
        moves.append(later - now)
        if seed < 10:
            errors.append(fits[0].one_year().se)
    # The spread of 160 moves has an error of 6%.
    assert np.mean(errors) == pytest.approx(np.std(moves), rel=0.18)
    fit = fits[0]
    assert fit.one_year(4000, seed=1).se == pytest.approx(fit.one_year().se, rel=0.05)
    assert (fit.run_off()["se"] ** 2).sum() == pytest.approx(fit.reserve().msep)


def test_cheap_claims_that_multiply_do_not_set_the_number_of_costly_ones_unnoticed():
    """In one fit of prism's two lines at 2012 the reserve is 15% above what was paid."""
    records = pd.read_csv(sample_path("prism"))
    names = {"accident": "AccidentDate", "report": "ReportDate", "date": "PaymentDate"}

    def warned(rows):
        claims = tg.Claims.from_records(
            rows, claim="ClaimNo", paid="Paid", grain="Q", as_of=2012, **names
        )
        return warns_of_mix(claims)

    assert warned(records)
    assert not any(warned(rows) for _, rows in records.groupby("Line"))


def test_one_kind_of_claim_draws_no_warning_of_a_mix():
    assert not any(warns_of_mix(daily.book(seed, growth=0.15).claims()) for seed in range(10))
