"""The lognormal model with exchangeable effects (Verrall 1989, 3.6 and 3.7).

    log(increment / exposure) = x'b + e,    e ~ N(0, scale / weight),    effects[level] ~ N(mean, C)

The effects of each origin, or of each age, are drawn from one distribution. They are one number, or
all the coefficients of a curve. The common mean is vague. ``C`` and the scale are estimated by REML or
by Verrall's joint mode, and the fit is then the posterior at those variances, as in `bayes`.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import SPELLINGS
from triangle_glm.design.matrix import Design
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.models.hooks import Description
from triangle_glm.models.lognormal.bayes import (
    LEAST_VARIANCE,
    MAX_ITERATIONS,
    BayesResults,
    design_rank,
    mixed_regression,
    warn_if_exact,
)
from triangle_glm.models.lognormal.results import LogLinearModel, LogRegression

_NOUNS = {"row": "origins", "column": "ages"}
# Each step of the search factorises a square of this side, about a second's work at the limit.
MAX_EFFECTS = 1500
# The prior sum of squares in Verrall's program; it keeps the mode away from zero.
_PRIOR_SQUARES = 0.2
# An effect that varies this many times more than a cell's error is as good as free.
_WIDEST = 1e6
_STARTS = (1.0, 0.2, 6.0)


@with_options
class EmpiricalBayes(LogLinearModel["EmpiricalResults"]):
    """The lognormal model with origins, ages or both drawn from a common distribution.

    Each effect is pulled towards the common mean, the more so the fewer cells it has. The reserve
    is the mean of the posterior predictive distribution (Verrall 1989, 3.6 and 3.7).

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe")
    >>> fit = tg.EmpiricalBayes(tri, exchangeable="row", method="modal").fit()
    >>> round(fit.reserve().total, -4), round(float(fit.variances["row"]), 3)
    (16280000.0, 0.029)
    """

    exchangeable: str | Collection[str] = option(
        kind="names",
        label="Exchangeable effects",
        doc="""The factors whose effects are exchangeable: ``"row"``, ``"column"`` or both. Every term
        with such a factor is. With ``"row * hoerl(dev)"``, each origin's whole curve is drawn from one
        distribution, with a full covariance matrix. There may be 1,500 such effects in all.""",
    )
    method: str = option(
        "reml",
        kind="plain",
        label="Estimator of the variances",
        doc="""How the variances are estimated. ``"reml"`` is restricted maximum likelihood, under
        which a variance of zero pools the levels, with a warning. ``"modal"`` is Verrall's iteration,
        which leaves a factor's first level free, except for curves. It divides the residual sum of
        squares by the cells plus 2, which understates the variance and the errors.""",
        choices=("reml", "modal"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._factors = _factors(self.exchangeable)

    def estimate(self) -> EmpiricalResults:
        data = self._regression()
        groups = [_ExchangeableEffects(data, factor, self.method) for factor in self._factors]
        vague, random = _vague(data.design, groups), np.hstack([group.random for group in groups])
        if random.shape[1] > MAX_EFFECTS:
            raise ModelError(
                f"The model has {random.shape[1]:,} exchangeable effects and the limit is "
                f"{MAX_EFFECTS:,}. Use a simpler formula or a coarser grain."
            )
        regression = mixed_regression(data, np.zeros(len(random)), vague, random)
        data.degrees_of_freedom(design_rank(data.design, np.ones(len(random), dtype=bool)))
        least = LEAST_VARIANCE * float(data.weight.mean())
        scale, roots = (_reml if self.method == "reml" else _modal)(regression, groups, least)
        warn_if_exact(scale, 100 * least)
        covariances = {}
        for group, root in zip(groups, roots, strict=True):
            covariances[group.factor] = pd.DataFrame(root @ root.T, group.names, group.names)
            if not root.any():
                # The standard error of one level's mean log, at the average weight of a level.
                unseen = np.sqrt(scale * group.levels / data.weight.sum())
                warn(
                    f"The {group.factor} variance is estimated as zero: the {_NOUNS[group.factor]} "
                    "differ no more than chance explains, so they are pooled, and the error allows "
                    f"for no difference between them, though ones of about {unseen:.0%} would go "
                    "unseen. method='modal' keeps the variance positive."
                )
        posterior = _linalg.NormalPosterior(regression, scale, _whole_root(groups, roots))
        fit = EmpiricalResults(
            self, data, posterior, np.asarray(np.hstack([vague, random]).any(axis=1))
        )
        fit.effect_covariance = covariances
        return fit


class EmpiricalResults(BayesResults):
    """A fitted `EmpiricalBayes`, with the members of a fitted `BayesLogNormal` and those below.

    Attributes
    ----------
    variances : Series
        Of the ``"observation"`` error and of each exchangeable effect, such as ``"row"``.
    effect_covariance : dict of DataFrame
        For each exchangeable factor, the covariance matrix of one level's effects.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.EmpiricalBayes(tg.datasets.load("taylor_ashe"), exchangeable="row").fit()
    >>> fit.variances.index.tolist()
    ['observation', 'row']
    """

    effect_covariance: dict[str, pd.DataFrame]

    @property
    def variances(self) -> pd.Series:
        variances = {"observation": self.scale}
        for frame in self.effect_covariance.values():
            variances |= dict(zip(frame.index, np.diag(frame), strict=True))
        return pd.Series(variances, name="variances")

    @property
    def title(self) -> str:
        factors = " and ".join(f"{factor}s" for factor in self.effect_covariance)
        return f"Empirical Bayes, exchangeable {factors}: {self._formula.text}"

    def describe(self) -> Description:
        method = "REML" if self.model.method == "reml" else "Verrall's modal iteration"
        facts = {f"Variance of {name}": value for name, value in self.variances.iloc[1:].items()}
        return self._posterior_description(facts, f"Variances are estimated by {method}.")


# Which coefficients are exchangeable


def _factors(exchangeable: Any) -> tuple[str, ...]:
    """Return the factors named, each in any of its spellings."""
    given = exchangeable if isinstance(exchangeable, list | tuple | set) else [exchangeable]
    factors = [
        factor for factor, names in SPELLINGS.items() for name in given if str(name) in names
    ]
    if not 0 < len(factors) == len(given):
        raise DataError(
            f"exchangeable={exchangeable!r} must be 'row', 'column' or both. For exchangeable "
            "curves use exchangeable='row' with the formula 'row * hoerl(dev)'."
        )
    return tuple(dict.fromkeys(factors))


def level_coefficients(design: Design, factor: str) -> dict[tuple[str, bool], list[int]]:
    """Return the columns of each coefficient that every ``"row"`` or ``"column"`` has, such as a slope.

    A key is the coefficient's name without the level, and whether it is coded by contrasts: the first
    level then has no column, and the others are differences from it. Both come from patsy's names.
    """
    spellings = "|".join(map(re.escape, SPELLINGS[factor]))
    pattern = re.compile(rf"(?:^|(?<=:))(?:{spellings})\[(T\.)?.*?\](?=:|$)")
    found: dict[tuple[str, bool], list[int]] = {}
    for column, name in enumerate(design.names):
        if match := pattern.search(name):
            bare = name[: match.start()] + factor + name[match.end() :]
            found.setdefault((bare, bool(match[1])), []).append(column)
    return found


class _ExchangeableEffects:
    """A factor's coefficients as ``means @ common means + random @ deviations``.

    Attributes
    ----------
    names : list of str
        The effects that each level has, of which there are ``width``.
    levels : int
        The number of independent levels. The deviations lie level by level.
    units : ndarray
        Maps effects of like size to those of a level, for the search.
    """

    def __init__(self, data: LogRegression, factor: str, method: str) -> None:
        design, found = data.design, level_coefficients(data.design, factor)
        counts = {len(columns) + contrasts for (_, contrasts), columns in found.items()}
        if len(counts) != 1:
            raise ModelError(
                f"exchangeable={factor!r} needs the factor {factor} in the formula, with several "
                f"levels, and {design.formula.text!r} does not have that. Write, for example, "
                "'row + column', or 'row * hoerl(dev)' for a curve by origin."
            )
        self.factor, self.names, self.width = factor, [name for name, _ in found], len(found)
        coding = np.zeros((len(design.names), counts.pop(), self.width))
        for k, ((_, contrasts), columns) in enumerate(found.items()):
            coding[columns, np.arange(len(columns)) + contrasts, k] = 1.0
            coding[columns, 0, k] -= contrasts
        means, later = coding.sum(axis=1), coding[:, 1:].sum(axis=1)
        seen = design.cells.any(axis=1 if factor == "row" else 0).sum()
        # Verrall's first effect is zero by definition and stands outside the group.
        first_apart = method == "modal" and self.width == 1
        if seen < 2 + first_apart:
            raise ModelError(
                f"There are data for {seen} of the {_NOUNS[factor]}, too few to estimate how they "
                "vary. Use BayesLogNormal with a prior, or LogNormal."
            )
        if first_apart:
            means, coding = np.hstack([means, coding[:, 0]]), coding[:, 1:]
        self.means, self.random = means[:, means.any(axis=0)], coding.reshape(len(coding), -1)
        self.levels = coding.shape[1]
        sizes = _linalg.gram(design.matrix @ later, data.weight) / len(data.weight)
        sizes += np.diag(1e-6 * np.diag(sizes) + (np.diag(sizes) == 0))
        # A triangular whitening, so that the search's lower triangles keep their meaning.
        self.units = np.linalg.inv(np.linalg.cholesky(sizes)).T


def _vague(design: Design, groups: list[_ExchangeableEffects]) -> FloatArray:
    """Return the directions with flat priors: the other coefficients and the common means."""
    owners = sum(each.random.any(axis=1) | each.means.any(axis=1) for each in groups)
    if np.max(owners) > 1:
        raise ModelError(
            "A term in both row and column cannot be exchangeable in both. Name one of them."
        )
    free = (np.asarray(owners) == 0) & (design.sizes > 0)
    return np.hstack([np.eye(len(free))[:, free], *(each.means for each in groups)])


# Estimating the variances


def _spans(groups: Sequence[_ExchangeableEffects]) -> list[slice]:
    """Return where each group's deviations lie among all of them."""
    ends = np.cumsum([0, *(group.levels * group.width for group in groups)])
    return [slice(start, end) for start, end in pairwise(ends)]


def _whole_root(groups: Sequence[_ExchangeableEffects], roots: Sequence[FloatArray]) -> FloatArray:
    """Return the root of the covariance of all deviations, given that of each group's levels."""
    from scipy.linalg import block_diag

    pairs = zip(groups, roots, strict=True)
    return np.asarray(block_diag(*(np.kron(np.eye(group.levels), root) for group, root in pairs)))


def _reml(
    regression: _linalg.MixedRegression, groups: Sequence[_ExchangeableEffects], least: float
) -> tuple[float, list[FloatArray]]:
    """Return the error variance and the root of each group's covariance, by REML.

    For effects of covariance ``scale * L L'`` and the design ``Z`` that is left of them once the vague
    coefficients are out, minus twice the restricted log-likelihood, with the scale profiled out, is
    ``log det(I + L'Z'ZL) + df log(penalised sum of squares)`` (Patterson and Thompson 1971). The search
    is over the ``asinh`` of each group's lower triangle of ``L``: linear near zero, logarithmic far
    off.
    """
    from scipy.optimize import minimize

    matrix, response, df = regression.design, regression.response, regression.df
    lower = [np.tril_indices(group.width) for group in groups]
    owner = np.repeat(np.arange(len(groups)), [len(rows) for rows, _ in lower])
    identity = np.concatenate([1.0 * (rows == columns) for rows, columns in lower])

    def roots_at(point: FloatArray) -> list[FloatArray]:
        roots = [np.zeros_like(group.units) for group in groups]
        for k, root in enumerate(roots):
            root[lower[k]] = np.sinh(point[owner == k])
        return [group.units @ root for group, root in zip(groups, roots, strict=True)]

    def evaluate(point: FloatArray) -> tuple[float, FloatArray, float]:
        """Return the criterion, its gradient and the error variance."""
        roots = roots_at(point)
        scaled = matrix @ _whole_root(groups, roots)
        factor = np.asarray(np.linalg.qr(np.vstack([scaled.T, np.eye(len(scaled))]), mode="r"))
        white = np.linalg.solve(factor.T, np.column_stack([matrix, response]))
        squares = float(white[:, -1] @ white[:, -1]) + least * df
        score, slopes = white[:, :-1].T @ white[:, -1], []
        for group, root, span, entries in zip(groups, roots, _spans(groups), lower, strict=True):
            columns, scores = (x[..., span].reshape(-1, group.width) for x in (white, score))
            by_covariance = columns.T @ columns - df / squares * scores.T @ scores
            slopes.append((2 * group.units.T @ by_covariance @ root)[entries])
        value = 2 * np.log(np.abs(np.diag(factor))).sum() + df * np.log(squares)
        return float(value), np.concatenate(slopes) * np.cosh(point), squares / df

    # The likelihood of a small triangle can have two peaks, and zero is always a stationary point.
    edge = np.arcsinh(_WIDEST)
    searches = [
        minimize(
            lambda point: evaluate(point)[:2],
            np.arcsinh(size * identity),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-edge, edge)] * len(identity),
            options={"ftol": 1e-15, "gtol": 1e-7, "maxiter": 500, "maxcor": 30},
        )
        for size in _STARTS
    ]

    def converged(found: Any) -> bool:
        return bool(((np.abs(found.jac) < 1e-3 * np.sqrt(df)) | (np.abs(found.x) >= edge)).all())

    lowest = min(found.fun for found in searches)
    best = max((found for found in searches if found.fun <= lowest + 1e-7), key=converged)
    if not converged(best):
        warn(
            "The REML search did not converge, so the variances may not be the best. Try "
            "method='modal', or a simpler formula."
        )
    point = best.x
    for k in range(len(groups)):
        pooled = point * (owner != k)
        if evaluate(pooled)[0] <= best.fun + 1e-9:
            point = pooled
    scale = evaluate(point)[2]
    return scale, [np.sqrt(scale) * root for root in roots_at(point)]


def _modal(
    regression: _linalg.MixedRegression, groups: Sequence[_ExchangeableEffects], least: float
) -> tuple[float, list[FloatArray]]:
    """Alternate between effects and variances from least squares on (Verrall 1989, 3.6 and 3.7).

    The error variance is the residual sum of squares over ``n + 2``. A group's is 0.2 plus the sum
    of squared deviations from the common mean, over ``t + 0.1`` for ``t`` single effects (the
    first, which is not in the group, included) and over ``t - p - 1`` for ``t`` curves of ``p``.
    """
    divisors = [g.levels + 1.1 if g.width == 1 else g.levels - g.width - 1 for g in groups]
    for group, divisor in zip(groups, divisors, strict=True):
        if divisor <= 0:
            raise ModelError(
                f"method='modal' needs {group.width + 2} curves of {group.width} coefficients, and "
                f"there are {group.levels}. Use method='reml'."
            )
    scale = least
    roots: list[FloatArray] = [np.eye(group.width) for group in groups]
    for _ in range(MAX_ITERATIONS):
        posterior, before = (
            _linalg.NormalPosterior(regression, scale, _whole_root(groups, roots)),
            roots,
        )
        scale, roots = max(posterior.sum_of_squares / (regression.nobs + 2), least), []
        for group, divisor, span in zip(groups, divisors, _spans(groups), strict=True):
            deviations = posterior.effects[span].reshape(-1, group.width)
            scatter = deviations.T @ deviations + _PRIOR_SQUARES * np.eye(group.width)
            roots.append(np.linalg.cholesky(scatter / divisor))
        moves = [np.abs(new - old).max() for new, old in zip(roots, before, strict=True)]
        if max(abs(scale / posterior.scale - 1), *moves) <= 1e-10:
            return scale, roots
    raise ModelError("The modal iteration did not converge. Use method='reml'.")
