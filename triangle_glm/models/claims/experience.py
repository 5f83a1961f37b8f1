"""A fit beside the facts: the claims so far, and what happened after its valuation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, warn
from triangle_glm.models.claims.histories import Histories
from triangle_glm.models.claims.projection import Projection
from triangle_glm.models.claims.severity import Severity
from triangle_glm.triangles.claims.ledger import Ledger, date_of, last_day, month_of_day


def past_moments(histories: Histories, severity: Severity) -> tuple[FloatArray, FloatArray]:
    """Return the mean and variance of the payments by origin and age, given the claims reported."""
    grid, paid = histories.grid, severity.paid
    levels = severity.trend.levels(np.arange(grid.shape[0]), grid.valuation)[:, None]
    bands = severity.band(np.arange(grid.shape[1]))
    each = np.zeros((2, grid.shape[1], grid.shape[1]))
    for delay, band in enumerate(bands):
        lags = min(grid.shape[1] - delay, paid.mean.shape[1])
        moments = paid.mean[band, :lags], paid.covariance[band].diagonal()[:lags]
        each[:, delay, delay : delay + lags] = moments
    mean, variance = histories.counts @ each
    return levels * mean, levels**2 * variance


def ultimates(histories: Histories, projection: Projection) -> FloatArray:
    """Return the expected ultimate cost of the reported claims by origin and delay."""
    cost = histories.by_cohort(histories.by_claim(histories.paid) + histories.outstanding)
    place = projection.origin, projection.delay
    cost[place] += projection.mean.sum(axis=1) - histories.by_cohort(histories.outstanding)[place]
    return cost


def implied(
    histories: Histories, old: Projection, new: Projection, exposure: FloatArray | None
) -> pd.DataFrame:
    """Return the checks of Neuhaus (2014) 11.2, from the reported and unreported claims."""
    origins = histories.grid.shape[0]
    reported, cost = histories.counts.sum(axis=1), ultimates(histories, old).sum(axis=1)
    unreported = np.bincount(new.origin, new.number, origins).astype(float)
    to_come = np.bincount(new.origin, new.mean.sum(axis=1), origins).astype(float)
    volume = np.ones(origins) if exposure is None else exposure[:, 0]
    ratios = {
        "frequency": (reported + unreported, volume),
        "severity": (cost + to_come, reported + unreported),
        "reported_severity": (cost, reported),
        "unreported_severity": (to_come, unreported),
        "risk_premium": (cost + to_come, volume),
    }
    columns = {"reported": reported, "unreported": unreported}
    for name, (above, below) in ratios.items():
        columns[name] = above / np.where(below != 0, below, np.nan)
    return pd.DataFrame(columns, index=histories.grid.origin_index())


def development(before: Histories, old: Projection, new: Projection, later: Ledger) -> pd.DataFrame:
    """Return the analysis of development of Neuhaus (2014) 11.3, on the fit's own parameters."""
    severity = old.severity
    if old.face_value:
        raise DataError(
            "Your own estimates have no later values to compare with. Fit without estimates=, "
            "or compare the payments alone by giving later.triangle()."
        )
    after = _later_histories(before, later, incurred=severity.incurred is not None)
    origins = before.grid.shape[0]
    known = (after.grid.calendar <= before.grid.valuation)[:origins]
    cost = ultimates(after, Projection.reported(severity, after, before.grid.valuation, None))
    cost, counts = cost[:origins], after.counts[:origins]
    size = severity.basis.mean.sum(axis=1)[severity.band(np.arange(after.grid.shape[1]))]
    size = np.outer(severity.trend.levels(np.arange(origins), before.grid.valuation), size)
    due = new.origin + new.delay <= after.grid.valuation
    expected_cost = np.bincount(new.origin[due], new.mean.sum(axis=1)[due], origins)
    at_usual_size = (counts * size * ~known).sum(axis=1)
    columns = {
        "expected_claims": np.bincount(new.origin[due], new.number[due], origins),
        "actual_claims": (counts * ~known).sum(axis=1),
        "new_claims": at_usual_size - expected_cost,
        "claim_size": (cost * ~known).sum(axis=1) - at_usual_size,
        "revaluation": (cost * known).sum(axis=1) - ultimates(before, old).sum(axis=1),
    }
    columns["change"] = columns["new_claims"] + columns["claim_size"] + columns["revaluation"]
    return pd.DataFrame(columns, index=before.grid.origin_index(), dtype=float)


def _later_histories(before: Histories, ledger: Ledger, *, incurred: bool) -> Histories:
    grid = before.grid
    end = last_day(grid.end_month(grid.valuation))
    month = month_of_day(ledger.end)
    periods, rest = divmod(month - month_of_day(end), grid.dev_months)
    if periods < 1 or rest or last_day(month) != ledger.end:
        example = date_of(last_day(month_of_day(end) + grid.dev_months))
        raise DataError(
            f"The later claims stand at {date_of(ledger.end)}, which is not a whole number of "
            f"periods after {date_of(end)}. Use a valuation such as .as_of('{example}')."
        )
    if incurred and ledger.case is None:
        raise DataError("The fit is on the incurred basis, so the later claims need case= too.")
    if month_of_day(ledger.accident.min()) < (grid.start or 0):
        raise DataError(
            f"The later claims include an accident on {date_of(ledger.accident.min())}, before the "
            f"fit's first origin, {grid.origins[0]}. Leave such claims out of the comparison."
        )
    wider = ledger.grid(grid.start or 0, grid.dev_months, grid.dev_months, month % 12 + 1)
    after = Histories.of(ledger, wider, incurred=incurred)
    then = (after.origin + after.delay <= grid.valuation) @ after.size
    if then != before.size.sum():
        warn(
            f"The later records have {then:,.0f} claims reported by {date_of(end)}, and the fit had "
            f"{before.size.sum():,.0f}. The cost of the difference counts as revaluation."
        )
    return after
