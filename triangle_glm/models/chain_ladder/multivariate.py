"""The multivariate chain ladder: several triangles whose link ratios are correlated.

Each step is a seemingly unrelated regression (Pröhl and Schmidt 2005; Merz and Wüthrich 2008b; Zhang
2010). With ``x`` and ``y`` an origin's amounts in the triangles before and after the step, ::

    E y = A (1, x),    Cov y = Sigma * outer(sqrt(x), sqrt(x)).

``A`` has a row a triangle: an intercept, then a factor on each triangle. Only its ``free`` entries
are estimated, and the rest are zero. Dividing a triangle's equation by its ``sqrt(x)`` leaves errors
with the covariance ``Sigma``. Least squares on each equation gives a first ``Sigma``, and
generalised least squares with that gives ``A`` and its covariance. The process error takes the
``Sigma`` of the final residuals. A step with too few link ratios is fitted by separate chain ladders.
"""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import psd_root, safe_divide, standardised, whitening
from triangle_glm._options import number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, listing, note, silenced, warn, within
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results, checked_triangle
from triangle_glm.models.reasonableness import Compared, heaviest_future, warn_if_far
from triangle_glm.patterns.averages import complete_variances
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.earned import EarnedLike
from triangle_glm.reserves.one_year import OneYearView, by_regression
from triangle_glm.reserves.simulation import Block, Sampler, Tally
from triangle_glm.reserves.uncertainty import ErrorPart
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import (
    ROUNDING,
    Links,
    name_links,
    squared_residuals,
    weighted_factors,
)
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import check_one_grid

_MOST_TRIANGLES = 40
# The least eigenvalue of a correlation matrix that can still be inverted to some purpose.
_SINGULAR = 1e-9
# The fewest degrees of freedom from which a correlation is given.
_FEWEST_DF = 4


@with_options
class MultivariateChainLadder(Model["MultivariateResults"]):
    """Chain ladders of several triangles, whose link ratios of one origin and step are correlated.

    The reserve is that of the triangles' sum, and its error allows for the correlation (Pröhl and
    Schmidt 2005; Merz and Wüthrich 2008b; Zhang 2010). A link ratio that is excluded from one
    triangle is left out of all.

    ``triangles`` is a `Portfolio`, or a mapping from names to 2 to 40 triangles with the same
    origins, ages and valuation.

    Notes
    -----
    The bootstrap, the plots, the checks and the report are those of the sum too. There is no tail
    and no ``influence()``. Triangles of different measures, such as paid and incurred, have no sum:
    ``reserve()`` refuses them, and ``reserves()`` gives each.

    A joint step leaves out, with a warning, any link ratio that is unknown in some triangle or
    starts from zero or less. With fewer degrees of freedom than triangles its covariance is nearly
    singular, and the joint fit is kept only if its coefficients are within a standard error of
    least squares. The bootstrap draws normal coefficients and normal noise.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("taylor_ashe")
    >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
    >>> fit = tg.MultivariateChainLadder({"one": paid, "other": 500 * other}).fit()
    >>> bool(fit.correlation.loc["one", "other"] > 0.9), list(fit.reserves())
    (True, ['one', 'other'])
    """

    needs_portfolio = True

    triangles: Mapping[Any, Triangle | Segment]
    separate_last: int = option(
        3,
        kind="plain",
        label="Last steps fitted separately",
        check=number("a whole number from 0 up", 0, whole=True),
        doc="""Fit this many last steps, which have too few link ratios for a covariance, as
        separate, independent chain ladders. Any other step whose covariance is singular is too,
        with a warning.""",
    )
    general: bool = option(
        False,
        kind="plain",
        label="General form",
        doc="Let a triangle's next amount depend on every triangle's last, and not only its own.",
    )
    intercept: bool = option(
        False, kind="plain", label="Intercepts", doc="Add a constant in each joint step."
    )
    divisor: str = option(
        "geomean",
        kind="plain",
        label="Divisor",
        choices=("geomean", "theil"),
        doc="""The divisor of the residuals' products: the degrees of freedom (``"geomean"``), or
        Theil's unbiased one (``"theil"``).""",
    )
    iterations: int = option(
        1,
        kind="plain",
        label="Iterations",
        check=number("a whole number from 1 to 100", 1, 100, whole=True),
        doc="The number of times that the coefficients are estimated from the residuals' covariance.",
    )
    mse: str = option(
        "mack",
        kind="plain",
        label="Estimation error",
        choices=("mack", "independence"),
        doc="""The formula for the estimation error, as in Mack's model. ``"independence"`` needs
        plain factors: neither ``general`` nor ``intercept``.""",
    )

    def __post_init__(self) -> None:
        self.triangles = _checked_triangles(self.triangles)
        super().__post_init__()
        if self.mse == "independence" and (self.general or self.intercept):
            raise DataError(
                "mse='independence' is for plain factors. Leave it out, or general= and intercept=."
            )

    def _triangle_of(self, data: Any) -> Triangle:
        return reduce(operator.add, data.values())  # type: ignore[no-any-return]

    def estimate(self) -> MultivariateResults:
        triangles, total, grid = self.inputs, self.triangle, self.triangle.grid
        for name, triangle in triangles.items():
            if (unknown := np.isnan(triangle.arrays.latest) | (grid.lengths == 0)).any():
                raise ModelError(
                    f"In {name} the amount to date of {grid.name_origins(unknown)} is unknown, "
                    "so there is nothing to project. Give it, or leave that origin out."
                )
        if any((x.arrays.excluded != total.arrays.excluded).any() for x in triangles.values()):
            note("A link ratio that is excluded from one triangle is left out of all.")
        separate = LinkResiduals(list(triangles.values()), total.arrays.excluded)
        links, steps = separate.links, _separate_steps(triangles, separate, grid)
        shared = np.asarray((links.used & (links.before > 0)).all(axis=0))
        joint = self._join_steps(steps, links, shared)
        informative = ((links.before != 0) | (links.after != 0)).any(axis=0)
        if (lost := informative & ~shared & joint).any():
            warn(
                f"The link ratios into {name_links(grid, lost)} are unknown in some triangle, or start "
                "from an amount that is not positive, so they are left out of every triangle's "
                "factors. Exclude them to accept that, or reserve the triangles apart."
            )
        if (short := joint & (shared.sum(axis=0) - self._width < len(triangles))).any():
            warn(
                f"From {grid.name_ages(short)} there are so few link ratios that the covariance is "
                "nearly singular, and the estimation error there is too small. Give separate_last="
                f"{len(joint) - int(short.argmax())}.",
                topic="separate steps",
            )
        if self.separate_last:
            note(
                f"The last {min(self.separate_last, len(steps))} step(s) are separate chain ladders, "
                "which are taken as independent."
            )
        used = np.where(joint, shared, links.used.all(axis=0))
        return MultivariateResults(self, steps, joint, used, separate)

    @property
    def _width(self) -> int:
        """The number of coefficients in each triangle's equation."""
        return (len(self.inputs) if self.general else 1) + bool(self.intercept)

    def _join_steps(self, steps: list[JointStep], links: Links, shared: BoolArray) -> BoolArray:
        """Replace separate steps by joint ones where the ``shared`` links allow, and mark those."""
        joint, failed = np.zeros((2, len(steps)), dtype=bool)
        fewest = max(len(self.inputs), self._width + 1)
        for k in range(len(steps) - self.separate_last):
            before, after = (side[:, shared[:, k], k].T for side in (links.before, links.after))
            if len(before) == links.used[..., k].any(axis=0).sum() == 1 and k >= 2:
                # Mack's rule, entry by entry, on the sizes of the last two Sigmas.
                a, b = np.abs(steps[k - 2].sigma), np.abs(steps[k - 1].sigma)
                sigma = _semidefinite(np.minimum(np.minimum(a, b), safe_divide(b**2, a)))
                steps[k] = steps[k]._replace(
                    sigma=sigma, covariance=np.diag(sigma.diagonal() / before[0])
                )
            elif len(before) < fewest or (step := self._regression(before, after)) is None:
                failed[k] = True
            else:
                steps[k], joint[k] = step, True
        if failed.any():
            warn(
                f"From {self.triangle.grid.name_ages(failed)} too few link ratios vary independently, "
                "so their covariance is singular. Separate chain ladders are used there, and the error "
                "of the sum takes the triangles as independent in those steps.",
                topic="separate steps",
            )
        return joint

    def _regression(self, before: FloatArray, after: FloatArray) -> JointStep | None:
        """Fit positive amounts, a row an origin; None if a matrix to be inverted is singular."""
        origins, count = before.shape
        free = _free_entries(count, general=bool(self.general), intercept=bool(self.intercept))
        equation, term = np.nonzero(free)
        root, own = np.sqrt(before), np.eye(count)[equation]
        design, response = _with_constant(before)[:, term] / root[:, equation], after / root
        gram, moments = design.T @ design, design.T @ response
        if _is_singular(apart := gram * (own @ own.T)):
            return None
        divisor: FloatArray | float = origins - self._width
        if self.divisor == "theil":
            # The trace of the product of two equations' residual projectors (Merz and Wüthrich 2008b).
            across = _inverse(apart) @ gram
            divisor = origins - 2 * self._width + own.T @ (across * across.T) @ own

        def solve(precision: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            covariance = _inverse(gram * (own @ precision @ own.T))
            estimates = covariance @ (moments * precision[equation]).sum(axis=1)
            residuals = response - design * estimates @ own
            residuals *= np.abs(residuals) > 1e3 * ROUNDING * np.abs(response)
            return estimates, covariance, residuals.T @ residuals / divisor

        estimates, covariance, sigma = solve(np.eye(count))
        first, reach = estimates, np.sqrt(covariance.diagonal() * sigma.diagonal()[equation])
        for _ in range(self.iterations):
            if _is_singular(sigma):
                return None
            estimates, covariance, sigma = solve(_inverse(sigma))
        # With fewer degrees of freedom than triangles, only the unequal weights keep Sigma from
        # being singular, and its inverse can throw the coefficients anywhere.
        if origins - self._width < count and (np.abs(estimates - first) > reach).any():
            return None
        coefficients = np.zeros(free.shape)
        coefficients[free] = estimates
        return JointStep(coefficients, _semidefinite(sigma), covariance, free)


def _checked_triangles(triangles: object) -> dict[Hashable, Triangle]:
    if not (isinstance(triangles, Mapping) and 2 <= len(triangles) <= _MOST_TRIANGLES):
        raise DataError(
            f"MultivariateChainLadder takes from 2 to {_MOST_TRIANGLES} triangles at once: a "
            "Portfolio, or a dictionary such as {'motor': motor, 'home': home}. Use Mack for one, "
            "and Portfolio.total for many."
        )
    found = {name: checked_triangle(member) for name, member in triangles.items()}
    first = next(iter(found))
    for name, triangle in found.items():
        check_one_grid(found[first], triangle, str(first), str(name))
    if found[first].shape[1] < 2:
        raise DataError("A chain ladder needs two ages or more. Use ExpectedLoss.")
    return found


# One step


class JointStep(NamedTuple):
    """``A`` and ``Sigma``, and the ``covariance`` of the ``free`` entries of ``A``, row by row.

    In the methods, ``before`` has the amounts before the step and ``slope`` the weights of those
    after it, with the triangles on the last axis.
    """

    coefficients: FloatArray
    sigma: FloatArray
    covariance: FloatArray
    free: BoolArray

    def process_variance(self, before: FloatArray, slope: FloatArray) -> FloatArray:
        """Return the variance that the step's noise gives to the weighted sum."""
        scaled = slope * np.sqrt(np.abs(before))
        return np.asarray(((scaled @ self.sigma) * scaled).sum(axis=-1))

    def gradient(self, before: FloatArray, slope: FloatArray) -> FloatArray:
        """Return the gradient of the weighted sum in the free coefficients."""
        equation, term = np.nonzero(self.free)
        return np.asarray(slope[..., equation] * _with_constant(before)[..., term])

    def estimation_variance(self, gradient: FloatArray) -> FloatArray:
        return np.asarray(((gradient @ self.covariance) * gradient).sum(axis=-1))


def _with_constant(amounts: FloatArray) -> FloatArray:
    """Return ``(1, x)`` for each ``x`` along the last axis."""
    return np.concatenate([np.ones((*amounts.shape[:-1], 1)), amounts], axis=-1)


def _free_entries(count: int, *, general: bool = False, intercept: bool = False) -> BoolArray:
    return np.column_stack([np.full(count, intercept), np.eye(count, dtype=bool) | general])


def _is_singular(gram: FloatArray) -> bool:
    return not np.isfinite(gram).all() or whitening(gram, _SINGULAR).shape[1] < len(gram)


def _inverse(gram: FloatArray) -> FloatArray:
    """Invert on the scale of correlations, since triangles differ in size by any multiple."""
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return np.asarray(np.linalg.inv(gram / sizes) / sizes)


def _semidefinite(sigma: FloatArray) -> FloatArray:
    """Shrink covariances that were estimated entry by entry until they can all hold at once."""
    sizes = np.sqrt(np.where(sigma.diagonal() > 0, sigma.diagonal(), np.inf))
    least = min(np.linalg.eigvalsh(sigma / np.outer(sizes, sizes))[0], 0.0)
    return np.asarray((sigma - least * np.diag(sigma.diagonal())) / (1 - least))


def _separate_steps(
    triangles: Mapping[Hashable, Triangle], separate: LinkResiduals, grid: Grid
) -> list[JointStep]:
    """Return Mack's estimates of each triangle, as steps with no covariances."""
    found, ahead = separate.estimates, grid.future[:, 1:]
    variances = np.zeros(found.factor.shape)
    for k, (name, triangle) in enumerate(triangles.items()):
        if (unseen := ahead.any(axis=0) & ~separate.links.used[k].any(axis=0)).any():
            raise ModelError(
                f"{name} has no link ratio from {grid.name_ages(unseen)}: each is unknown or "
                "excluded. Exclude fewer, or reserve it alone with Mack and factors=."
            )
        live, latest = found.denominator[k] != 0, triangle.arrays.latest
        if live.any() and np.isnan(found.variance[k]).all():
            raise ModelError(
                f"{name} has no age with two link ratios, so its variances are unknown. Leave it "
                "out, or exclude fewer link ratios."
            )
        with within(f"In {name}"):
            variances[k] = complete_variances(found.variance[k], live, "mack", grid)
        if (guessed := ~live & ahead[latest != 0].any(axis=0)).any():
            warn(
                f"In {name} no amounts lie behind the factor from {grid.name_ages(guessed)}, so it is "
                "taken as 1 and the reserve may be too low. Reserve it alone, with a pattern."
            )
        stuck = (latest <= 0) & np.logical_or.accumulate(latest != 0) & ahead.any(axis=1)
        if stuck.any():
            warn(
                f"In {name} the amount to date of {grid.name_origins(stuck)} is not positive, so "
                "factors give it no sound reserve. Reserve it with BornhuetterFerguson."
            )
    free, zeros = _free_entries(len(triangles)), np.zeros((len(triangles), 1))
    errors = variances * found.factor_variance_scale
    return [
        JointStep(np.hstack([zeros, np.diag(factor)]), np.diag(sigma), np.diag(error), free)
        for factor, sigma, error in zip(found.factor.T, variances.T, errors.T, strict=True)
    ]


class LinkResiduals:
    """Separate chain ladders of triangles on one grid, and the correlations of their residuals.

    A link's residual is Mack's ``(C' - f C) / (sigma sqrt(C))``, so every step has one scale, and a
    pair's correlation is that of their residuals in the links that both have. Its degrees of freedom
    are those links, less one for each step's factor. The interval is Fisher's, on ``atanh`` of the
    correlation. ``values`` has the residuals by triangle, origin and step; 0 where there is none.
    """

    def __init__(self, triangles: Sequence[Triangle], left_out: BoolArray | bool = False) -> None:
        amounts = np.array([triangle.arrays.cumulative for triangle in triangles])
        excluded = np.array([triangle.arrays.excluded for triangle in triangles]) | left_out
        self.links = links = Links.between(amounts, ~excluded[..., 1:])
        self.estimates = found = weighted_factors(links)
        squares = safe_divide(
            squared_residuals(links, found.factor, 1), np.nan_to_num(found.variance)[:, None]
        )
        self.values = np.sign(links.after - found.factor[:, None] * links.before) * np.sqrt(squares)

    def correlations(self) -> tuple[FloatArray, FloatArray]:
        """Return the matrix, with NaN for a pair that shares too few links, and each entry's df."""
        moving = (self.links.before != 0) & (self.estimates.variance > 0)[:, None]
        df = np.zeros((len(moving), len(moving)))
        for step in (moving * 1.0).transpose(2, 0, 1):
            df += np.maximum(step @ step.T - 1, 0)
        values, known = (x.reshape(len(moving), -1) for x in (self.values, moving * 1.0))
        squares = values**2 @ known.T
        scale = np.sqrt(squares * squares.T)
        matrix = values @ values.T / np.where((df >= _FEWEST_DF) & (scale > 0), scale, np.nan)
        np.fill_diagonal(matrix, 1.0)
        return np.clip(matrix, -1.0, 1.0), df

    def pairs(self, names: Sequence[object], level: float) -> pd.DataFrame:
        """Return each pair's correlation, standard error, interval and degrees of freedom."""
        from scipy.special import ndtri

        first, second = np.triu_indices(len(names), 1)
        correlation, df = (matrix[first, second] for matrix in self.correlations())
        labels = pd.Index(names, tupleize_cols=False)
        index = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["one", "other"])
        spread = 1 / np.sqrt(np.maximum(df, _FEWEST_DF) - 2)
        reach = np.tanh(ndtri((1 + level) / 2) * spread)
        columns = {"correlation": correlation, "se": (1 - correlation**2) * spread}
        for name, shift in ("low", -reach), ("high", reach):
            columns[name] = (correlation + shift) / (1 + correlation * shift)
        return pd.DataFrame(columns | {"df": df.astype(int)}, index=index)


# The projection


@dataclass(frozen=True, eq=False)
class JointProjection:
    """The future cells of a sum of the triangles, each taken ``share`` times: variances and draws.

    Step ``k`` takes an origin's amounts ``x`` to ``A (1, x)`` plus noise. A weighted sum ``T`` of
    future increments is linear in the amounts at each age, with slopes that run backward::

        slope[k] = (weight[k] - weight[k + 1]) * share + B' slope[k + 1],

    ``B`` being the factors in ``A``. Step ``k`` then adds ``slope' Cov(noise) slope`` for each origin
    to the process variance of ``T``, and ``g' Cov(A) g`` to its estimation variance, where ``g`` adds
    up ``outer(slope, (1, x))`` over the origins. For ultimates this is the recursion of Zhang (2010),
    and it serves calendar periods and discounting too.
    """

    steps: list[JointStep]
    square: FloatArray
    cells: FutureCells
    share: FloatArray
    independence: bool

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the process and the estimation variance of each group's sum."""
        cells, total = self.cells, np.zeros((2, count))
        slopes = np.zeros((count, len(self.square), len(self.share)))
        for k, step in reversed(list(enumerate(self.steps))):
            here = np.flatnonzero(cells.dev == k + 1)
            origins, own = cells.origin[here], weights[here, None] * self.share
            slopes[groups[here], origins] += own
            before, slope = self.square[origins, k], slopes[:, origins]
            total[0] += step.process_variance(before, slope).sum(axis=1)
            total[1] += step.estimation_variance(step.gradient(before, slope).sum(axis=1))
            if self.independence:
                total[1] += self._products(k, origins, (slope * before).reshape(count, -1))
            slopes = slopes @ step.coefficients[:, 1:]
            slopes[groups[here], origins] -= own
        return total

    def _products(self, k: int, origins: IntArray, gradient: FloatArray) -> FloatArray:
        """Return step ``k``'s variance from products of factors' errors (Merz and Wüthrich 2008b).

        The errors of two origins' projections have the covariance ``outer(x, x') * excess``, where
        ``1 + excess`` multiplies up ``1 + Cov(f) / outer(f, f)`` over the steps that both have taken.
        A step's own error acts on that as it does on ``outer(x, x')``.
        """
        growth = [np.ones((len(self.share),) * 2)]
        for step in self.steps[:k]:
            factor = step.coefficients[:, 1:].diagonal()
            growth.append(growth[-1] * (1 + step.covariance / np.outer(factor, factor)))
        first = self.cells.grid.lengths[origins] - 1
        excess = growth[k] / np.array(growth)[np.maximum.outer(first, first)] - 1
        inner = (excess * self.steps[k].covariance).transpose(0, 2, 1, 3)
        return np.asarray(
            ((gradient @ inner.reshape(gradient.shape[1], gradient.shape[1])) * gradient).sum(
                axis=1
            )
        )

    @property
    def cost(self) -> int:
        return 6 * len(self.square) * len(self.share) + 2 * len(self.share) ** 2

    def draw(
        self, rng: np.random.Generator, size: int, tally: Tally, others: Iterable[FloatArray] = ()
    ) -> Iterator[Block]:
        """Draw normal coefficients and noise, step by step; the sums of ``others`` follow this."""
        cells, count = self.cells, len(self.share)
        # The amounts without noise and with it, by draw, origin and triangle.
        paths = np.zeros((2, size, len(self.square), count))
        for k, step in enumerate(self.steps):
            if not len(here := np.flatnonzero(cells.dev == k + 1)):
                continue
            origins = cells.origin[here]
            joining = origins[~cells.grid.future[origins, k]]
            paths[:, :, joining] = self.square[joining, k]
            drawn = np.repeat(step.coefficients[None], size, axis=0)
            drawn[:, step.free] += _normal(rng, step.covariance, (size,))
            before = paths[:, :, origins]
            after = _with_constant(before) @ drawn.transpose(0, 2, 1)
            after[1] += np.sqrt(np.abs(before[1])) * _normal(rng, step.sigma, before.shape[1:3])
            paths[:, :, origins] = after
            after -= before
            for position, share in enumerate([self.share, *others]):
                expected, outcome = after @ share
                yield Block(position * len(cells) + int(here[0]), expected.T, outcome.T)


def _normal(rng: np.random.Generator, covariance: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    return np.asarray(rng.standard_normal((*shape, len(covariance))) @ psd_root(covariance).T)


class MultivariateResults(Results):
    """A fit of `MultivariateChainLadder`, whose ``triangle`` and reserves are those of the sum.

    Attributes
    ----------
    params, bse : Series
        By step and triangle: the factor, and any intercept and factors on the other triangles.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("taylor_ashe")
    >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
    >>> tg.MultivariateChainLadder({"one": paid, "other": other}).fit().params.index[0]
    'one[1-2]'
    """

    builds_on_latest = True
    _without_tail = "fit each triangle with Mack and a tail"

    def __init__(
        self,
        model: MultivariateChainLadder,
        steps: list[JointStep],
        joint: BoolArray,
        used: BoolArray,
        residuals: LinkResiduals,
        only: Hashable | None = None,
    ) -> None:
        """Keep the steps, which of them are ``joint``, and the links ``used`` in every triangle."""
        triangles = self._triangles = model.inputs
        self.model, self.triangle = model, model.triangle if only is None else triangles[only]
        self._steps, self._joint, self._used = steps, joint, used
        self._residuals, self._only = residuals, only
        self._share = np.array([only is None or name == only for name in triangles], dtype=float)
        # Cumulative amounts by origin, age and triangle, with the future filled in.
        self._square = np.stack([x.arrays.cumulative for x in triangles.values()], axis=-1)
        for k, step in enumerate(steps):
            ahead = self.triangle.grid.future[:, k + 1]
            self._square[ahead, k + 1] = (
                _with_constant(self._square[ahead, k]) @ step.coefficients.T
            )

    @property
    def title(self) -> str:
        name = "General multivariate" if self.model.general else "Multivariate"
        intercepts = " with intercepts" if self.model.intercept else ""
        return f"{name} chain ladder{intercepts}" + (
            "" if self._only is None else f", {self._only}"
        )

    def _labelled(self, values: list[FloatArray]) -> pd.Series:
        names, labels = list(self._triangles), []
        terms = [" intercept", *(f" on {name}" for name in names)]
        for label, step in zip(self.triangle.grid.step_labels(), self._steps, strict=True):
            labels += [
                f"{names[row]}{'' if term == row + 1 else terms[term]}[{label}]"
                for row, term in np.argwhere(step.free).tolist()
            ]
        return pd.Series(np.concatenate(values), index=labels)

    @property
    def params(self) -> pd.Series:
        return self._labelled([step.coefficients[step.free] for step in self._steps])

    @property
    def bse(self) -> pd.Series:
        return self._labelled([np.sqrt(step.covariance.diagonal()) for step in self._steps])

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation of the triangles' link-ratio residuals, NaN if too few vary."""
        names = pd.Index(list(self._triangles), tupleize_cols=False)
        return pd.DataFrame(self._residuals.correlations()[0], index=names, columns=names)

    def reserves(self, *, earned: EarnedLike = None) -> dict[Hashable, Reserve]:
        """Return each triangle's own reserve, by name; ``earned`` is as in `reserve`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("taylor_ashe")
        >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
        >>> fit = tg.MultivariateChainLadder({"one": paid, "other": other}).fit()
        >>> round(fit.reserve().total - sum(part.total for part in fit.reserves().values()))
        0
        """

        fit = self.model, self._steps, self._joint, self._used, self._residuals
        return {name: type(self)(*fit, name).reserve(earned=earned) for name in self._triangles}

    def expected(self) -> FloatArray:
        """Return each increment given the amounts before it; at the first age, the amount itself."""
        square = self._square
        increments = square.copy()
        for k, step in enumerate(self._steps):
            increments[:, k + 1] = _with_constant(square[:, k]) @ step.coefficients.T - square[:, k]
        return np.asarray(increments @ self._share)

    def standardized(self) -> FloatArray:
        errors = self.triangle.arrays.incremental - self.expected()
        residuals = np.full(errors.shape, np.nan)
        for k, step in enumerate(self._steps):
            used = self._used[:, k]
            noise = step.process_variance(self._square[used, k], self._share)
            fitted = step.estimation_variance(step.gradient(self._square[used, k], self._share))
            if used.sum() > 1:
                residuals[used, k + 1] = standardised(
                    errors[used, k + 1], noise - fitted, 1e-8 * noise
                )
        return residuals

    def linearize(self) -> hooks.Linearization:
        cells = ~np.isnan(self.standardized())
        gain = np.sqrt(np.abs(np.roll(self._square @ self._share, 1, axis=1)[cells]))
        return hooks.linearized_by_age(cells, gain)

    def project(self, cells: FutureCells) -> Reserve:
        errors = ErrorPart.pair(self.sampler(cells, "parametric").variances)
        mean = cells.pick(np.diff(self._square @ self._share, axis=1, prepend=0.0))
        return Reserve(cells, mean, *errors, title=self.title)

    def sampler(self, cells: FutureCells, method: str) -> JointProjection:
        measures = {x.arrays.measure for x in self._triangles.values()} - {None}
        if self._only is None and len(measures) > 1:
            raise ModelError(
                f"The triangles hold different measures ({listing(sorted(map(str, measures)))}), so "
                "their reserves cannot be added up. Read each one's own from reserves()."
            )
        return JointProjection(
            self._steps, self._square, cells, self._share, self.model.mse == "independence"
        )

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        # A year brings every triangle's amounts: the sum, and all but one of its parts.
        whole, shares = self.sampler(cells, "parametric"), np.eye(len(self._share))
        draw = partial(whole.draw, others=np.delete(shares, self._share.argmax(), 0))
        return by_regression(self, cells, Sampler(draw, whole.cost), len(shares))

    def check_reasonableness(self, reserve: Reserve) -> None:
        def cause(figure: Compared) -> str:
            return (
                f"{heaviest_future(reserve)} Compare the {figure} of each triangle with Mack's, and "
                "try a larger separate_last= or fewer coefficients."
            )

        warn_if_far(self.triangle, reserve, cause, fit=self)

    def describe(self) -> hooks.Description:
        with silenced():
            parts = {str(k): (x.total, x.se) for k, x in self.reserves(earned=False).items()}
        tables = {
            "Triangles": pd.DataFrame(parts, index=["reserve", "se"]).T,
            "Estimates": pd.DataFrame({"coef": self.params, "std err": self.bse}),
        }
        pairs = self._residuals.pairs(list(parts), 0.95).dropna()
        if len(pairs):
            pairs.index = [" with ".join(pair) for pair in pairs.index]
            tables["Correlations, with 95% intervals"] = pairs
        facts: dict[str, object] = {"Triangles": len(parts)}
        facts["Joint steps"] = f"{self._joint.sum()} of {len(self._joint)}"
        return hooks.Description(facts, tables)
