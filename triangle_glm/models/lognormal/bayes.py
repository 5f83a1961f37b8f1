"""The lognormal model with normal priors on its coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray
from triangle_glm.design.matrix import Design, null_space
from triangle_glm.errors import warn
from triangle_glm.models.base import Model
from triangle_glm.models.description import Description
from triangle_glm.models.lognormal.linear_bayes import Posterior, Split, settle_variance
from triangle_glm.models.lognormal.model import LogLinearModel
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.lognormal.priors import Prior, parse_prior
from triangle_glm.models.lognormal.regression import Regression
from triangle_glm.models.lognormal.results import LogLinearResults

# How many times the least-squares variance a prior may leave before it counts as contradicted.
_CONFLICT = 3.0


@with_options
class BayesLogNormal(LogLinearModel):
    """The lognormal model with normal priors on some coefficients, and vague ones on the rest.

    The reserve is the mean of the posterior predictive distribution (Verrall 1989, 3.3 to 3.5).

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
        covariance matrix. A variance of zero fixes a coefficient.""",
    )

    def estimate(self) -> BayesResults:
        logs = self._logs()
        design = Design(self._formula, self.triangle.grid, logs.cells, for_priors=True)
        prior = parse_prior(self.prior, design.names, design.terms)
        regression, identity = Regression(logs, design, self._weights), np.eye(len(design.names))
        vague = ~prior.informed & (design.sizes > 0)
        regression.check_vague(identity[:, vague])
        split = Split(regression, prior.mean, identity[:, vague], identity[:, prior.informed])
        spectrum = split.spectrum(square_root(prior.covariance[prior.informed][:, prior.informed]))
        free = vague | (np.diag(prior.covariance) > 0)
        df = regression.degrees_of_freedom(rank(design, free))
        scale = settle_variance(spectrum, df, split.least_variance)
        alone = spectrum.sum_of_squares(split.least_variance) / df
        if scale > _CONFLICT * alone > _CONFLICT * split.least_variance:
            warn(
                f"The data contradict the prior: it raises the variance of the logs from {alone:.3g} "
                f"to {scale:.3g}, and the reserve with it. Check its means, which are on the log "
                "scale and, for a factor, are differences from the first level."
            )
        posterior = split.posterior(spectrum, scale)
        return BayesResults(self, regression, posterior, ~(vague | prior.informed), prior)


def rank(design: Design, columns: BoolArray) -> int:
    return int(columns.sum()) - null_space(design.matrix[:, columns]).shape[1]


class PosteriorResults(LogLinearResults):
    """A normal posterior of the coefficients, at estimated variances."""

    def __init__(
        self, model: Model, regression: Regression, posterior: Posterior, unidentified: BoolArray
    ) -> None:
        estimates = posterior.params, posterior.covariance, posterior.scale
        super().__init__(model, regression, *estimates, unidentified)

    @property
    def credibility_matrix(self) -> pd.DataFrame:
        """The matrix ``Z`` in ``params = Z @ least squares + (I - Z) @ prior mean``.

        It is the posterior covariance times the precision of the data (Verrall 1989, 3.4.4).
        """
        precision = _linalg.gram(self._design.matrix, self._regression.weight) / self.scale
        return self._square(self._covariance @ precision)

    def _description(self, facts: dict[str, object], note: str) -> Description:
        effective = {"Effective parameters": float(self._leverage().sum())}
        return super()._description(
            effective | facts,
            f"{note} Coefficients are posterior means and standard deviations. The errors take "
            "the estimated variances as known.",
        )


class BayesResults(PosteriorResults):
    """A fitted `BayesLogNormal`, with the members of every model's results and those below.

    ``params`` and ``bse`` are posterior means and standard deviations, and ``fitted`` holds
    predictive means. ``development``, ``calendar_effects`` and ``cov_params`` are as for `LogNormal`.

    Attributes
    ----------
    scale : float
        The variance of the logs.
    nobs : int
    credibility_matrix : DataFrame

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.BayesLogNormal(tg.datasets.load("taylor_ashe"), prior={"row": (0.3, 0.05)}).fit()
    >>> round(float(fit.credibility_matrix.loc["row[T.10]", "row[T.10]"]), 2)
    0.27
    """

    def __init__(
        self,
        model: Model,
        regression: Regression,
        posterior: Posterior,
        unidentified: BoolArray,
        prior: Prior,
    ) -> None:
        super().__init__(model, regression, posterior, unidentified)
        self._prior = prior

    @property
    def title(self) -> str:
        return f"Bayesian lognormal: {self._design.formula.text}"

    def describe(self) -> Description:
        prior = self._prior
        description = self._description({}, "A coefficient with no prior shown has a vague one.")
        if prior.informed.any():
            columns = {"mean": prior.mean, "variance": np.diag(prior.covariance)}
            table = pd.DataFrame(columns, index=self._design.names)[prior.informed]
            table["credibility"] = pd.Series(np.diag(self.credibility_matrix), index=self._names)
            description.tables["Priors"] = table
        return description
