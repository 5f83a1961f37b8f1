"""A claim's development, estimated by moments from claims of every age.

Each lag is averaged over all the claims that have been through it, settled or not and zero or
not. A sum over lags is therefore free of the bias of settled or immature claims (Neuhaus 2014, 5.4).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.claims.completion import borrows, complete, lent_averages, relative_pace
from triangle_glm.models.claims.development import (
    MAX_CONCENTRATION,
    Development,
    IncrementMoments,
    divide,
    lognormal_third,
    root,
)
from triangle_glm.models.claims.histories import Histories, from_end, tabulate
from triangle_glm.models.claims.tails import LaterShares
from triangle_glm.triangles.claims.ledger import opens_run, run_totals

# The model's own covariance counts as this many claims beside the sample's.
_PRIOR_CLAIMS = 10


class Sample:
    """The histories by band, with amounts at the level of the latest accident period.

    Attributes
    ----------
    claims, units : ndarray
        By band and lag: the claims, and the single claims or groups, that have been through it.
    """

    def __init__(
        self, histories: Histories, bands: IntArray, levels: FloatArray, lags: int
    ) -> None:
        self.histories, self.shape = histories, (int(bands[-1]) + 1, lags)
        self.band = bands[histories.delay]
        self.level = levels[histories.origin][histories.claim]
        self.row = self.band * lags + np.minimum(histories.age, lags - 1)
        # Entries beyond the last lag have no amount.
        self.lag = np.minimum(histories.lag, lags - 1)
        self.cell = (self.band * lags)[histories.claim] + self.lag
        self.claims, self.units = self._exposed(histories.size), self._exposed(None)

    def _exposed(self, weights: FloatArray | None) -> FloatArray:
        return from_end(tabulate(self.row, weights, self.shape))

    def averages(self, values: FloatArray) -> FloatArray:
        """Return the average for a claim of a value of each entry, by band and lag."""
        return divide(tabulate(self.cell, values, self.shape), self.claims)

    def products(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return centred sums of products between lags, and their degrees of freedom.

        A pair of lags uses the claims that have been through both. A group of n claims has n times
        the covariance of one.
        """
        from scipy import sparse

        histories, (bands, lags) = self.histories, self.shape
        moving = np.flatnonzero(values)
        claim, cell, lag = histories.claim[moving], self.cell[moving], self.lag[moving]
        values = values[moving]
        ends = np.append(0, np.bincount(claim, minlength=len(self.band)).cumsum())
        scaled = values / np.sqrt(histories.size)[claim]
        matrix = sparse.csr_array((scaled, cell, ends), shape=(len(self.band), bands * lags))
        gram = (matrix.T @ matrix).tocoo()
        raw = np.zeros((bands * lags, lags))
        raw[gram.row, gram.col % lags] = gram.data
        places = self.row[claim] * lags + lag
        # sums[b, t, s] is the total at lag s of the claims that have been through lag t.
        sums = from_end(tabulate(places, values, (bands, lags, lags)), axis=1)
        lower = np.tril(sums * divide(np.einsum("btt->bt", sums), self.claims)[:, :, None])
        centred = raw.reshape(sums.shape) - lower - np.tril(lower, -1).transpose(0, 2, 1)
        centred[np.abs(centred) < 1e-10 * np.abs(raw.reshape(sums.shape))] = 0.0
        later = np.maximum.outer(np.arange(lags), np.arange(lags))
        return centred, np.maximum(self.units[:, later] - 1, 0.0)

    def pace(self, averages: FloatArray, products: FloatArray, df: FloatArray) -> FloatArray:
        """Return the weight that each band gives to borrowed growth; see `completion`."""
        squares, df = (np.einsum("btt->bt", sums) for sums in (products, df))
        years = self.histories.grid.dev_months / 12
        return relative_pace(averages, self.claims, squares, df, years)

    def pooled(self, values: FloatArray) -> FloatArray:
        """Return the total at each lag of all the claims, as if each had been through every lag."""
        averages = self.averages(values)
        pace = self.pace(averages, *self.products(values))
        return self.claims[:, 0] @ complete(averages, self.claims, pace)[0]


def fit_dirichlet(mean: FloatArray, products: FloatArray, df: FloatArray) -> tuple[float, float]:
    """Return a claim's squared coefficient of variation and the concentration of its shares.

    The sums of products on and off the diagonal are matched to Neuhaus (2014) 6.8. Unlike the
    likelihood of 6.2.5 this takes no logarithms, so zero payments are data like any other.
    """
    shares, relative = _relative(mean, products)
    outer = df * shares[:, :, None] * shares[:, None, :]
    squares, on = np.einsum("btt->", outer), np.einsum("btt->", relative)
    exposed = (np.einsum("btt->bt", df) * np.abs(shares)).sum()
    if not exposed:
        return 1.0, 0.0
    pairs = outer.sum() - squares
    shared = max((relative.sum() - on) / pairs, -1.0) if pairs > 1e-9 * squares else 0.0
    scatter = max((on - shared * squares) / exposed, -shared, 1 / MAX_CONCENTRATION)
    return scatter + shared, min((1 + shared) / scatter, MAX_CONCENTRATION)


def fit_revisions(mean: FloatArray, products: FloatArray, df: FloatArray) -> IncrementMoments:
    """Return the compound Poisson model of incurred amounts (Neuhaus 2014, 6.3.2).

    The variance of the severity comes from the products between lags, by least squares, and each
    lag's own variance is the rest. That needs no positive pattern, unlike 6.51 to 6.58.
    """
    shares, relative = _relative(mean, products)
    between = shares[:, :, None] * shares[:, None, :] * (1 - np.eye(mean.shape[1]))
    counts, squares = np.einsum("btt->bt", df), np.einsum("btt->t", relative)
    sizes, explained = (counts * np.abs(shares)).sum(axis=0), (counts * shares**2).sum(axis=0)
    if not sizes.any():
        return IncrementMoments.dirichlet(mean, np.ones(len(mean)), 1.0)
    shared = float(divide((relative * between).sum(), (df * between**2).sum()))
    main = explained.argmax()
    shared = float(np.clip(shared, 0.0, 0.99 * squares[main] / explained[main]))
    rest = np.maximum(squares - shared * explained, 0.01 * squares)
    # Where a lag has few claims its variance leans on 6.51: in proportion to the pattern.
    rate = rest.sum() / sizes.sum()
    own = (rest + _PRIOR_CLAIMS * rate * np.abs(shares)) / (counts.sum(axis=0) + _PRIOR_CLAIMS)
    scale = np.abs(mean).sum(axis=1, keepdims=True)
    return IncrementMoments(mean, own * scale**2 * (mean != 0), np.full(len(mean), shared))


def _relative(mean: FloatArray, products: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Express each band in units of its own mean claim, so that the bands can be pooled."""
    scale = np.abs(mean).sum(axis=1, keepdims=True)
    return divide(mean, scale), divide(products, scale[:, :, None] ** 2)


class EstimatedDevelopment(Development):
    """A development whose predictor is the model's and whose errors are the sample's.

    The covariance between lags is taken from the claims themselves, so the errors stay right where
    the model's form is not: if large claims settle late, say.
    """

    def __init__(
        self, sample: Sample, amounts: FloatArray, tail: LaterShares, width: int, *, incurred: bool
    ) -> None:
        self._sample, self._values, self._tail = sample, amounts / sample.level, tail
        self._width = width
        self._averages = sample.averages(self._values)
        sums = sample.products(self._values)
        self._pace = sample.pace(self._averages, *sums)
        mean = self._extended(complete(self._averages, sample.claims, self._pace)[0])
        beyond = (0, width - sample.shape[1])
        self._products, self._df = (np.pad(one, ((0, 0), beyond, beyond)) for one in sums)
        if incurred:
            self._take(fit_revisions(mean, self._products, self._df), MAX_CONCENTRATION)
        else:
            cv2, concentration = fit_dirichlet(mean, self._products, self._df)
            increments = IncrementMoments.dirichlet(mean, np.full(len(mean), cv2), concentration)
            self._take(increments, concentration)

    def _extended(self, observed: FloatArray) -> FloatArray:
        """Append the tail along the second axis."""
        shares = np.zeros(self._width - observed.shape[1])
        shares[: len(self._tail.shares)] = self._tail.shares
        return np.concatenate([observed, np.einsum("b...,t->bt...", observed.sum(1), shares)], 1)

    @cached_property
    def covariance(self) -> FloatArray:
        blend = self._products + _PRIOR_CLAIMS * self.increments.covariance
        roots = root(blend / (self._df + _PRIOR_CLAIMS))
        return np.asarray(roots @ roots.transpose(0, 2, 1))

    def _moved(self, changes: FloatArray) -> FloatArray:
        return self._extended(complete(self._averages, self._sample.claims, self._pace, changes)[1])

    @cached_property
    def error(self) -> FloatArray:
        claims, (bands, lags) = self._sample.claims, self._sample.shape
        # Two averages share the claims of the later lag, which are the fewer.
        shared = np.minimum(claims[:, :, None], claims[:, None, :])
        overlap = divide(shared, claims[:, :, None] * claims[:, None, :])
        roots = root(self.covariance[:, :lags, :lags] * overlap)
        columns = [block[:, block.any(axis=0)] for block in roots]
        edges = np.cumsum([0, *(block.shape[1] for block in columns)])
        changes = np.zeros((bands, lags, edges[-1] + 1))
        for band, block in enumerate(columns):
            changes[band, :, edges[band] : edges[band + 1]] = block
        error = self._moved(changes)
        error[:, lags:, -1] = self._tail.cv * self.mean[:, lags:]
        return error

    @property
    def claims(self) -> FloatArray:
        own = self._sample.claims
        used = np.where(borrows(own), own.sum(axis=0), own)
        return np.pad(used, ((0, 0), (0, self._width - own.shape[1])), mode="edge")

    @property
    def lent(self) -> FloatArray:
        lent = lent_averages(self._averages, self._sample.claims)
        return np.pad(lent, ((0, 0), (0, self._width - lent.shape[1])), constant_values=np.nan)

    @cached_property
    def drift(self) -> FloatArray:
        histories = self._sample.histories
        back = (histories.grid.valuation - histories.origin)[histories.claim]
        return self._moved(self._sample.averages(back * self._values)[:, :, None])[:, :, 0]

    @property
    def _grouped(self) -> bool:
        return bool((self._sample.histories.size != 1).any())

    @cached_property
    def _cubed(self) -> FloatArray:
        """The mean cube of the ultimate, as the sum over lags of the mean rise in the cube."""
        after = run_totals(self._values, opens_run(self._sample.histories.claim))
        rises = self._sample.averages(after**3 - (after - self._values) ** 3)
        cubed = complete(rises, self._sample.claims, self._pace)[0].sum(axis=1)
        return cubed * (1 + self._tail.shares.sum()) ** 3

    def _third_moment(self, mean: FloatArray, second: FloatArray) -> FloatArray:
        if self._grouped:
            return lognormal_third(mean, second)
        # No positive amount has a smaller third moment.
        return np.maximum(self._cubed, divide(second**2, mean))

    @cached_property
    def cubes(self) -> FloatArray:
        if self._grouped:
            return np.zeros_like(self.mean)
        sample, scale = self._sample, np.abs(self.mean).sum(axis=1, keepdims=True)
        one = self._averages
        two, three = sample.averages(self._values**2), sample.averages(self._values**3)
        relative = divide(three - 3 * one * two + 2 * one**3, scale**3)
        pooled = (relative * sample.claims).sum(axis=0) / sample.claims.sum(axis=0)
        return np.pad(pooled, (0, self._width - len(pooled))) * scale**3
