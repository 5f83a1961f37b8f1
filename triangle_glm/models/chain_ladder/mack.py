"""Mack's distribution-free chain ladder, with its one-year view, skewness and bootstrap.

Given an origin's cumulative amount ``C`` at one age, the amount ``C'`` at the next has ::

    E[C'] = f C,        Var[C'] = sigma**2 |C|**(2 - alpha)

(Mack 1993; 1999 for ``alpha`` and the tail). `triangles.link_ratios` has the estimates of ``f`` and
``sigma``, and the error of the total. Here are the errors of any weighted sum of future cells, to
ultimate and over one year (Merz and Wüthrich 2008a, 2014), the skewness (Dal Moro and Krvavych 2017)
and the bootstrap (England and Verrall 2006).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from triangle_glm._linalg import safe_divide, standardised, sums_before
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import STANDARD_ERROR_TOPIC, ModelError, rows_alike, warn
from triangle_glm.models.chain_ladder.model import (
    ByStep,
    LinkRatioModel,
    check_dominant_link,
    check_exclusions,
    check_support,
)
from triangle_glm.models.chain_ladder.results import Chain, LinkRatioResults
from triangle_glm.models.hooks import residual_pool, unit_gamma
from triangle_glm.patterns.averages import LinkRatioAverage, warn_of_borrowed_sigmas
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import AnalyticUncertainty, ErrorPart, Rule
from triangle_glm.triangles.link_ratios import (
    ROUNDING,
    FactorEstimates,
    Links,
    Stack,
    chain_ladder_total,
    multiplier,
    name_links,
    starting_points,
    to_ultimate,
    variance_scale,
    variance_times,
)

# A factor is not re-estimated from amounts whose signed sum is under this part of their sizes.
NEAR_ZERO = 0.1
NEGATIVE_FACTOR = Rule("a simulated factor fell below zero and was kept, to preserve the mean")
NEGATIVE_AMOUNT = Rule("a simulated cumulative amount fell below zero and was kept", routine=True)
HELD_FACTOR = Rule(
    f"amounts of both signs cancelled to under {NEAR_ZERO:.0%} of their size in the denominator of "
    "a factor, which was then not re-estimated"
)


@with_options
class Mack(LinkRatioModel["MackResults"]):
    """The chain ladder with Mack's (1993, 1999) standard errors.

    Given an origin's cumulative amount ``C``, the next has mean ``f * C`` and variance
    ``sigma**2 * C**(2 - alpha)``. Exposure plays no part.

    A step is named by the age at which it starts, or like ``"12-24"``. An option marked *by step*
    takes one value for all steps, a list with one for each, or a mapping from their names. To drop
    single link ratios, use ``Mack(tri.exclude(links=[(2019, 12)]))``.

    Notes
    -----
    Awkward data are treated as follows, with a warning wherever the figures are affected.

    - With holes or missing early history, the factors use the pairs that are known. An origin with
      a future is refused if its cumulative amount is unknown.
    - A link from zero to an amount counts in the volume-weighted factor but not in sigma. Any other
      average leaves it out.
    - A factor of 0/0 is 1, with no error. An infinite one, or one with no link ratios, is refused
      until it is selected, if some origin needs it.
    - An origin that stands at zero has no reserve and no error.
    - With negative cumulative amounts, the factors use the signed amounts and the variances their
      sizes.
    - With fewer than two earlier sigmas to extrapolate from, a step takes the nearest one. If there
      is none, the errors are NaN.

    A warning names the cause if one link ratio, or a tail's default error, makes the standard error
    four times what it would be; if the error exceeds the whole ultimate; if an ``alpha`` other than
    1 gives four times the chain ladder's reserve or error; or if a selected factor lies far outside
    its link ratios.

    The bootstrap draws pseudo link ratios around the factors in use. ``method="residual"``
    resamples residuals that are adjusted for leverage, and ``"parametric"`` draws normal ones, as a
    tail always does. Future cumulative amounts are gamma, or normal from ``alpha=2`` up. A negative
    factor or amount is kept, which preserves the mean.

    In the one-year view a selected factor is revised like the estimate that it replaces. An
    origin's whole tail becomes known in the year in which it starts, and that of the others is
    held. With ``last``, next year's links take their weight in the window as it will then be. A
    simulated year leaves a factor as it is if amounts of both signs cancel to under 10% of their
    size in its denominator.

    The skewness for ``distribution="normal_power"`` is that of Dal Moro and Krvavych (2017), in
    total and by origin. A tail, and a step with one link ratio, have none of their own.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.reserve().total), round(fit.reserve().se), round(fit.one_year().se)
    (18680856, 2447095, 1778968)

    Without origin 4's link ratio from age 1 to age 2:

    >>> edited = tg.datasets.load("taylor_ashe").exclude(links=[(4, 1)])
    >>> tg.Mack(edited).fit().params["1-2"].round(2).item()
    3.38
    """

    _name: ClassVar[str] = "Mack chain ladder"

    alpha: ByStep[float] = option(
        1,
        kind="by_step",
        group="averaging",
        label="Weights",
        doc="""Weight the link ratios by this power of the amounts that they start from: 1 is by
        volume. It may be from -10 to 10. By step.""",
    )
    average: ByStep[str] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Average",
        doc="""The average of the link ratios: ``"volume"``, ``"simple"``, ``"regression"`` or
        ``"geometric"``. The first three are ``alpha`` 1, 0 and 2. The geometric mean has the errors
        of the simple one, measured around itself. By step.""",
    )
    mse: str = option(
        "mack",
        kind="plain",
        label="Estimation error",
        choices=("mack", "independence"),
        doc="""The formula for the estimation error. ``"independence"`` keeps the products of the
        factors' variances, which Mack leaves out.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._average = LinkRatioAverage.chosen(self.triangle.grid, self.alpha, self.average)

    def estimate(self) -> MackResults:
        links = self._links()
        _check_amounts(Stack.of(self.triangle.arrays), links)
        return MackResults(self, self._average, links, self._estimates(links))

    def _links(self) -> Links:
        """Return the link ratios that count."""
        return self._rules.links(self.triangle, self._average.alpha)

    def _estimates(self, links: Links) -> FactorEstimates:
        return self._average.estimates(links, self.triangle.grid)


def mack_totals(stack: Stack) -> tuple[FloatArray, FloatArray]:
    """Return each triangle's reserve and error under `Mack`'s defaults, with a single fit's checks."""
    start, base = starting_points(stack)
    fit = chain_ladder_total(stack, start, base)
    _check_amounts(stack, fit.links)
    check_exclusions(stack)
    check_support(stack.grid, fit.links, ~fit.supported, start, base)
    warn_of_borrowed_sigmas(stack.grid, fit.steps.variance, fit.borrowed)
    check_dominant_link(stack.grid, fit.links, 1, fit.by_step, fit.ultimate)
    return fit.reserve, fit.se


def _check_amounts(stack: Stack, links: Links) -> None:
    """Warn of the amounts that lie outside Mack's model."""
    for row, negative in rows_alike(stack.cumulative < 0, 2):
        warn(
            f"The cumulative amount is negative at {stack.grid.name_cells(negative)}. Factors use "
            "the signed amounts and variances their sizes; check that the factors make sense.",
            row=row,
        )
    for row, jumps in rows_alike((links.before == 0) & (links.after != 0), 2):
        warn(
            f"The amount moves from zero at {name_links(stack.grid, jumps)}, which Mack's model "
            "does not allow. That link counts in a volume-weighted factor but not in sigma, so the "
            "error may be too low.",
            topic=STANDARD_ERROR_TOPIC,
            row=row,
        )


class MackResults(LinkRatioResults):
    """A fitted `Mack`: the members of `LinkRatioResults`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Mack(tg.datasets.load("taylor_ashe")).fit().sigma.round(1).tolist()[-3:]
    [21.1, 33.9, 21.1]
    """

    bootstrap_methods = ("residual", "parametric")

    @property
    def title(self) -> str:
        if self.averaging.geometric is not None or np.ndim(self._alpha):
            return f"{self.model._name}, {self.averaging.weights} averages"
        return str(self.model._name) + (f", alpha {self._alpha:g}" if self._alpha != 1 else "")

    @property
    def _alphas(self) -> FloatArray:
        return self.averaging.alphas(len(self._steps.factor))

    def _factor_slopes(self) -> FloatArray:
        """Return the slope of each factor in the amount at the end of each of its links."""
        return safe_divide(multiplier(self._links.before, self._alpha), self._estimates.denominator)

    def _link_residuals(self) -> FloatArray:
        (before, after, _), estimates = self._links, self._estimates
        scale = variance_scale(before, self._alpha)
        # Var(C' - fC) over sigma squared, which is scale * (1 - leverage) for positive amounts.
        spread = (
            scale * (1 - 2 * self._factor_slopes() * before)
            + before**2 * estimates.factor_variance_scale
        )
        residual = after - estimates.factor * before
        residual[np.abs(residual) <= ROUNDING * np.abs(after)] = 0.0
        sigma = np.sqrt(np.where(estimates.variance == 0, 1.0, estimates.variance))
        return standardised(residual / sigma, spread, 1e-8 * scale)

    def project(self, cells: FutureCells) -> Reserve:
        chain, alpha = self._chain(cells), self._alphas
        process, estimation = ErrorPart.pair(partial(_variances, chain, alpha, None))
        if self.model.mse == "independence":
            if not chain.steps.factor.all():
                raise ModelError(
                    "A factor is zero, which mse='independence' cannot take. Leave it out."
                )
            estimation = ErrorPart(chain.product_variances, 1)
        skewness = partial(_skewness, chain, self._links, self._estimates.factor, alpha)
        return Reserve(cells, chain.mean, process, estimation, title=self.title, skewness=skewness)

    def _noise(self, chain: Chain, method: str) -> MackNoise:
        pool = self._link_residuals()[:, self._estimates.variance > 0]
        pool = pool[~np.isnan(pool)]
        if method == "parametric" or len(pool) < 2 or pool.std() < 1e-6:
            return MackNoise(chain, self._alphas, [], pool)
        spread = np.sqrt(
            variance_times(variance_scale(self._links.before, self._alpha), self._inner.variance)
        )
        loadings = [column[column != 0] for column in (spread * self._factor_slopes()).T]
        return MackNoise(chain, self._alphas, loadings, residual_pool(pool))

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        chain = self._chain(cells)
        return chain.sampler(partial(chain.draw, self._noise(chain, method).draw_step))

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        """Return the slope of the reserve in each increment.

        An increment moves every later cumulative amount: both ends of links, and the latest. The
        slope of a factor in the amount before a link of ratio ``F`` is ``(alpha - 1) F - alpha f``
        times its slope in the amount after it.
        """
        tail, links, alpha = self.model._tail, self._links, self._alpha
        origins, steps = links.used.shape
        # A tail drawn from the factors, or run off at their pace, moves with them.
        moving = tail is not None and (tail.estimated or tail.attach < steps)
        if (
            moving
            or self.model.needs_segment
            or self.model.cdf_floor is not None
            or self.averaging.geometric is not None
            or np.isnan(self.triangle.arrays.latest).any()
        ):
            return None
        chain = self._chain(cells)
        onward = to_ultimate(chain.steps.factor)
        by_factor = (chain.amount.sum(axis=0) * onward[1:])[:steps] * ~self._fixed
        by_after = links.used * self._factor_slopes() * by_factor
        ratios = safe_divide(links.after, links.before)
        by_amount = np.zeros((origins, steps + 1))
        by_amount[:, 1:] += by_after
        by_amount[:, :-1] += by_after * ((alpha - 1) * ratios - alpha * chain.steps.factor[:steps])
        by_amount[np.arange(origins), chain.start] += onward[chain.start] - 1
        return by_amount[:, ::-1].cumsum(axis=1)[:, ::-1]

    # The one-year view

    def _revision(self, chain: Chain, years: int) -> FactorRevision:
        """Return how the link ratios of the next so many years will enter the factors."""
        grid, inner, rules = chain.cells.grid, len(self._fixed), self.model._rules
        arrival = grid.calendar[:, 1 : len(chain.steps.factor) + 1]
        seen = chain.active & (arrival <= grid.valuation + years * 12 // grid.dev_months)
        counted, before = np.zeros_like(seen), self._links.before
        # A selection keeps the error of the estimate that it replaces, and so its revision too.
        counted[:, :inner] = seen[:, :inner] & (~self._fixed | (self._estimates.denominator != 0))
        if rules.last is not None:
            window = rules.window(self.triangle, seen[:, :inner])
            counted[:, :inner] &= window
            before = before * window
        terms = np.zeros(seen.shape)
        terms[:, :inner] = multiplier(before, self._alpha) * before
        return FactorRevision(seen, counted, terms.sum(axis=0), np.abs(terms).sum(axis=0))

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        chain, alpha = self._chain(cells), self._alphas
        revision = self._revision(chain, 1)
        errors = ErrorPart.pair(partial(_variances, chain, alpha, revision))
        return OneYearView(
            partial(Reserve, cells, chain.mean, *errors, title=f"{self.title}, one-year view"),
            lambda method: chain.sampler(partial(self._noise(chain, method).draw_year, revision)),
            partial(self._variance_by_year, chain),
        )

    def _variance_by_year(self, chain: Chain) -> FloatArray:
        """Return the variance of each year's result, by differences (Merz and Wüthrich 2014)."""
        cells, within = chain.cells, [np.zeros(len(chain.base) + 1)]
        for years in range(1, int(cells.year.max(initial=0)) + 2):
            variances = partial(
                _variances, chain, self._alphas, self._revision(chain, years), np.ones(len(cells))
            )
            within.append(
                np.hstack([variances(*cells.groups(by)) for by in ("origin", "total")]).sum(axis=0)
            )
        return np.diff(np.maximum.accumulate(within), axis=0).T


# Variances


class FactorRevision(NamedTuple):
    """The weights with which next year's link ratios will enter the factors.

    Attributes
    ----------
    seen, counted : ndarray
        By origin and step: the links known in a year, and those that then count in a factor.
    kept, kept_size : ndarray
        By step: today's links' part of that factor's denominator, and the sum of their sizes.
    """

    seen: BoolArray
    counted: BoolArray
    kept: FloatArray
    kept_size: FloatArray

    def gains(self, step: int, amount: FloatArray, alpha: float) -> tuple[FloatArray, BoolArray]:
        """Return the change in a factor for a unit innovation in each link, and if it is held.

        ``amount`` has a row an origin and a column a draw.
        """
        weight = multiplier(amount, alpha) * self.counted[:, step, None]
        denominator = self.kept[step] + (weight * amount).sum(axis=0)
        size = self.kept_size[step] + np.abs(weight * amount).sum(axis=0)
        held = np.abs(denominator) <= NEAR_ZERO * size
        return weight / np.where(held, np.inf, denominator), held & (size > 0)


def _variances(
    chain: Chain,
    alpha: FloatArray,
    revision: FactorRevision | None,
    weights: FloatArray,
    groups: IntArray,
    count: int,
) -> FloatArray:
    """Return Mack's process and estimation variances of weighted sums of future cells, as two rows.

    A step's innovation ``C' - f C`` has process variance ``sigma**2 |C|**(2-alpha)``, and shares
    ``C`` times the factor's error with the other origins. To ultimate every innovation counts (Mack
    1993). With a ``revision`` only those of the coming year do, but each also moves the factor that
    the younger origins will use (Merz and Wüthrich 2008a, to first order).
    """
    steps = len(chain.steps.factor)
    sizes, scale = np.zeros((2, count, steps)), variance_scale(chain.amount, alpha[:steps])
    for step, effect in chain.sensitivities(weights, groups, count):
        amount = chain.amount[:, step]
        if revision is not None:
            seen = revision.seen[:, step]
            gain = revision.gains(step, amount[:, None], alpha[step])[0][:, 0]
            effect = np.where(seen, effect + np.outer(effect @ (amount * ~seen), gain), 0.0)
        sizes[:, :, step] = effect**2 @ scale[:, step], (effect @ amount) ** 2
    return np.asarray(
        variance_times(sizes, np.array([chain.steps.variance, chain.steps.error])[:, None]).sum(
            axis=2
        )
    )


# Skewness


def _third_moments(
    chain: Chain, links: Links, estimated: FloatArray, alphas: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each ultimate's variance and third moment (Dal Moro and Krvavych 2017), for any ``alpha``.

    A link ratio from an amount ``C`` has variance ``sigma**2 / C**alpha`` and third moment
    ``kappa / C**(1.5 alpha)``. Each step carries an origin's variance ``V`` and third moment ``M`` on
    from its expected amount ``c``. With ``p = 3 - 1.5 alpha``::

        M <- f**3 M + kappa c**p (1 + V / c**2)**(p (p - 1) / 2)     the step's own noise
             + 3 (2 - alpha) f sigma**2 c**(1 - alpha) V             a larger amount is noisier
             + c**3 M(f)                                             the estimated factor
        V <- f**2 V + sigma**2 c**(2 - alpha) + c**2 Var(f)

    ``estimated`` are the factors of ``links``. A tail and a step of one link ratio have no ``kappa``.
    """
    weight = multiplier(np.abs(links.before), alphas[: len(estimated)]) * np.abs(links.before)
    cubes = (weight**1.5 * np.nan_to_num(links.ratios() - estimated) ** 3).sum(axis=0)
    powers, count = (weight**1.5).sum(axis=0), (links.before != 0).sum(axis=0)
    of_mean = safe_divide(powers, weight.sum(axis=0) ** 3)
    kappa = np.append(safe_divide(cubes, (count > 1) * (count - powers * of_mean)), 0.0)
    of_factor = kappa * np.append(of_mean, 0.0)
    variance, third = np.zeros((2, len(chain.base)))
    for step, (factor, error, noise) in enumerate(zip(*chain.steps, strict=True)):
        rows, alpha = chain.amount[:, step] != 0, alphas[step]
        amount, spread, power = chain.amount[rows, step], variance[rows], 3 - 1.5 * alpha
        process = noise * variance_scale(amount, alpha)
        convexity = (1 + spread / amount**2) ** (power * (power - 1) / 2)
        third[rows] = (
            factor**3 * third[rows]
            + kappa[step] * np.sign(amount) * np.abs(amount) ** power * convexity
            + 3 * (2 - alpha) * factor * process / amount * spread
            + amount**3 * of_factor[step]
        )
        variance[rows] = factor**2 * spread + process + amount**2 * error
    return variance, third


def _skewness(
    chain: Chain,
    links: Links,
    estimated: FloatArray,
    alphas: FloatArray,
    moments: AnalyticUncertainty,
    by: str,
) -> FloatArray | None:
    """Return the skewness by origin or in total. Discounting rescales an origin and keeps its shape.

    Origins move together through the factors that both have yet to use. With ``g`` the sum of
    ``Var(f) / f**2`` over the older one's steps, two ultimates have covariance ``g U1 U2``.
    """
    variance, third = _third_moments(chain, links, estimated, alphas)
    if by != "total":
        return safe_divide(third, variance**1.5) if by == "origin" else None
    variances = moments.variances("origin").sum(axis=0)
    scale, factor = np.sqrt(safe_divide(variances, variance)), chain.steps.factor
    ultimate = scale * chain.base * np.where(chain.active, factor, 1.0).prod(axis=1)
    shared = variance_times(
        1.0 * (chain.amount != 0), safe_divide(chain.steps.error, factor**2)
    ).sum(axis=1)
    oldest_first = np.argsort(-chain.start, kind="stable")
    u, g, relative = (x[oldest_first] for x in (ultimate, shared, safe_divide(variances, ultimate)))
    pairs = u @ (
        sums_before(g * u * ((2 + g) * relative + g * u))
        + relative * sums_before(g * u * (2 + g))
        + u * sums_before(g**2 * u)
    )
    triples = u @ sums_before(u * ((1 + g) * sums_before(g**2 * u) + 2 * g * sums_before(g * u)))
    spread = variances.sum() + 2 * u @ sums_before(g * u)
    moment = scale**3 @ third + 3 * pairs + 6 * triples
    return safe_divide([moment], spread**1.5)


# The bootstrap. Pseudo link ratios are drawn around the factors in use, while the observed amounts
# stay as their weights. No denominator is simulated, so none can come near zero.


@dataclass(frozen=True, eq=False)
class MackNoise:
    """The random parts of Mack's model: gamma cumulative amounts, or normal ones from ``alpha=2`` up.

    Attributes
    ----------
    alpha : ndarray
        By step.
    loadings : list of ndarray
        For each step that is resampled, the slope of the factor in each link's residual. The other
        steps have normal errors, as a tail always does.
    pool : ndarray
        Residuals of mean 0 and variance 1.
    """

    chain: Chain
    alpha: FloatArray
    loadings: list[FloatArray]
    pool: FloatArray

    def draw_step(
        self, step: int, rows: IntArray, before: FloatArray, rng: np.random.Generator, tally: Tally
    ) -> tuple[FloatArray, FloatArray]:
        """Draw the factor of a step and the amounts after it; see `Chain.draw`."""
        steps, alpha, size = self.chain.steps, self.alpha[step], before.shape[1]
        if step < len(self.loadings):
            loading = self.loadings[step]
            error = loading @ self.pool.take(
                rng.integers(len(self.pool), size=(len(loading), size))
            )
        else:
            error = np.sqrt(steps.error[step]) * rng.standard_normal(size)
        factor = steps.factor[step] + error
        tally.mark(NEGATIVE_FACTOR, (factor < 0) & (steps.factor[step] >= 0))
        mean = before * factor
        if steps.variance[step] == 0:
            return factor, mean
        # Above 2 the variance has a pole at zero, which normal amounts can reach.
        sizes = before if alpha <= 2 else self.chain.amount[rows, step, None]
        variance = steps.variance[step] * variance_scale(sizes, alpha)
        if alpha >= 2:
            # This variance does not shrink with the amount, which no positive variable can match.
            after = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
            tally.mark(NEGATIVE_AMOUNT, ((after < 0) & (before > 0)).any(axis=0))
            return factor, after
        return factor, mean * unit_gamma(rng, mean * mean / variance)

    def draw_year(
        self, revision: FactorRevision, rng: np.random.Generator, size: int, tally: Tally
    ) -> Iterator[Block]:
        """Draw the cells as they will be known, or estimated again by the chain ladder, in a year."""
        chain = self.chain
        # Index 0 leaves the process error out, and 1 is the outcome.
        amounts = np.tile(chain.base[:, None], (2, 1, size))
        for step in np.flatnonzero(chain.amount.any(axis=0)).tolist():
            seen, today = np.flatnonzero(revision.seen[:, step]), chain.steps.factor[step]
            factor, outcome = self.draw_step(step, seen, amounts[1, seen], rng, tally)
            rises = []
            for before, after in zip(amounts, (amounts[0, seen] * factor, outcome), strict=True):
                gain, held = revision.gains(step, before, self.alpha[step])
                tally.mark(HELD_FACTOR, held)
                revised = today + (gain[seen] * (after - today * before[seen])).sum(axis=0)
                rise = before * (revised - 1) * chain.active[:, step, None]
                rise[seen] = after - before[seen]
                before += rise
                rises.append(rise)
            yield chain.block(step, *rises)
