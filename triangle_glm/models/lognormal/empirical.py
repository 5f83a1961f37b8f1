"""The lognormal model with exchangeable effects, whose variances come from the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.matrix import Design
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.models.base import Model
from triangle_glm.models.description import Description
from triangle_glm.models.lognormal.bayes import PosteriorResults, rank
from triangle_glm.models.lognormal.levels import SPELLINGS, Family, families
from triangle_glm.models.lognormal.linear_bayes import Posterior, Split, warn_if_exact
from triangle_glm.models.lognormal.model import LogLinearModel
from triangle_glm.models.lognormal.regression import Regression
from triangle_glm.models.lognormal.variance_components import Group, modal, reml, whole_root

_METHODS = {"reml": reml, "modal": modal}
_NOUNS = {"row": "origins", "column": "ages"}
# Each step of the search factorises a square of this side, about a second's work at the limit.
MAX_EFFECTS = 1500


@with_options
class EmpiricalBayes(LogLinearModel):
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

    exchangeable: str | Iterable[str] = option(
        kind="names",
        label="Exchangeable effects",
        doc="""The factors whose effects are exchangeable: ``"row"``, ``"column"`` or both. Every term
        with such a factor is. With ``"row * hoerl(dev)"``, each origin's whole curve is drawn from one
        distribution, with a full covariance matrix.""",
    )
    method: str = option(
        "reml",
        kind="plain",
        label="Estimator of the variances",
        doc="""How the variances are estimated. ``"reml"`` is restricted maximum likelihood.
        ``"modal"`` is Verrall's iteration, which leaves a factor's first level free and gives smaller
        errors.""",
        choices=tuple(_METHODS),
    )

    def __post_init__(self) -> None:
        if isinstance(self.exchangeable, Iterator):
            self.exchangeable = tuple(self.exchangeable)
        super().__post_init__()
        self._factors, self._method = _factors(self.exchangeable), self.method

    def estimate(self) -> EmpiricalResults:
        logs = self._logs()
        design = Design(self._formula, self.triangle.grid, logs.cells, for_priors=True)
        regression = Regression(logs, design, self._weights)
        sets = [_Exchangeable.of(regression, name, self._method) for name in self._factors]
        vague = _vague(design, sets)
        regression.check_vague(vague)
        random = np.hstack([each.random for each in sets])
        if random.shape[1] > MAX_EFFECTS:
            raise ModelError(
                f"The model has {random.shape[1]:,} exchangeable effects and the limit is "
                f"{MAX_EFFECTS:,}. Use a simpler formula or a coarser grain."
            )
        regression.degrees_of_freedom(rank(design, np.ones(len(random), dtype=bool)))
        split = Split(regression, np.zeros(len(random)), vague, random)
        groups = [each.group for each in sets]
        scale, roots = _METHODS[self._method](split, groups)
        warn_if_exact(scale, 100 * split.least_variance)
        covariances = {}
        for each, root in zip(sets, roots, strict=True):
            names = [family.name for family in each.families]
            covariances[each.factor] = pd.DataFrame(root @ root.T, index=names, columns=names)
            if not root.any():
                # The standard error of one level's mean log, at the average weight of a level.
                unseen = np.sqrt(scale * each.families[0].levels / regression.weight.sum())
                warn(
                    f"The {each.factor} variance is estimated as zero: the {_NOUNS[each.factor]} "
                    "differ no more than chance explains, so they are pooled, and the error allows "
                    f"for no difference between them, though ones of about {unseen:.0%} would go "
                    "unseen. method='modal' keeps the variance positive."
                )
        posterior = split.posterior(split.spectrum(whole_root(groups, roots)), scale)
        unidentified = np.asarray(~np.hstack([vague, random]).any(axis=1))
        return EmpiricalResults(self, regression, posterior, unidentified, covariances)


def _factors(exchangeable: Any) -> tuple[str, ...]:
    """Return the factors named, each as itself or through one of its terms."""
    several = isinstance(exchangeable, Iterable) and not isinstance(exchangeable, str)
    given = [str(name).replace(" ", "") for name in (exchangeable if several else [exchangeable])]
    factors = tuple(factor for factor, names in SPELLINGS.items() if set(names) & set(given))
    named = {spelling for factor in factors for spelling in SPELLINGS[factor]}
    if not factors or not all(named & set(name.split(":")) for name in given):
        raise DataError(
            f"exchangeable={exchangeable!r} must be 'row', 'column' or both. For exchangeable "
            "curves use exchangeable='row' with the formula 'row * hoerl(dev)'."
        )
    return factors


@dataclass(frozen=True, eq=False)
class _Exchangeable:
    """A factor's coefficients as ``means @ common means + random @ deviations``."""

    factor: str
    families: list[Family]
    means: FloatArray
    random: FloatArray
    group: Group

    @classmethod
    def of(cls, regression: Regression, factor: str, method: str) -> _Exchangeable:
        design, found = regression.design, families(regression.design, factor)
        if len({family.levels for family in found}) != 1:
            raise ModelError(
                f"exchangeable={factor!r} needs the factor {factor} in the formula, with several "
                f"levels, and {design.formula.text!r} does not have that. Write, for example, "
                "'row + column', or 'row * hoerl(dev)' for a curve by origin."
            )
        levels, width, size = found[0].levels, len(found), len(design.names)
        coding = np.zeros((size, levels, width))
        for k, family in enumerate(found):
            coding[family.columns, np.arange(family.contrasts, levels), k] = 1.0
            coding[family.columns, 0, k] -= family.contrasts
        means = coding.sum(axis=1)
        seen = design.cells.any(axis=1 if factor == "row" else 0).sum()
        # Verrall's first effect is zero by definition and stands outside the group.
        apart = method == "modal" and width == 1
        if seen < 2 + apart:
            raise ModelError(
                f"There are data for {seen} of the {_NOUNS[factor]}, too few to estimate how they "
                "vary. Use BayesLogNormal with a prior, or LogNormal."
            )
        if apart:
            means, coding = np.hstack([means, coding[:, 0]]), coding[:, 1:]
        own = (design.matrix @ coding[:, 1 - apart :].sum(axis=1)) * regression.weight[
            :, None
        ] ** 0.5
        sizes = own.T @ own / len(own)
        sizes += np.diag(1e-6 * np.diag(sizes) + (np.diag(sizes) == 0))
        units = np.linalg.inv(np.linalg.cholesky(sizes)).T
        group = Group(coding.shape[1], units)
        return cls(factor, found, means[:, means.any(axis=0)], coding.reshape(size, -1), group)


def _vague(design: Design, sets: list[_Exchangeable]) -> FloatArray:
    """Return the directions with flat priors: the other coefficients and the common means."""
    owners = sum(each.random.any(axis=1) | each.means.any(axis=1) for each in sets)
    if np.max(owners) > 1:
        raise ModelError(
            "A term in both row and column cannot be exchangeable in both. Name one of them."
        )
    free = (np.asarray(owners) == 0) & (design.sizes > 0)
    return np.hstack([np.eye(len(free))[:, free], *(each.means for each in sets)])


class EmpiricalResults(PosteriorResults):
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

    def __init__(
        self,
        model: Model,
        regression: Regression,
        posterior: Posterior,
        unidentified: BoolArray,
        covariances: dict[str, pd.DataFrame],
    ) -> None:
        super().__init__(model, regression, posterior, unidentified)
        self.effect_covariance = covariances
        variances = {"observation": self.scale}
        for frame in covariances.values():
            variances |= dict(zip(frame.index, np.diag(frame), strict=True))
        self.variances = pd.Series(variances, name="variances")

    @property
    def title(self) -> str:
        factors = " and ".join(f"{factor}s" for factor in self.effect_covariance)
        return f"Empirical Bayes, exchangeable {factors}: {self._design.formula.text}"

    def describe(self) -> Description:
        method = "REML" if self.model.options["method"] == "reml" else "Verrall's modal iteration"
        facts = {f"Variance of {name}": value for name, value in self.variances.iloc[1:].items()}
        description = self._description(facts, f"Variances are estimated by {method}.")
        for factor, covariance in self.effect_covariance.items():
            values = np.linalg.eigvalsh(covariance)
            if values[0] < 1e-9 * values[-1]:
                description.notes.append(
                    f"The covariance of the {factor} effects is singular: the data show the "
                    f"{_NOUNS[factor]} differing in fewer ways than the formula allows."
                )
        return description
