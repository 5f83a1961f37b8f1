"""What the data or the posterior say against trusting a fit."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from triangle_glm.errors import ModelError, note, remedy, warn
from triangle_glm.models.basis import basis_caveats
from triangle_glm.models.hooks import LEVEL, Check, untested
from triangle_glm.models.joint.equation import Posterior
from triangle_glm.models.joint.history import History
from triangle_glm.triangles.segment import Segment, measure

_FINDINGS = {
    "reporting prior": ("Incurred amounts develop less", "Incurred amounts develop more"),
    "settlement prior": ("Case reserves are paid more slowly", "Case reserves are paid faster"),
}
# The p-value at which the data conflict with the prior, and the part of the reserve that must lean
# on the prior for that to draw a warning.
_CONFLICT, _THIN = 0.02, 0.05
# Case reserves below this part of the later payments are as good as none.
_LEAST_CASE = 0.05
# Bulk reserves show as a first year with less than this share of incurred paid, after which
# incurred moves within these parts of the case reserve.
_SLOW, _FLAT = 0.4, (-0.15, 0.05)
# The share of cells with nothing incurred above which a segment is sparse.
_SPARSE = 0.03
_FEW_STEPS, _FEW_ORIGINS = 6, 3
# Case reserves have changed in strength when they are off their usual ratio to payments by this
# factor, and by this many standard deviations of so many earlier diagonals.
_STRONGER, _DEVIATIONS, _DIAGONALS = 1.5, 2.0, 8


def review(segment: Segment, history: History, posteriors: tuple[Posterior, ...]) -> None:
    """Raise the warnings and notes of a fit."""
    for caveat in basis_caveats(measure(segment, "incurred", "KalmanPaidIncurred")):
        warn(f"In the incurred triangle: {caveat}")
    if not history.volume.any():
        warn("No paid or incurred amount is above zero, so the reserve is zero, with no error.")
        return
    if problem := unreal_case_reserves(segment):
        raise ModelError(problem)
    _explain_the_data(segment, history)
    _warn_of_gaps(segment, history)
    _warn_of_changed_strength(history)
    _warn_of_few_claims(history)
    _warn_of_bulk_reserves(history)
    _warn_of_conflict(history, posteriors)


def _warn_of_conflict(history: History, posteriors: tuple[Posterior, ...]) -> None:
    """A conflict with the prior matters if much is still to be paid at ages that have few data."""
    conflicts = [check for check in prior_checks(posteriors).values() if check[1] <= _CONFLICT]
    if not conflicts:
        return
    steps = np.diff(np.where(history.known, history.amounts[0], np.nan), axis=1)
    seen = np.count_nonzero(~np.isnan(steps), axis=0)
    usual = np.abs(np.nansum(steps, axis=0)) / np.maximum(seen, 1)
    to_come = usual * (history.volume @ history.grid.future[:, 1:])
    oldest = history.amounts[:, history.known[:, -1], -1].sum(axis=1) / max(seen[-1:].sum(), 1)
    beyond = abs(oldest[1] - oldest[0]) * history.volume.sum()
    thin = to_come[seen <= _FEW_ORIGINS].sum() + beyond
    for surprise, _, verdict in conflicts:
        text = (
            f"{verdict[:-1]}, by {abs(surprise):.1f} standard deviations. The segment's own history "
            "overrules the prior where it can"
        )
        if thin > _THIN * (to_come.sum() + beyond):
            warn(
                f"{text}, but the oldest ages still lean on it. Compare with {_link_ratio_model()}, "
                "or give as prior= one that was learnt from similar business.",
                topic="prior conflict",
                stake=thin,
            )
        else:
            note(f"{text}, and little is left to pay where it cannot.", topic="prior conflict")


def _explain_the_data(segment: Segment, history: History) -> None:
    if segment.grid.dev_months < 12:
        note(
            f"The model is yearly: it is fitted to {len(history.volume)} origin years at the "
            "anniversaries of the valuation, and each year's forecast is shared among its cells."
        )
    exposure = segment.paid.arrays.exposure
    if exposure is not None and np.ptp(exposure, axis=1).any():
        note("The exposure varies with age, and the model uses each origin's mean over the ages.")
    steps = int((history.known[:, :-1] & history.known[:, 1:] & history.allowed[1]).sum())
    if steps < _FEW_STEPS and segment.grid.future.any():
        warn(
            f"Only {steps} yearly steps of development can be fitted, so the reserve rests mostly on "
            "the prior. Check that it suits the business, or give your own as prior=."
        )


def _warn_of_gaps(segment: Segment, history: History) -> None:
    grid, incurred = segment.grid, measure(segment, "incurred", "KalmanPaidIncurred")
    open_origins, arrays = grid.future.any(axis=1), segment.paid.arrays
    if (unknown := open_origins & np.isnan(arrays.latest + incurred.arrays.latest)).any():
        warn(
            f"The latest case reserve of {grid.name_origins(unknown)} is unknown, so it is simulated "
            "from the last age at which both amounts are known. Give the paid and incurred amounts "
            "to date for a sharper reserve."
        )
    years = history.grid
    if (
        arrays.exposure is None
        and (empty := (history.volume == 0) & years.future.any(axis=1)).any()
    ):
        warn(
            f"Nothing above zero has been recorded for {years.name_origins(empty)}, and no origin "
            "has started later than that, so the reserve there is zero, with no error. If there is "
            "business, give its size with exposure=."
        )


def unreal_case_reserves(segment: Segment) -> str | None:
    """Say why incurred less paid does not look like case reserves, if it does not."""
    paid = segment.paid.arrays.cumulative
    incurred = measure(segment, "incurred", "KalmanPaidIncurred").arrays.cumulative
    # Each period's balance counts for the part of a year for which it is held.
    case = (incurred - paid) * segment.grid.dev_months / 12
    paid = np.where(np.isnan(case), np.nan, paid)
    held, owed = np.nansum(np.maximum(case, 0)), np.nansum(np.maximum(-case, 0))
    if owed > held:
        return (
            "Incurred is mostly below paid, so the case reserves are negative and cannot be "
            "developed. Check that the two are not swapped, and that incurred is paid plus case "
            "reserves and not the case reserves alone."
        )
    if held <= _LEAST_CASE * np.nansum(np.maximum(np.diff(paid, axis=1), 0)):
        return (
            "Incurred is the same as paid, or nearly, so there are no case reserves to develop. "
            f"Use a model of the paid triangle, such as {_link_ratio_model()}."
        )
    return None


def _link_ratio_model() -> str:
    return remedy("KalmanLinkRatio", command="kalman_link_ratio", review="kalman_link_ratio")


def _warn_of_changed_strength(history: History) -> None:
    """Set each diagonal's case reserves beside what is usual for its payments at the same ages."""
    grid, amounts = history.grid, np.where(history.known, history.amounts, 0.0)
    paid, case = np.maximum([amounts[0], amounts[1] - amounts[0]], 0) * history.volume[:, None]
    earlier = grid.calendar < grid.valuation
    behind = (paid * earlier).sum(axis=0)
    usual = paid * (case * earlier).sum(axis=0) / np.where(behind > 0, behind, np.inf)
    held, expected = (
        np.bincount(grid.calendar.ravel(), x.ravel(), grid.valuation + 1)[: grid.valuation + 1]
        for x in (case * (behind > 0), usual)
    )
    known = (held > 0) & (expected > 0)
    if not known[-1] or known.sum() <= _FEW_ORIGINS:
        return
    *before, now = np.log(held[known] / expected[known])[-_DIAGONALS - 1 :]
    unusual = abs(now - np.mean(before)) > _DEVIATIONS * np.std(before, ddof=1)
    if unusual and abs(now) > np.log(_STRONGER):
        warn(
            f"The latest case reserves are {np.exp(now):.2f} times what has been usual for the "
            f"amounts paid. If they are now set {'more' if now > 0 else 'less'} prudently than "
            f"before, the reserve is too {'high' if now > 0 else 'low'}. Ask whether the practice "
            f"has changed, and compare with {_link_ratio_model()}, which does not use them.",
            topic="case strength",
            stake=held[-1] - expected[-1],
        )


def _warn_of_few_claims(history: History) -> None:
    incurred = history.amounts[1][history.known]
    if (empty := int((incurred <= 0).sum())) > _SPARSE * len(incurred):
        warn(
            f"Incurred to date is zero or negative in {empty} of {len(incurred)} yearly cells, so the "
            "segment has few claims. On such data the intervals are too narrow: the 90% one holds "
            "about 70% of outcomes. Compare with an exposure-based model, or join similar segments.",
            topic="few claims",
        )


def _warn_of_bulk_reserves(history: History) -> None:
    """Late reports raise the incurred amounts of a slow line, unless those already provide for them."""
    linked = history.known[:, :2].all(axis=1)
    (paid, _), (incurred, later) = history.volume[linked] @ history.amounts[:, linked, :2]
    if linked.sum() < _FEW_ORIGINS or not 0 <= paid < _SLOW * incurred:
        return
    if _FLAT[0] < (later - incurred) / (incurred - paid) < _FLAT[1]:
        warn(
            f"Only {paid / incurred:.0%} of incurred is paid at the first age, yet incurred then "
            f"changes by just {later / incurred - 1:+.1%} in a year, as if it included bulk reserves "
            "or IBNR. The model needs paid plus case reserves: take any others out, or the reserve "
            "is likely to be too high.",
            topic="bulk reserves",
        )


def prior_checks(posteriors: tuple[Posterior, ...]) -> dict[str, Check]:
    """Test each equation's responses against its prior."""
    checks = {}
    for (name, findings), posterior in zip(_FINDINGS.items(), posteriors, strict=True):
        surprise = posterior.surprise()
        p_value = float(2 * ndtr(-abs(surprise)))
        verdict = f"{findings[surprise > 0]} than the prior expects."
        check = Check(surprise, p_value, verdict if p_value <= LEVEL else "No sign of conflict.")
        checks[name] = check if len(posterior.data.response) else untested("no step is fitted")
    return checks
