"""The lognormal model with normal priors on its coefficients (Verrall 1989, 3.1 to 3.5).

    log(increment / exposure) = x'b + e,    e ~ N(0, scale / weight),    b ~ N(m, C)

Coefficients with no prior are vague. Given the scale, ``b`` has a normal posterior with the precision
``X'WX / scale + inv(C)``, which `_linalg.NormalPosterior` finds without inverting ``C``. The scale is
the residual sum of squares at the posterior mean over its degrees of freedom, so the two are
iterated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.matrix import Design, check_rank, null_space
from triangle_glm.errors import DataError, ModelError, listing, nearest, warn
from triangle_glm.models.hooks import Description
from triangle_glm.models.lognormal.results import LogLinearModel, LogLinearResults, LogRegression

MAX_ITERATIONS = 2000
# Where a fit is exact, the variance of a log of average weight is held here.
LEAST_VARIANCE = 1e-12
# How many times the least-squares variance a prior may leave before it counts as contradicted.
_CONFLICT = 3.0
# A prior variance beyond this is infinite.
_LIMIT = 1e100
_EXAMPLE = "prior={'row': (0.3, 0.05)}"


@with_options
class BayesLogNormal(LogLinearModel["BayesResults"]):
    """The lognormal model with normal priors on some coefficients, and vague ones on the rest.

    The reserve is the mean of the posterior predictive distribution (Verrall 1989, 3.3 to 3.5).

    Notes
    -----
    The variance of the logs is the residual sum of squares at the posterior mean, over the cells less
    the parameters. So a prior at odds with the data raises it, and the reserve; a warning says when it
    triples. Errors and draws take it as known. A prior can stand in for an origin that has no data.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe")
    >>> reserve = tg.BayesLogNormal(tri, prior={"row": (0.3, 0.05)}).fit().reserve()
    >>> round(reserve.total, -4), round(reserve.se, -4)
    (16740000.0, 2000000.0)
    """

    prior: Mapping[Any, Any] = option(
        kind="plain",
        label="Prior",
        doc="""Normal priors by the name of a term or a coefficient, such as row=[0.3,0.05]. Each is
        ``(mean, variance)`` on the log scale, and a key may also be a tuple of names. A mean or a
        variance is one number for all, or one for each coefficient; the variance may also be a
        covariance matrix, and a Series or DataFrame is matched by name. A variance of zero fixes a
        coefficient, and an infinite one is vague. A coefficient's prior overrides its term's. A
        factor's effects are differences from its first level.""",
    )

    def estimate(self) -> BayesResults:
        data = self._regression()
        design, identity = data.design, np.eye(len(data.design.names))
        prior = parse_prior(self.prior, design.names, design.terms)
        vague = ~prior.informed & (design.sizes > 0)
        regression = mixed_regression(
            data, prior.mean, identity[:, vague], identity[:, prior.informed]
        )
        df = data.degrees_of_freedom(design_rank(design, vague | (np.diag(prior.covariance) > 0)))
        posterior = _iterate_scale(regression, prior.root, df, LEAST_VARIANCE * data.weight.mean())
        return BayesResults(self, data, posterior, vague | prior.informed, prior)


def _iterate_scale(
    regression: _linalg.MixedRegression, root: FloatArray, df: int, least: float
) -> _linalg.NormalPosterior:
    """Iterate ``scale = sum of squares / df`` upwards from least squares (Verrall 1989, 3.4)."""
    posterior = _linalg.NormalPosterior(regression, least, root)
    without_prior = posterior.sum_of_squares / df
    for _ in range(MAX_ITERATIONS):
        if (scale := posterior.sum_of_squares / df) <= posterior.scale * (1 + 1e-13):
            break
        posterior = _linalg.NormalPosterior(regression, scale, root)
    else:
        raise ModelError(
            "The variance of the logs did not converge: the prior and the data are at odds. Check the "
            "prior's means, which are on the log scale, or widen its variances."
        )
    warn_if_exact(scale, least)
    if scale > _CONFLICT * without_prior > _CONFLICT * least:
        warn(
            f"The data contradict the prior: it raises the variance of the logs from "
            f"{without_prior:.3g} to {scale:.3g}, and the reserve with it. Check its means, which are "
            "on the log scale and, for a factor, are differences from the first level."
        )
    return posterior


def warn_if_exact(scale: float, least: float) -> None:
    if scale <= least:
        warn(
            "The formula fits every cell exactly, so the variance of the logs is about zero, the "
            "data overrule any prior, and the errors are too small. Check the amounts, or use "
            "fewer parameters."
        )


def design_rank(design: Design, columns: BoolArray) -> int:
    """Return the rank of some columns of a design."""
    return int(columns.sum()) - null_space(design.matrix[:, columns]).shape[1]


def mixed_regression(
    data: LogRegression, centre: FloatArray, vague: FloatArray, random: FloatArray
) -> _linalg.MixedRegression:
    """Return the regression on coefficients ``centre + vague @ f + random @ u``.

    The columns of ``vague`` have no prior, so they are refused if they are aliased.
    """
    design, grid = data.design, data.design.grid
    names = [design.names[k] for k in np.abs(vague).argmax(axis=0)]
    terms = {term: np.flatnonzero(vague[at].any(axis=0)) for term, at in design.terms.items()}
    try:
        with data.logs.explained():
            check_rank(design.matrix @ _linalg.compact(vague), names, terms)
    except ModelError:
        firsts = (
            ("row", "origin", f"origin {grid.origins[0]}", design.cells[0]),
            ("column", "dev", f"age {grid.ages[0]}", design.cells[:, 0]),
        )
        for factor, variable, level, cells in firsts:
            if len(terms.get(factor, ())) and not cells.any():
                raise ModelError(
                    f"The effects of {factor} are measured from {level}, which has no cell in "
                    f"the fit. Write C({variable}) for {factor} in the formula, which starts "
                    "from the first level that has one."
                ) from None
        raise
    short = _linalg.condensed(design.matrix, data.weight, data.response)
    return _linalg.MixedRegression(
        short[:, :-1], short[:, -1], len(data.response), centre, vague, random
    )


class BayesResults(LogLinearResults):
    """A fitted `BayesLogNormal`, with the members of every model's results and those below.

    ``params`` and ``bse`` are posterior means and standard deviations, and ``fitted`` holds
    predictive means. ``development``, ``calendar_effects`` and ``cov_params`` are as for `LogNormal`.
    Tests and intervals are those of the normal posterior, and there is no ``llf``, ``aic`` or ``bic``.

    Attributes
    ----------
    scale : float
        The variance of the logs.
    nobs : int
    df_resid : float
        The cells less the effective number of parameters.
    credibility_matrix : DataFrame

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.BayesLogNormal(tg.datasets.load("taylor_ashe"), prior={"row": (0.3, 0.05)}).fit()
    >>> round(float(fit.credibility_matrix.loc["row[T.10]", "row[T.10]"]), 2)
    0.27
    """

    # The posterior is normal, and so are its tests and intervals.
    _use_t = False

    def __init__(
        self,
        model: LogLinearModel[Any],
        data: LogRegression,
        posterior: _linalg.NormalPosterior,
        identified: BoolArray,
        prior: CoefficientPrior | None = None,
    ) -> None:
        data.params, data.identified = posterior.mean, identified
        data.unscaled_covariance = posterior.loading @ posterior.loading.T / posterior.scale
        super().__init__(model, data, float(posterior.scale))
        self._prior = prior

    @property
    def title(self) -> str:
        return f"Bayesian lognormal: {self._formula.text}"

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        return self.nobs - float(self._solution.leverage().sum())

    @property
    def llf(self) -> float:
        """Not available: a posterior has no maximised likelihood, and so no AIC or BIC."""
        raise AttributeError(
            "A Bayesian fit has no llf, aic or bic. Compare models with backtest()."
        )

    @property
    def credibility_matrix(self) -> pd.DataFrame:
        """The matrix ``Z`` in ``params = Z @ least squares + (I - Z) @ prior mean``.

        It is the posterior covariance times the precision of the data (Verrall 1989, 3.4.4).
        """
        return self._square(
            self._solution.unscaled_covariance
            @ _linalg.gram(self._solution.design.matrix, self._solution.weight)
        )

    def _posterior_description(self, facts: dict[str, object], note: str) -> Description:
        return self._description(
            {"Effective parameters": self.nobs - self.df_resid} | facts,
            f"{note} Coefficients are posterior means and standard deviations. The errors take "
            "the estimated variances as known.",
        )

    def describe(self) -> Description:
        note = "A coefficient with no prior shown has a vague one."
        description = self._posterior_description({}, note)
        if self._prior is not None and self._prior.informed.any():
            table = description.tables["Priors"] = self._prior.table()
            table["credibility"] = pd.Series(
                np.diag(self.credibility_matrix), index=self._solution.names
            )
        return description


# Reading prior=


class CoefficientPrior(NamedTuple):
    """A normal prior on the ``informed`` coefficients; mean and covariance are zero on the rest.

    The covariance may be singular: a variance of zero fixes a coefficient.
    """

    names: Sequence[str]
    mean: FloatArray
    covariance: FloatArray
    informed: BoolArray

    @property
    def root(self) -> FloatArray:
        """A root of the covariance of the informed coefficients."""
        return _linalg.psd_root(self.covariance[np.ix_(self.informed, self.informed)])

    def table(self) -> pd.DataFrame:
        """Return the informed coefficients' means and variances, for a summary."""
        columns = {"mean": self.mean, "variance": np.diag(self.covariance)}
        return pd.DataFrame(columns, index=list(self.names))[self.informed]


def parse_prior(
    prior: Any, names: Sequence[str], terms: Mapping[str, IntArray]
) -> CoefficientPrior:
    """Lay the user's priors over the coefficients.

    A key is a term, a coefficient or a tuple of them. Its value is ``(mean, variance)``: each one
    number for all, or one for each coefficient, and the variance may be a full matrix. A prior on
    one coefficient overrides independent priors on its term. An infinite variance is vague.
    """
    prior = {} if prior is None else prior
    if not isinstance(prior, Mapping):
        raise DataError(
            f"prior= must map terms or coefficients to a mean and a variance, as in {_EXAMPLE}."
        )
    size = len(names)
    mean, covariance, given = np.zeros(size), np.zeros((size, size)), np.zeros(size, dtype=int)
    entries = [(key, _columns(key, names, terms), value) for key, value in prior.items()]
    for key, columns, value in sorted(entries, key=lambda entry: -len(entry[1])):
        correlated = np.count_nonzero(covariance[columns]) > np.count_nonzero(
            covariance[columns, columns]
        )
        overrides = len(columns) == 1 and given[columns[0]] > 1 and not correlated
        if len(set(columns)) < len(columns) or (given[columns].any() and not overrides):
            raise DataError(
                f"prior= for {key!r} covers a coefficient that already has a prior. Name each once."
            )
        labels = [names[column] for column in columns]
        mean[columns], covariance[np.ix_(columns, columns)] = _moments(key, value, labels)
        given[columns] = len(columns)
    informed = (given > 0) & np.isfinite(np.diag(covariance))
    covariance = np.where(np.outer(informed, informed), covariance, 0.0)
    return CoefficientPrior(names, mean * informed, covariance, informed)


def _columns(key: Any, names: Sequence[str], terms: Mapping[str, IntArray]) -> IntArray:
    if isinstance(key, tuple) and key:
        return np.concatenate([_columns(part, names, terms) for part in key])
    known = {name: np.array([column]) for column, name in enumerate(names)} | dict(terms)
    for name, columns in known.items():
        if "".join(name.split()) == "".join(str(key).split()) and len(columns):
            return columns
    hint = nearest(str(key)[:200], known)
    raise DataError(
        f"prior= names {key!r}, which is not in the model.{hint} The terms are {listing(terms)}, "
        f"and the coefficients are {listing(names)}. A factor's first level is zero by definition "
        "and takes no prior, and a random walk takes one only for its start."
    )


def _moments(key: Any, value: Any, labels: list[str]) -> tuple[FloatArray, FloatArray]:
    def refuse(problem: str) -> DataError:
        return DataError(f"prior= for {key!r} {problem}.")

    size = len(labels)
    try:
        if isinstance(value, str | bytes | Mapping | set):
            raise TypeError
        mean, variance = (np.array(_in_order(part, labels), dtype=float) for part in value)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise refuse(
            f"must be a mean and a variance, as in {_EXAMPLE}. A Series or DataFrame must be "
            f"labelled {listing(labels)}"
        ) from None
    if mean.shape not in ((), (size,)) or variance.shape not in ((), (size,), (size, size)):
        raise refuse(
            f"covers {size} coefficient(s): {listing(labels)}. Give one mean or {size}, and one "
            f"variance, {size}, or a {size} by {size} covariance matrix"
        )
    valid = _linalg.is_covariance(variance) if variance.ndim == 2 else (variance >= 0).all()
    if not (valid and (np.abs(mean) < _LIMIT).all()):
        raise refuse(
            "needs finite means on the log scale, with variances of zero or more, or with a finite, "
            "symmetric and positive semi-definite covariance matrix"
        )
    if variance.ndim < 2:
        return mean, np.diag(np.broadcast_to(np.where(variance < _LIMIT, variance, np.inf), size))
    return mean, (variance + variance.T) / 2


def _in_order(part: Any, labels: list[str]) -> Any:
    """Match labelled means and variances by coefficient name."""
    if isinstance(part, Mapping):
        part = pd.Series(part)
    if not isinstance(part, pd.Series | pd.DataFrame) or isinstance(part.index, pd.RangeIndex):
        return part
    return part.loc[labels] if part.ndim == 1 else part.loc[labels, labels]
