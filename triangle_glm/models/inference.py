"""What every regression on a formula offers: statsmodels' tests of its coefficients."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm.models.results import Results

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
        """Akaike's criterion: ``-2 llf`` plus twice the number of coefficients."""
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
