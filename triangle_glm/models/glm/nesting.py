"""The F test between two nested GLMs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from triangle_glm import _linalg
from triangle_glm.design.matrix import in_span
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.statistics import Statistics


class FTest(NamedTuple):
    """An F test of the terms that one model adds to another."""

    statistic: float
    p_value: float
    df_diff: int


def f_test(larger: Statistics, smaller: Statistics | None) -> FTest:
    """Test the terms that ``larger`` adds, with one dispersion for all ages, as deviances need."""
    from scipy import stats

    if smaller is None or smaller.problem.family != larger.problem.family:
        raise _refusal("they are not GLM fits of one family. Give both the same family and power")
    larger, smaller = (
        replace(fit, problem=replace(fit.problem, dispersions=None)) for fit in (larger, smaller)
    )
    _check_nested(larger, smaller)
    extra = smaller.df_resid - larger.df_resid
    statistic = max(larger.gain_over(smaller), 0.0) / extra
    return FTest(statistic, float(stats.f.sf(statistic, extra, larger.df_resid)), extra)


def _check_nested(larger: Statistics, smaller: Statistics) -> None:
    cells = larger.solution.cells
    if not (
        np.array_equal(cells, smaller.solution.cells)
        and np.array_equal(larger.precision, smaller.precision)
        and np.allclose(larger.amount, smaller.amount, rtol=1e-12, atol=0)
    ):
        raise _refusal(
            "they were fitted to different cells or weights. Use one triangle, with any zero rows "
            "and columns excluded"
        )
    if not larger.dispersion > 0 or (larger.mean < 0).any():
        raise _refusal(
            "the larger has no dispersion or has negative means. Compare them by back-test"
        )
    if smaller.df_resid <= larger.df_resid:
        raise _refusal("the argument must be the one with fewer parameters. Swap them")
    shift = np.log(smaller.problem.exposure[cells] / larger.problem.exposure[cells])
    columns = _linalg.beside([smaller.solution.design.matrix, shift[:, None]])
    if not in_span(larger.solution.design.matrix, columns).all():
        raise _refusal("they are not nested. Compare them by back-test")


def _refusal(reason: str) -> ModelError:
    return ModelError(f"These fits cannot be compared by an F test: {reason}.")
