"""The direct solution: generalised least squares with diffuse coefficients and random steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.matrix import null_space
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.lognormal.priors import Prior
from triangle_glm.models.statespace.walks.effects import EffectMap

OBSERVATION = "observation"
# The most entries of a design that are made dense at once.
_DENSE_ENTRIES = 2**21
# A design with this many cells for each effect is worth condensing.
_TALL = 2


@dataclass(frozen=True, eq=False)
class Posterior:
    """Effects distributed as ``mean + loading @ z + ahead @ z'``, for standard normal ``z, z'``.

    Attributes
    ----------
    ahead : sparse matrix
        The steps that no cell in the fit has met, such as those of future diagonals.
    unknown : ndarray
        As columns, the directions that neither data nor a prior inform.
    llf : float
        The diffuse log-likelihood.
    """

    mean: FloatArray
    loading: FloatArray
    ahead: Any
    unknown: FloatArray
    llf: float

    def known(self, matrix: Any) -> BoolArray:
        """Say which rows of a sparse design can be estimated."""
        return np.asarray((np.abs(matrix @ self.unknown) < 1e-7).all(axis=1))

    def variances(self, matrix: Any) -> FloatArray:
        ahead, rows = matrix @ self.ahead, _DENSE_ENTRIES // max(self.loading.shape[1], 1)
        variances = np.asarray(ahead.multiply(ahead).sum(axis=1), dtype=float)
        for start in range(0, len(variances), rows):
            seen = matrix[start : start + rows] @ self.loading
            variances[start : start + rows] += np.einsum("cp,cp->c", seen, seen)
        return variances

    def covariance(self, matrix: Any) -> FloatArray:
        seen, ahead = matrix @ self.loading, matrix @ self.ahead
        return seen @ seen.T + (ahead @ ahead.T).toarray()


def identified(matrix: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Mark a full set of independent columns, and return the null space in the columns' units."""
    directions, lengths = null_space(matrix), np.linalg.norm(matrix, axis=0)
    kept = np.ones(matrix.shape[1], dtype=bool)
    if directions.size:
        kept[linalg.qr(directions.T, mode="r", pivoting=True)[1][: directions.shape[1]]] = False
        directions = directions / np.where(lengths > 0, lengths, 1.0)[:, None]
        directions = np.linalg.qr(directions)[0]
    return kept, directions


class Regression:
    """Logs ``y = X (centre + D f + R u) + e``, with ``f`` diffuse and ``u`` independent normal.

    One triangular factor of ``[X D, X R, y]`` serves for all variances. Its first rows give ``f``
    from ``u``; the rest are a short regression on ``u`` alone.

    Parameters
    ----------
    effect_map : EffectMap
    prior : Prior
        On the effects' fixed coefficients.
    matrix, response : matrix, ndarray
        ``X`` and ``y``, or a shorter pair with the same cross-products.
    nobs : int
        The number of cells.

    Attributes
    ----------
    diffuse : ndarray of bool
        The coefficients that the data alone estimate.
    df : int
        Cells less diffuse coefficients.
    sources : ndarray of str
        For each ``u`` that the cells have met, the name of its variance, or ``"prior"``.
    remainder, residuals : ndarray
        The design and response of the short regression.
    """

    def __init__(
        self, effect_map: EffectMap, prior: Prior, matrix: Any, response: FloatArray, nobs: int
    ) -> None:
        fixed, self.nobs = effect_map.fixed, nobs
        vague, columns = np.flatnonzero(~prior.informed), _dense(matrix @ fixed)
        kept, directions = identified(columns[:, vague])
        self.diffuse: BoolArray = np.isin(np.arange(fixed.shape[1]), vague[kept])
        self.df = nobs - int(kept.sum())
        self._unknown = fixed[:, vague] @ directions
        self._centre, self._flat = fixed @ prior.mean, fixed[:, vague[kept]]

        root = square_root(prior.covariance[np.ix_(prior.informed, prior.informed)])
        roots = {"prior": fixed[:, np.flatnonzero(prior.informed)] @ sparse.csr_array(root)}
        roots |= effect_map.walks
        self._root = sparse.hstack(list(roots.values()), format="csc")
        self._names = np.repeat(list(roots), [each.shape[1] for each in roots.values()])
        self._met: BoolArray = abs(self._root).T @ abs(matrix).sum(axis=0) > 0
        self.sources = self._names[self._met]

        random = _dense(matrix @ self._root[:, np.flatnonzero(self._met)])
        parts = [columns[:, self.diffuse], random, response - matrix @ self._centre]
        factor, size = triangular(np.column_stack(parts)), int(kept.sum())
        self._top = factor[:size]
        self.remainder, self.residuals = factor[size:, size:-1], factor[size:, -1]
        # What rounding leaves of a step that the diffuse coefficients absorb is not information.
        lengths = np.linalg.norm(self.remainder, axis=0)
        self.remainder[:, lengths <= 1e-10 * np.linalg.norm(random, axis=0)] = 0.0

    def needs(self, name: str) -> bool:
        """Say whether a variance matters anywhere: a walk along two origins has no steps."""
        return name == OBSERVATION or name in self._names

    def posterior(self, variances: Mapping[str, float]) -> Posterior:
        """Return the effects and the diffuse log-likelihood (Durbin and Koopman 2012, 7.2.2).

        With ``V`` the covariance of the logs given ``f``, and ``r`` their residuals, that is
        ``-(N log(2 pi) + log|V| + log|D'X' inv(V) X D| + r' inv(V) r) / 2``. The steps are solved
        for in units of their standard deviations, so a variance may be zero or very large.
        """
        sigma, size = np.sqrt(variances[OBSERVATION]), len(self._top)
        spread = np.sqrt([1.0 if name == "prior" else variances[name] for name in self._names])
        root = self._root @ sparse.diags_array(spread)
        moving = spread[self._met] > 0
        scales, count = spread[self._met][moving], int(moving.sum())

        data = np.column_stack([self.remainder[:, moving] * scales, self.residuals]) / sigma
        factor = triangular(np.vstack([data, np.diag([*np.ones(count), 0.0])]))
        inverse = _inverse(factor[:count, :count])
        flat = self._flat @ _inverse(self._top[:, :size])
        slope = root[:, np.flatnonzero(self._met)[moving]].toarray()
        slope -= flat @ (self._top[:, size:-1][:, moving] * scales)
        loading = slope @ inverse
        pivots = np.abs([*np.diag(self._top), *np.diag(factor)[:count]])
        llf = -(self.nobs * np.log(2 * np.pi) + factor[-1, -1] ** 2) / 2
        return Posterior(
            self._centre + flat @ self._top[:, -1] + loading @ factor[:count, -1],
            np.hstack([sigma * flat, loading]),
            root[:, np.flatnonzero(~self._met)],
            self._unknown,
            float(llf - self.df * np.log(sigma) - np.log(pivots).sum()),
        )


def condensed(matrix: Any, response: FloatArray) -> tuple[Any, FloatArray]:
    """Return a tall sparse regression as a short one with the same cross-products.

    With ``X'X = S'S`` and least squares estimates ``b``, that is the rows ``[S, S b]`` and one more,
    ``[0, |y - X b|]``. The residuals are taken from the cells themselves, so they lose no digits.
    """
    cells, effects = matrix.shape
    if cells * effects <= _DENSE_ENTRIES or cells < _TALL * effects:
        return matrix, response
    gram = (matrix.T @ matrix).toarray()
    used = np.flatnonzero(np.diag(gram))
    lengths = np.sqrt(np.diag(gram)[used])
    values, axes = np.linalg.eigh(gram[np.ix_(used, used)] / np.outer(lengths, lengths))
    kept = values > 1e-12 * values[-1]
    root, inverse = np.zeros((2, int(kept.sum()), effects))
    root[:, used] = (axes[:, kept] * np.sqrt(values[kept])).T * lengths
    inverse[:, used] = (axes[:, kept] / np.sqrt(values[kept])).T / lengths
    explained = inverse @ (matrix.T @ response)
    rest = np.linalg.norm(response - matrix @ (explained @ inverse))
    return sparse.csr_array(np.vstack([root, np.zeros(effects)])), np.append(explained, rest)


def triangular(matrix: FloatArray) -> FloatArray:
    """Return an upper triangular matrix with the same cross-products."""
    return np.asarray(np.linalg.qr(matrix, "r"))


def _dense(matrix: Any) -> FloatArray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _inverse(upper: FloatArray) -> FloatArray:
    return linalg.lapack.dtrtri(upper)[0] if len(upper) else upper
