"""The log-linear chain ladder with effects that may follow random walks (Verrall 1989, 4.3).

    log(increment / exposure) = intercept + row[i] + column[j] + calendar[i + j] + noise
    row[i + 1] = row[i] + step,    and likewise for each other effect that is dynamic

The calendar effect is there only if it is dynamic (ter Berg 2005, 9.3), or has a dynamic trend. With
both it is a local linear trend::

    calendar[t] = calendar[t - 1] + trend[t] + step,    trend[t] = trend[t - 1] + step

`random_walk` has the fit.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
from scipy import sparse

from triangle_glm._options import option, with_options
from triangle_glm.design.formula import level_label
from triangle_glm.errors import check_choice, warn
from triangle_glm.models.kalman.random_walk import (
    INTERCEPT,
    EffectGroup,
    EffectLabels,
    LevelEffects,
    RandomWalkModel,
    dummies,
    stacked,
    static_effects,
    walk,
)

_EFFECTS = {
    "row": "rows",
    "column": "columns",
    "calendar": "calendar effect",
    "trend": "calendar trend",
}


@with_options
class KalmanChainLadder(RandomWalkModel):
    """The log-linear chain ladder, in which each effect may follow a random walk.

    The log of an increment over its exposure is ``intercept + row[i] + column[j] + noise``, with a
    ``calendar`` effect if that is dynamic. A dynamic effect is the one before it plus a normal step,
    so a young origin borrows from its neighbours (Verrall 1989, 4.3). The variance of a walk's steps
    has the name of its effect. A dynamic effect has one coefficient for a prior, the start of its walk.

    Notes
    -----
    A walk bridges an origin or age that has no cells. Priors on each row need static rows. The future
    steps of a calendar walk count as estimation error. A warning names an origin that holds over 5% of
    the reserve and is projected at over three times, or under a third of, the level of its own cells.

    Cells times effects may be 125 million, which is about 390 by 390 without a calendar effect.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe")
    >>> fit = tg.KalmanChainLadder(tri, variances={"observation": 0.116217, "row": 0.0289}).fit()
    >>> round(fit.reserve().total, -4), round(fit.reserve().se, -4)
    (18520000.0, 2660000.0)
    """

    dynamic: str | Collection[str] = option(
        ("row",),
        kind="names",
        label="Dynamic effects",
        doc="""The effects that follow random walks, from ``"row"``, ``"column"``, ``"calendar"``
        and ``"trend"``. With none, ``()``, the fit is least squares. Row and column walks start freely
        at the second effect. The calendar walk starts at zero, and its future steps add to the
        prediction error. ``"trend"`` is the calendar effect's slope for each diagonal, whose latest
        value continues. Static rows and columns absorb its first value, so it then starts at zero.""",
    )

    def _set_up(self) -> None:
        chosen = self.dynamic if isinstance(self.dynamic, list | tuple | set) else [self.dynamic]
        for name in chosen:
            check_choice("dynamic", name, _EFFECTS)
        self._walks, grid = [name for name in _EFFECTS if name in chosen], self.triangle.grid
        moving = ", ".join(_EFFECTS[name] for name in self._walks)
        self.title = (
            f"Kalman chain ladder: dynamic {moving}" if moving else "Kalman chain ladder: static"
        )
        self._diagonal_walks = [name for name in ("calendar", "trend") if name in chosen]
        self._check_size(grid, sum(grid.shape) + grid.calendar.max() * len(self._diagonal_walks))
        self._shocks = ("row" in chosen) + grid.steps * len(self._diagonal_walks)
        self._factors = [
            LevelEffects(
                name, grid, self._logs.cells, dynamic=name in chosen, pinned=self._pinned(name)
            )
            for name in ("row", "column")
        ]
        self._coefficients = {"Intercept": ["Intercept"]}
        for factor in self._factors:
            self._coefficients[factor.name] = factor.coefficients
            if factor.dynamic and factor.coefficients and factor.name in self._prior_names:
                warn(
                    f"The {factor.name} effects follow a random walk, so their prior applies only to "
                    f"its start, {factor.coefficients[0]}. Name that if it is what you mean. For "
                    f"priors on all the {factor.name}s, leave {factor.name!r} out of dynamic=."
                )
        if "trend" in chosen and any(factor.dynamic for factor in self._factors):
            self._coefficients["trend"] = ["trend"]

    def _effects_on(self, origins: int, ages: int) -> EffectGroup:
        groups = [static_effects(np.ones((origins * ages, 1)), np.ones((1, 1)), origins)]
        groups += [factor.group(origins) for factor in self._factors]
        if self._diagonal_walks:
            steps, drifts = self.triangle.grid.steps, "trend" in self._coefficients
            groups.append(_calendar(origins, ages, steps, self._diagonal_walks, drifts=drifts))
        return stacked(groups)

    def _terms(self) -> dict[str, EffectLabels]:
        grid, (rows, columns) = self.triangle.grid, self._factors
        terms = {
            "Intercept": INTERCEPT,
            "row": rows.labels(1),
            "column": columns.labels(1 + grid.shape[0]),
        }
        past, first = range(min(grid.valuation, grid.calendar.max()) + 1), 1 + sum(grid.shape)
        count = (self._effects.design.shape[1] - first) // 2
        shown = ["calendar", "trend"] if "trend" in self._walks else self._diagonal_walks
        for k, term in enumerate(shown):
            names = [f"{term}[T.{level_label(grid, 'diagonal', t)}]" for t in past]
            positions = first + k * count + np.array(past)
            terms[term] = EffectLabels(positions, grid.calendar_index(past), names)
        return terms


def _calendar(
    origins: int, ages: int, steps: int, walks: Iterable[str], *, drifts: bool
) -> EffectGroup:
    """Return the diagonals' levels (ter Berg 2005, 9.3) and, with a trend, their slopes after them.

    The state holds the diagonals that an origin meets, and that window slides on with each origin.
    A diagonal that enters it carries on from the last one, along that one's slope. With ``drifts``
    the first slope is a coefficient, and not zero.
    """
    width = max(ages, steps)
    slots = steps * np.arange(origins)[:, None] + np.arange(width)
    count, later = int(slots.max()) + 1, np.arange(width) + steps
    levels, slide = walk(count, 1), np.eye(width)[np.minimum(later, width - 1)]
    design = dummies(slots[:, :ages], count)
    if "trend" not in walks:
        return EffectGroup(design, np.zeros((count, 0)), {"calendar": levels}, slots, slide)
    # The first slope, and then each step in it, adds to all the later levels.
    slopes = np.column_stack([np.ones(count), walk(count, 2)])
    trend = np.vstack([levels @ slopes[1:], slopes])
    roots = {"calendar": np.vstack([levels, 0 * levels]), "trend": trend[:, 1:]}
    along = slide * (later - width + 1).clip(0)[:, None]
    return EffectGroup(
        sparse.hstack([design, dummies(slots[:, :ages], count, 0.0)]),
        trend[:, : int(drifts)],
        {name: roots[name] for name in walks},
        np.hstack([slots, count + slots]),
        np.block([[slide, along], [0 * slide, slide]]),
    )
