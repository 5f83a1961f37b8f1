"""A fitted credibility model: its levels, reserve, one-year view and next period."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, check_choice, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Results
from triangle_glm.models.credibility import diagnostics
from triangle_glm.models.credibility.bootstrap import CredibilityKernel, Levels
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import Forecast, PredictionError, Structure, Volumes
from triangle_glm.models.credibility.refit import CentredSimulation, RefitKernel
from triangle_glm.models.description import Description
from triangle_glm.models.link_ratio.chain import Part
from triangle_glm.models.link_ratio.tails import cells_with_tail, checked_number
from triangle_glm.models.weights import exposure_on
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.engine import Kernel, Simulation
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles.grid import Grid

if TYPE_CHECKING:
    from triangle_glm.models.credibility.model import CredibilityModel

KNOWN_PATTERN = "The errors take the development pattern and the variances as known."
_REMEDY = 'bootstrap(method="refit") gives the error of the reserve with that of the pattern.'


class CredibilityReserve(Reserve):
    """A reserve whose summary says what its errors leave out."""

    _caveats: tuple[str, ...] = ()

    @property
    def _understated(self) -> bool:
        """Whether the errors leave out that of an estimated pattern."""
        return any(_REMEDY in caveat for caveat in self._caveats)

    def _notes(self) -> list[str]:
        return [*super()._notes(), *self._caveats]


class CredibilitySample(CredibilityReserve, ReserveSample):
    """A sample whose summary does the same."""


class NextPeriodReserve(CredibilityReserve):
    """The claims of one more origin. Its grid keeps the others, for the sake of the calendar."""

    def by_origin(self) -> pd.DataFrame:
        """Return the one row of the next period; see `Reserve.by_origin`."""
        return super().by_origin().iloc[-1:]


class CredibilityResults(Results):
    """A fitted credibility model, with the members of every model's results and those below.

    Attributes
    ----------
    params, bse : Series
        Each origin's level, which is its claims for a unit of exposure, and that estimate's error.
    prior : Series
        The level expected before an origin's own experience, as given or estimated.
    credibility : Series
        The weight of each origin's own experience in its level.
    pattern : Series
        Each age's share of the ultimate, tail included.
    variances : dict
        The variances in use, as given or estimated.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Benktander(tg.datasets.load("taylor_ashe"), pattern="chain_ladder").fit()
    >>> fit.credibility.round(2).tolist()[-3:]
    [0.42, 0.24, 0.07]
    """

    refits_quickly = True
    bootstrap_methods = ("parametric", "refit")

    def __init__(
        self,
        model: CredibilityModel,
        shares: FloatArray,
        experience: Experience,
        structure: Structure,
        variances: dict[str, float],
    ) -> None:
        self.model, self.triangle, self.variances = model, model.triangle, variances
        self._pattern, self._experience = shares, experience
        volumes = experience.volumes
        self._weights = model._weights(structure, volumes)
        surprise = experience.claims - volumes.weight * structure.mean
        self._prior = structure.mean + self._weights.pooling @ surprise
        gain = self._weights.gain(volumes.weight)
        self._linear = Forecast(structure.mean + gain @ surprise, structure, volumes, gain)
        self._forecast = model._conditional(self._linear, self._weights)
        if np.isnan(self._forecast.error).any():
            warn(
                "There are too few cells to estimate the variances, so the standard errors are NaN. "
                "Give variances={'row': ..., 'observation': ...}."
            )
        # A level this close to zero is rounding.
        negative = self._forecast.level[:-1] < -1e-12 * np.abs(self._forecast.level).max()
        if (negative := negative & self.triangle.grid.future[:, -1]).any():
            warn(f"The estimated level of {self.triangle.grid.name_origins(negative)} is negative.")

    @property
    def title(self) -> str:
        return str(self.model._name)

    def _by_origin(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(values[:-1].copy(), index=self.triangle.origins, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimated levels."""
        return self._by_origin(self._forecast.level, "params")

    @property
    def bse(self) -> pd.Series:
        """The root mean square errors of the levels."""
        errors = self._forecast.error.diagonal() - self._forecast.floor
        return self._by_origin(np.sqrt(np.maximum(errors, 0.0)), "bse")

    @property
    def prior(self) -> pd.Series:
        """The prior levels."""
        return self._by_origin(self._prior, "prior")

    @property
    def credibility_matrix(self) -> pd.DataFrame:
        """The weight of each column's experience in each row's level."""
        matrix = (self._weights.blending * self._experience.volumes.weight)[:-1, :-1]
        return pd.DataFrame(matrix, index=self.triangle.origins, columns=self.triangle.origins)

    @property
    def credibility(self) -> pd.Series:
        """The credibility factors."""
        factors = self._weights.blending.diagonal() * self._experience.volumes.weight
        return self._by_origin(factors, "credibility")

    @property
    def pattern(self) -> pd.Series:
        """The development pattern."""
        ages = self.triangle.grid.extended(len(self._pattern)).age_index()
        return pd.Series(self._pattern.copy(), index=ages, name="share")

    def _shares(self) -> FloatArray:
        return self._pattern

    def _rectangle(self, grid: Grid) -> FloatArray:
        """Return each cell's exposure times its share."""
        return exposure_on(self.triangle, grid) * self._pattern[: grid.shape[1]]

    def _volume(self, cells: FutureCells) -> FloatArray:
        """Return what each future cell expects for a level of 1."""
        return cells.pick(self._rectangle(cells.grid))

    def expected(self) -> FloatArray:
        return self._rectangle(self.triangle.grid) * self._forecast.level[:-1, None]

    def standardized(self) -> FloatArray:
        forecast, volume = self._linear, self._rectangle(self.triangle.grid)
        noise = forecast.structure.dispersion[:-1, None] * np.abs(volume)
        own, error = forecast.gain.diagonal()[:-1, None], forecast.error.diagonal()[:-1, None]
        variance = noise * (1 - 2 * volume * own) + volume**2 * error
        known = self._experience.cells & (variance > 1e-8 * noise) & (noise > 0)
        return self._response_residuals() / np.sqrt(np.where(known, variance, np.nan))

    def _periods(self, dev_periods: int | None) -> int:
        if dev_periods is None:
            return len(self._pattern)
        if self.triangle.grid.extended(dev_periods).shape[1] > len(self._pattern):
            if len(self._pattern) == self.triangle.shape[1]:
                raise ModelError(
                    f"dev_periods={dev_periods} reaches past the end of the pattern. Give the model a "
                    "longer pattern, or a tail such as tail='exponential' or tail=1.05."
                )
            return len(self._pattern)
        return dev_periods

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells, tail = (
            super().future_cells(None),
            self._periods(dev_periods) - self.triangle.shape[1],
        )
        return cells_with_tail(cells, tail) if tail else cells

    def project(self, cells: FutureCells) -> Reserve:
        return self._to_ultimate(CredibilityReserve, cells, self._volume(cells), self._forecast)

    def _caveats(self) -> tuple[str, ...]:
        """Say what the errors that take the pattern as known leave out."""
        pattern = self.model._pattern
        if pattern.given is None:
            cause = "The pattern was estimated from this triangle, so they are too small."
            return KNOWN_PATTERN, cause, _REMEDY
        if pattern.borrowed:
            cause = "The pattern was estimated by another fit, so they are too small."
            return KNOWN_PATTERN, cause, f'With pattern="chain_ladder", {_REMEDY}'
        return (KNOWN_PATTERN,)

    def _noted(self, reserve: CredibilityReserve) -> Reserve:
        reserve._caveats = self._caveats()
        return reserve

    def _to_ultimate(
        self,
        kind: type[CredibilityReserve],
        cells: FutureCells,
        volume: FloatArray,
        forecast: Forecast,
    ) -> Reserve:
        realised = np.ones(len(cells), dtype=bool)
        error = PredictionError(forecast, cells.origin, volume, realised, forecast.gain)
        title = self.title + (", next period" if kind is NextPeriodReserve else "")
        mean = volume * forecast.level[cells.origin]
        return self._noted(kind(cells, mean, Part(error, 0), Part(error, 1), title=title))

    def _levels(self, origins: IntArray) -> Levels:
        """Return the law of some origins' levels; the one after the last is the next period."""
        return Levels.of(self._forecast, origins, self.model._counts)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        if method == "refit" and len(cells):
            return RefitKernel.of(self, cells)
        origins, row = np.unique(cells.origin, return_inverse=True)
        dispersion, floor = self._forecast.structure.dispersion, self._forecast.floor
        return CredibilityKernel(
            self._levels(origins),
            row,
            self._volume(cells),
            dispersion[origins],
            floor[origins],
            self.model._counts,
        )

    def bootstrap(
        self,
        draws: int = 10_000,
        *,
        seed: int | np.random.Generator | None = None,
        method: str | None = None,
        dev_periods: int | None = None,
        threads: int | None = None,
    ) -> ReserveSample:
        """Simulate the outcome, with both estimation and process error.

        Parameters
        ----------
        draws, seed, dev_periods, threads
            As for every model.
        method : {"parametric", "refit"}, optional
            The default, ``"parametric"``, agrees with `reserve`. Both take the pattern as known, so
            their error is too small if it was estimated. ``"refit"`` simulates past and future
            claims, estimates the pattern and the levels again, and adds the prediction errors to
            the reserve (Neuhaus 2014, 4.5). The variances, a tail, and a pattern that is given or
            another fit's stay fixed.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.BuhlmannStraub(tg.datasets.load("taylor_ashe")).fit()
        >>> [round(fit.bootstrap(seed=1, method=m).se, -5) for m in ("parametric", "refit")]
        [1200000.0, 2000000.0]
        """
        method = self.bootstrap_methods[0] if method is None else method
        check_choice("method", method, self.bootstrap_methods)
        cells = self.future_cells(dev_periods)
        simulation = Simulation.plan(self.sampler(cells, method), cells, draws, seed, threads)
        caveats = self._caveats()
        if method == "refit":
            mean = self._volume(cells) * self._forecast.level[cells.origin]
            simulation = CentredSimulation(**vars(simulation), mean=mean)
            caveats = self._refit_caveats(cells)
        sample = CredibilitySample(simulation, title=f"{self.title}, {method} bootstrap")
        sample._caveats = caveats
        return sample

    def _refit_caveats(self, cells: FutureCells) -> tuple[str, ...]:
        """Say what the refit holds fixed, and warn where that is an estimate of the pattern."""
        pattern, tail = self.model._pattern, self.model._pattern.tail
        if pattern.borrowed:
            warn(
                'A pattern from another fit stays fixed under method="refit", so the error is too '
                'small. To estimate it again in each draw, use pattern="chain_ladder".'
            )
        if pattern.given is not None:
            return (KNOWN_PATTERN,)
        tailed = cells.grid.shape[1] > self.triangle.shape[1]
        if tailed and tail is not None and tail.given is None:
            warn(
                'The tail stays fixed under method="refit", although it was drawn from the '
                "estimated pattern, so the error is too small by the tail's own. Mack estimates that."
            )
        fixed = "the variances and the tail" if tailed else "the variances"
        return (
            f"The errors include that of the development pattern, and take {fixed} as known.",
            "Prediction errors lean to the left, so the highest quantiles are somewhat too low.",
        )

    def one_year(self, *, dev_periods: int | None = None) -> Reserve:
        """Return the reserve with the error of its claims development result over one year.

        The outcome is the next twelve months' claims plus the reserve then, when the levels and an
        estimated prior are updated by the same method (Neuhaus 2014, 11.5). The pattern and the
        variances stay as they are. ``total`` is today's reserve and ``se`` the one-year error.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.BuhlmannStraub(tg.datasets.load("taylor_ashe")).fit()
        >>> fit.one_year().se < fit.reserve().se
        True
        """
        cells, forecast = self.future_cells(dev_periods), self._forecast
        volume, soon = self._volume(cells), cells.ahead < 12 // cells.grid.dev_months
        added = (
            np.bincount(cells.origin, values * soon, len(forecast.level))
            for values in (volume, np.abs(volume), self._pattern[cells.dev])
        )
        later = Volumes(*(now + more for now, more in zip(forecast.volumes, added, strict=True)))
        gain = self.model._weights(forecast.structure, later).gain(later.weight)
        error = PredictionError(forecast, cells.origin, volume, soon, gain)
        mean, title = volume * forecast.level[cells.origin], f"{self.title}, one-year view"
        return self._noted(
            CredibilityReserve(cells, mean, Part(error, 0), Part(error, 1), title=title)
        )

    def _next_cells(self) -> FutureCells:
        """Return the cells of one more origin, which is the last row of their grid."""
        grid = self.triangle.grid.extended(len(self._pattern))
        origins, dev = grid.shape[0], np.arange(grid.shape[1])
        wait = max(grid.steps * origins - grid.valuation - 1, 0)
        grid = grid.replace(origins=(*grid.origins, _next_origin(grid)))
        return FutureCells(grid, np.zeros(origins + 1), np.full(len(dev), origins), dev, wait + dev)

    def next_period(self, exposure: float) -> Reserve:
        """Return the claims of the next, unexpired origin period (Neuhaus 2014, 4.10).

        Parameters
        ----------
        exposure : float
            The unexpired exposure, such as the unearned premium, in the triangle's units.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.Triangle([[50, 20], [60]], cumulative=False, exposure=[100, 110])
        >>> variances = {"row": 0.01, "observation": 1}
        >>> fit = tg.BornhuetterFerguson(tri, prior=0.7, variances=variances).fit()
        >>> round(fit.next_period(120).total), round(fit.next_period(120).msep)
        (84, 264)
        """
        exposure = checked_number("exposure", exposure, 0, 1e50, "a number of zero or more")
        self.model._check_next_period()
        structure = self._forecast.structure
        dispersion = structure.dispersion.copy()
        dispersion[-1] += structure.scatter[-1] * exposure
        forecast = replace(self._forecast, structure=structure._replace(dispersion=dispersion))
        volume = exposure * self._pattern
        return self._to_ultimate(NextPeriodReserve, self._next_cells(), volume, forecast)

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(self)

    def own_checks(self) -> dict[str, hooks.Check]:
        return {"prior": diagnostics.check_prior(self)}

    def panels(self) -> list[hooks.Effect]:
        grid, title = self.triangle.grid, f"Level{hooks.per_exposure(self.triangle)[1]}"
        level, se, prior = (part.to_numpy() for part in (self.params, self.bse, self.prior))
        levels = hooks.Effect(title, "Origin", grid.origins, level, se, prior=prior)
        return [levels, hooks.shares(grid.ages, self._pattern)]

    def describe(self) -> Description:
        experience, pattern = self._experience, self.pattern
        own = np.full(len(experience.claims), np.nan)
        own[experience.seen] = experience.ratio
        levels = pd.DataFrame(
            {
                "developed": self._by_origin(experience.volumes.developed, ""),
                "experience": self._by_origin(own, ""),
                "prior": self.prior,
                "credibility": self.credibility,
                "level": self.params,
                "std err": self.bse,
            }
        )
        shares = pd.DataFrame({"share": pattern, "developed": pattern.cumsum()})
        facts: dict[str, object] = {
            "Pattern": self.model._pattern.source.replace("_", " "),
            "Prior": "estimated" if self.model._prior is None else "given",
        }
        if len(pattern) > (width := self.triangle.shape[1]):
            facts["Share in the tail"] = float(pattern.iloc[width:].sum())
        for name, value in self.variances.items():
            title = name.capitalize() + ("" if name == "concentration" else " variance")
            facts[title] = "infinite: a fixed pattern" if value == np.inf else value
        tables = {"Claims for a unit of exposure": levels, "Pattern": shares.iloc[:width]}
        return Description(facts, tables, list(self._caveats()))


def _next_origin(grid: Grid) -> object:
    last = grid.origins[-1]
    if isinstance(last, pd.Period):
        return last + 1
    if isinstance(last, numbers.Integral) and int(last) < 9999:
        return int(last) + 1
    if grid.start is None:
        return "next"
    return period_label(
        grid.start + (grid.shape[0] + 1) * grid.origin_months - 1, grid.origin_months
    )
