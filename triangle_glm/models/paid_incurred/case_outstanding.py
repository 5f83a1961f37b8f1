"""The case outstanding method (Friedland 2010, chapter 12).

With O the case reserve at the start of a step, the payment is ``a O`` and the next case reserve
``b O``. By default a and b are ratios of sums, the best estimates if variances are in proportion to
O. Simple means of the ratios are the best if they are in proportion to O squared. The error follows
the average that is chosen.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, format_amount, warn
from triangle_glm.models.paid_incurred.results import (
    MeasurePair,
    PairedModel,
    PairedResults,
    Shocks,
    borrowed,
    correlated,
    step_residuals,
)
from triangle_glm.models.reasonableness import FAR, warn_or_note
from triangle_glm.patterns.averages import most_recent


@with_options
class CaseOutstanding(PairedModel[PairedResults]):
    """Payments and case reserves projected as multiples of the case reserves a period before.

    It suits business whose claims are all reported early, such as claims-made cover or report
    years. The error is simulated from a fixed seed.

    The segment needs paid and incurred amounts. A case reserve of zero gives no ratio, and the fit
    says what that may miss. At a step with no ratio, case reserves are paid in full.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.Triangle([[40, 80, 95], [50, 90], [45]], cumulative=True)
    >>> incurred = tg.Triangle([[90, 100, 95], [100, 110], [105]], cumulative=True)
    >>> fit = tg.CaseOutstanding(tg.Segment(paid, incurred)).fit()
    >>> fit.steps()["paid_to_prior_case"].tolist()
    [0.8, 0.75]
    """

    average: str = option(
        "volume",
        kind="plain",
        group="averaging",
        label="Average",
        choices=("volume", "simple"),
        doc="""``"volume"`` takes ratios of sums, and ``"simple"`` means of ratios. In the second, one
        tiny case reserve can set a step.""",
    )

    def estimate(self) -> PairedResults:
        return CaseOutstandingResults(self, self._pair)


class CaseOutstandingResults(PairedResults):
    """A fitted `CaseOutstanding`. The ratios' first axis is the payment, then the next reserve.

    An outcome's variance is ``deviation**2 * abs(opening)**power``.
    """

    def __init__(self, model: CaseOutstanding, pair: MeasurePair) -> None:
        last, power = model.last, 1 if model.average == "volume" else 2
        case, linked = pair.case, pair.linked[0] & pair.linked[1]
        used = linked & (case[:, :-1] != 0)
        count = used.sum(axis=0)
        if count.max() < 2:
            raise ModelError(
                "CaseOutstanding needs two origins with a case reserve at one age and a known "
                "amount at the next. Check that incurred includes the case reserves, or use Mack."
            )
        outcomes = np.stack([np.diff(pair.cumulative[0]), case[:, 1:]])
        opening = np.where(used, case[:, :-1], 0.0)
        ratios, weight = safe_divide(outcomes, opening), used * abs(opening) ** (2 - power)
        averaged = used & most_recent(linked, last)
        averaged = np.where(averaged.any(axis=0), averaged, used)
        # A negative case reserve weighs by its size, so that it cannot cancel the others.
        mean, overall = (
            safe_divide((ratios * w).sum(axis=1), w.sum(axis=0))
            for w in (weight * averaged, weight)
        )
        mean[0, count == 0] = 1.0
        errors = (ratios - overall[:, None]) * np.sqrt(weight)
        products = np.einsum("aij,bij->abj", errors, errors) / np.maximum(count - 1, 1)
        covariance = borrowed(products, count > 1)
        deviation = np.sqrt(covariance[[0, 1], [0, 1]])
        self._correlation = safe_divide(covariance[0, 1], deviation.prod(axis=0))
        se = deviation / np.sqrt(borrowed((weight * averaged).sum(axis=0), count > 0))
        self._pair, self._power, self._used = pair, power, used
        self._mean, self._se, self._deviation = mean, se, deviation
        self._sizes = abs(ratios).sum(axis=0) * averaged

        parameters = {
            "paid_to_prior_case": (mean[0], se[0]),
            "case_to_prior_case": (mean[1], se[1]),
        }
        steps = dict(zip(parameters, mean, strict=True)) | {"ratios": averaged.sum(axis=0)}
        super().__init__(model, "Case outstanding", steps, parameters)
        self._check_case_reserves()

    def _develop(self, shocks: Shocks) -> FloatArray:
        case, steps, se = shocks.spread(self._pair.latest[1] - self._pair.latest[0]), [], self._se
        for step, origins in self._pair.future_steps():
            at, opening = np.s_[:, step, None, None], case[origins]
            normals = se[at] * correlated(shocks.parameters(2, 1), self._correlation[step])
            noise = correlated(shocks.process(2, len(opening)), self._correlation[step])
            noise = self._deviation[at] * abs(opening) ** (self._power / 2) * noise
            paid, closing = opening * (self._mean[at] + normals) + noise
            steps.append(np.stack([paid, paid + closing - opening]))
            case[origins] = closing
        return shocks.joined(steps)

    def _past(self) -> tuple[FloatArray, FloatArray]:
        opening, (paid, kept) = self._pair.case[:, :-1], self._mean
        expected = np.stack([paid, paid + kept - 1])[:, None] * opening
        first, second = self._deviation
        both = first**2 + second**2 + 2 * self._correlation * first * second
        weight = np.where(self._used, abs(opening) ** (2 - self._power), 0.0)
        free = 1 - safe_divide(weight, weight.sum(axis=0))
        variances = np.stack([first**2, both])[:, None] * free * abs(opening) ** self._power
        errors = np.diff(self._pair.cumulative) - expected
        return expected, step_residuals(errors, variances, self._used)

    def _weak_point(self) -> str:
        size = self._sizes
        return (
            f"The case reserve at {self._pair.grid.name_cells(size == size.max())} led to "
            f"{size.max():,.1f} times its amount. If that is not typical, exclude the link, or use "
            "KalmanPaidIncurred, or average='volume' in place of 'simple'."
        )

    def _check_case_reserves(self) -> None:
        """Warn where the case reserves cannot stand for what is still to be paid."""
        pair, opening = self._pair, self._pair.case[:, :-1]
        payments, needed = np.diff(pair.cumulative[0]), pair.needed
        reserve = self._means[0].sum()
        unreserved = pair.linked.all(axis=0) & (opening == 0) & (np.diff(pair.cumulative[1]) != 0)
        if (unreserved := unreserved & needed).any():
            arisen = np.diff(pair.cumulative[1])[unreserved].sum()
            warn_or_note(
                arisen,
                reserve,
                f"Claims of {format_amount(arisen)} arose where there was no case reserve, after "
                f"{pair.grid.name_cells(unreserved)}. The method projects no such claims: compare "
                "Mack.",
            )
        latest = np.where(pair.open, pair.latest[1] - pair.latest[0], np.nan)
        usual = safe_divide(np.nansum(payments, axis=0), pair.linked[0].sum(axis=0))
        if (bare := latest <= 0).any():
            missed = (pair.ahead[bare] @ usual).sum()
            warn_or_note(
                missed,
                reserve,
                f"The case reserve of {pair.grid.name_origins(bare)} is zero or less, and future "
                "payments are multiples of it. Earlier origins' payments suggest "
                f"{format_amount(missed)} there: compare Mack.",
            )
        _check_level(pair)
        unseen = ~self._used.any(axis=0) & pair.ahead[np.nan_to_num(latest) != 0].any(axis=0)
        survives = np.append(True, self._mean[1, :-1] != 0)
        carried = (opening != 0) & pair.ahead & ~np.isnan(opening)
        if (unseen := unseen & (survives | carried.any(axis=0))).any():
            warn(
                f"No case reserve has been seen to develop from {pair.grid.name_ages(unseen)}, so any "
                "that reaches there is taken to be paid in full. Compare KalmanPaidIncurred."
            )


def _check_level(pair: MeasurePair) -> None:
    """Warn if today's case reserves are a small part of those that the ratios were learnt from."""
    paid, case = pair.cumulative[0][:, :-1], pair.case[:, :-1]
    earlier = pair.linked.all(axis=0)
    usual = safe_divide(*(np.where(earlier, x, 0.0).sum(axis=0) for x in (case, paid)))
    to_date, incurred = pair.latest[:, pair.open]
    held = (incurred - to_date).sum()
    expected = to_date @ usual[pair.ahead[pair.open].argmax(axis=1)]
    if 0 < FAR * held < expected:
        warn(
            f"The case reserves stand at {format_amount(held)}, where those of earlier origins at "
            f"the same ages, in proportion to paid, would be {format_amount(expected)}. Future "
            "payments are multiples of them, so if they have been weakened, and not settled, the "
            "reserve is far too low. Compare Mack.",
            stake=expected - held,
        )
