"""Inference on a log-linear regression: statsmodels' tests, and the effects that a fit implies.

The effects are the development pattern, calendar effects, a price index, and row and column factors.
Each is a function ``g(b)`` of the coefficients, with the delta-method variance ``g' Cov(b) g``.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import hankel_basis, level_label
from triangle_glm.design.matrix import Design, Rectangle, linked, standard_errors
from triangle_glm.errors import ModelError, check_choice
from triangle_glm.models.results import Results
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import exact_sums

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class FormulaResults(Results):
    """A fitted regression, with the inference of a statsmodels result.

    A subclass supplies ``params``, ``cov_params()``, ``nobs``, ``df_resid`` and ``llf``, and sets
    ``_regression`` to the statsmodels result that gave its estimates, if one did.
    """

    nobs: int
    df_resid: int
    _regression: Any = None

    if TYPE_CHECKING:

        @property
        def llf(self) -> float: ...

        def cov_params(self) -> pd.DataFrame: ...

    @cached_property
    def _inference(self) -> Any:
        """The statsmodels result, or else statsmodels' generic one around this fit's estimates."""
        from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

        if self._regression is not None:
            return self._regression
        params = self.params
        model = LikelihoodModel(np.zeros(1), params.to_frame().T, hasconst=False)
        results = LikelihoodModelResults(model, params.to_numpy(), self.cov_params().to_numpy())
        results.use_t, results.df_resid = True, self.df_resid
        return results

    @property
    def aic(self) -> float:
        """Akaike's criterion: ``-2 llf`` plus twice the number of coefficients.

        A quasi-likelihood has no AIC. Its ``llf`` is the extended quasi-likelihood, and this is then
        the quasi-AIC.
        """
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: ``-2 llf`` plus ``log(nobs)`` for each coefficient."""
        return -2 * self.llf + float(np.log(max(self.nobs, 1))) * len(self.params)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient, from Student's t on ``df_resid``."""
        return pd.Series(np.array(self._inference.pvalues), self.params.index, name="pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``1 - alpha`` confidence interval of each coefficient, as columns 0 and 1.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), family="gamma").fit()
        >>> fit.conf_int().loc["column[T.2]"].round(2).tolist()
        [0.6, 1.22]
        """
        return pd.DataFrame(np.asarray(self._inference.conf_int(alpha)), self.params.index)

    def t_test(self, r_matrix: Any, **options: Any) -> ContrastResults:
        """Test linear hypotheses on the coefficients one by one, as statsmodels' ``t_test`` does.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), family="gamma").fit()
        >>> bool(fit.t_test("column[T.2] = column[T.3]").pvalue > 0.05)
        True
        """
        return self._inference.t_test(r_matrix, **options)

    def wald_test(self, r_matrix: Any, **options: Any) -> ContrastResults:
        """Test linear hypotheses on the coefficients jointly, as statsmodels' ``wald_test`` does.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
        >>> bool(fit.wald_test("column[T.2] = 0, column[T.3] = 0").pvalue < 0.05)
        True
        """
        return self._inference.wald_test(r_matrix, **{"scalar": True} | options)


def development_table(
    grid: Grid, amount: FloatArray, slope: FloatArray, covariance: FloatArray, *, by: str = "age"
) -> pd.DataFrame:
    """Return the pattern of the fitted rectangle, with delta-method errors (Verrall 1989, 2.8).

    ``amount`` has each age's fitted total, and ``slope`` its gradient in the coefficients.

    ``share`` is an age's part of the ultimate and ``developed`` the running sum of the shares.
    ``factor`` leads from the age before, and is 1 at the first age. If the origins' patterns
    differ, this is the pattern of their sum. ``by="origin"`` is that of the transposed rectangle.
    A factor is NaN where nothing had developed before.
    """
    by_age = by == "age"
    to_date, to_date_slope = amount.cumsum(), slope.cumsum(axis=0)
    before = np.maximum(np.arange(len(amount)) - 1, 0)
    last = np.full(len(amount), -1)
    ratios = {
        "factor": (to_date, to_date_slope, before),
        "share": (amount, slope, last),
        "developed": (to_date, to_date_slope, last),
    }
    columns = {}
    for name, (top, top_slope, under) in ratios.items():
        bottom = np.where(to_date[under] == 0, np.nan, to_date[under])
        columns[name] = top / bottom
        gradient = (top_slope - columns[name][:, None] * to_date_slope[under]) / bottom[:, None]
        columns[f"{name}_se"] = standard_errors(gradient, covariance)
    table = pd.DataFrame(columns, index=grid.age_index() if by_age else grid.origin_index())
    if by_age:
        table["step"] = ["", *grid.step_labels()]
    return table


def calendar_table(design: Design, params: FloatArray, covariance: FloatArray) -> pd.DataFrame:
    """Return the log effect of each observed diagonal under ``hankel(calendar)``, with errors."""
    columns = design.terms.get("hankel(calendar)")
    if columns is None:
        raise ModelError(
            f"The formula {design.formula.text!r} has no calendar effects. Add hankel(calendar)."
        )
    basis = hankel_basis(design.diagonals, design.seasons)
    return pd.DataFrame(
        {
            "effect": basis @ params[columns],
            "se": standard_errors(basis, covariance[np.ix_(columns, columns)]),
        },
        index=design.grid.calendar_index(design.diagonals),
    )


def separation_table(
    rectangle: Rectangle, cells: BoolArray, params: FloatArray, covariance: FloatArray
) -> pd.DataFrame:
    """Split log means into an age effect and a calendar effect, and return the second as an index.

    The model is ``mean = exposure * share[dev] * index[calendar]`` (Neuhaus 2014, 12.3) on
    ``cells``. With development finer than origin, the data cannot tell a seasonal index from the
    shares, so the index gets the same average distance from its trend in every season.
    """
    grid, (origin, dev) = rectangle.grid, np.nonzero(cells)
    matrix = rectangle.rows(origin, dev)
    diagonals, position = np.unique(grid.calendar[cells], return_inverse=True)
    dummies = _linalg.beside(
        [_linalg.indicators(position, len(diagonals)), _linalg.indicators(dev, grid.shape[1])]
    )
    inverse = np.linalg.pinv(_linalg.gram(dummies), 1e-11, hermitian=True)
    split, allowed = inverse @ _linalg.dense(dummies.T @ matrix), 1e-7 * _linalg.largest(matrix, 0)
    if any(
        (np.abs(dummies[block] @ split - _linalg.dense(matrix[block])) > allowed).any()
        for block in _linalg.blocks(*matrix.shape)
    ):
        raise ModelError(
            "The separation method needs a mean that depends on age and calendar period alone, and "
            "this formula has origin effects too. Fit 'origin + column + hankel(calendar)'."
        )
    table = np.zeros((len(diagonals), grid.shape[1]), dtype=bool)
    table[position, dev] = True
    blocks = len(set(linked(table, table)[0]))
    if blocks > len(set(diagonals % grid.steps)) or blocks == len(diagonals):
        raise ModelError(
            "Too few ages have claims in more than one calendar period to link the periods into "
            "one index. Use a triangle with more origins."
        )
    logs = split[: len(diagonals)]
    seasons = np.eye(grid.steps)[diagonals % grid.steps]
    logs = logs - seasons @ np.linalg.lstsq(np.c_[seasons, diagonals], logs, rcond=None)[0][:-1]
    level = logs - logs[-1]
    change = np.vstack([level[:1] * 0, np.diff(logs, axis=0) / np.diff(diagonals)[:, None]])
    index, growth = np.exp(level @ params), np.exp(change @ params)
    growth[0] = np.nan
    return pd.DataFrame(
        {
            "price_index": index,
            "price_index_se": index * standard_errors(level, covariance),
            "rate": growth - 1,
            "rate_se": growth * standard_errors(change, covariance),
        },
        index=grid.calendar_index(diagonals),
    )


def hankel_note(design: Design) -> str:
    future = "go on from the last as a random walk, with its error"
    future = future if design.formula.calendar_walks else "are taken as zero, with no error"
    return (
        "Calendar effects have zero sum and zero trend over the observed diagonals. Future ones "
        f"{future}: the past trend continues through the other terms."
    )


class RowColumn:
    """The identified parameters of a row and column model (Kuang, Nielsen and Nielsen 2009).

    The means are ``corner * ratio[row] * ratio[column]``. ``values`` holds the corner and then the
    ratios of all rows and all columns to the first that is not zero. ``gradient`` has the slopes of
    their logs, with a row for each value and a column for each coefficient.
    """

    def __init__(
        self,
        design: Design,
        mean: FloatArray,
        params: FloatArray,
        covariance: FloatArray,
        per_exposure: bool,
    ) -> None:
        self.grid, self.covariance, rectangle = design.grid, covariance, design.on(design.grid)
        rows, columns = mean.any(axis=1), mean.any(axis=0)
        i, j = rows.argmax(), columns.argmax()
        origin, dev = np.nonzero(np.outer(rows, columns))
        at_i, at_j = np.full(len(origin), i), np.full(len(origin), j)
        inner = rectangle.rows(origin, dev)
        by_age = rectangle.rows(at_i, dev) - rectangle.rows(at_i, at_j)
        interaction = inner - rectangle.rows(origin, at_j) - by_age
        if (_linalg.largest(interaction, 0) > 1e-9 * _linalg.largest(inner, 0)).any():
            raise ModelError(
                f"The means of {design.formula.text!r} are not a row effect times a column effect. "
                "Fit 'row + column', or see calendar_effects() and development()."
            )
        if per_exposure:
            mean = (
                np.exp(rectangle.predictor(params))
                * np.outer(rows, columns)
                * np.where(mean < 0, -1, 1)
            )
        if not np.allclose(np.outer(mean[:, j], mean[i]), mean * mean[i, j], rtol=1e-9, atol=0):
            raise ModelError(
                "With this exposure by cell, the means are not a row effect times a column effect. "
                "Pass per_exposure=True for the parameters of a unit of exposure."
            )
        down = _linalg.dense(rectangle.rows(np.arange(len(mean)), np.full(len(mean), j)))
        across = _linalg.dense(rectangle.rows(np.full(len(mean.T), i), np.arange(len(mean.T))))
        self.values = np.concatenate([[mean[i, j]], mean[:, j] / mean[i, j], mean[i] / mean[i, j]])
        self.gradient = np.vstack([down[i], down - down[i], across - down[i]])

    def _axes(self) -> list[IntArray]:
        """Return the positions of the rows, and of the columns, that are not zero."""
        live = np.flatnonzero(self.values)[1:]
        return [live[live <= self.grid.shape[0]], live[live > self.grid.shape[0]]]

    def _names(self) -> pd.Index:
        sizes = zip(("row", "column"), self.grid.shape, strict=True)
        names = [
            f"{axis}[{level_label(self.grid, axis, k)}]" for axis, n in sizes for k in range(n)
        ]
        return pd.Index(["level", *names], name="parameter")

    def _require_positive(self) -> None:
        if (self.values < 0).any():
            raise ModelError(
                "Some fitted means are negative, so they have no logarithm. Use development(), or "
                "row_column_effects(identification='pattern'), which keep their signs."
            )

    def canonical(self) -> pd.DataFrame:
        """Return equation 7, with differences across any zero rows and columns (section 4)."""
        self._require_positive()
        later = np.concatenate([axis[1:] for axis in self._axes()])
        earlier = np.concatenate([axis[:-1] for axis in self._axes()])
        estimate = np.log(np.append(self.values[0], self.values[later] / self.values[earlier]))
        gradient = np.vstack([self.gradient[0], self.gradient[later] - self.gradient[earlier]])
        return pd.DataFrame(
            {"estimate": estimate, "se": standard_errors(gradient, self.covariance)},
            index=self._names()[np.append(0, later)],
        )

    def effects(self, identification: str) -> pd.DataFrame:
        """Return ``D``, ``A`` and ``B`` of ``mean = D * A[row] * B[column]`` (section 2)."""
        check_choice("identification", identification, ("pattern", "first", "shares", "geometric"))
        values, gradient = self.values.copy(), self.gradient.copy()

        def move(source: IntArray, target: IntArray | int) -> None:
            """Divide some effects by their total or geometric mean, and multiply others by it."""
            if identification == "geometric":
                size, slope = np.exp(np.log(values[source]).mean()), gradient[source].mean(axis=0)
            elif (size := exact_sums(values[source], 0)) == 0:
                raise ModelError("The effects sum to zero, so use identification='first'.")
            else:
                slope = values[source] @ gradient[source] / size
            values[source], gradient[source] = values[source] / size, gradient[source] - slope
            values[target], gradient[target] = values[target] * size, gradient[target] + slope

        rows, columns = self._axes()
        if identification == "geometric":
            self._require_positive()
        if identification == "pattern":
            move(columns, rows)
            move(np.zeros(1, dtype=np.intp), rows)
        elif identification != "first":
            move(columns, 0)
            move(rows, 0)
        errors = standard_errors(values[:, None] * gradient, self.covariance)
        return pd.DataFrame({"estimate": values + 0.0, "se": errors}, index=self._names())
