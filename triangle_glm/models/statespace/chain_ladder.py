"""The log-linear chain ladder with effects that may follow random walks (Verrall 1989, 4.3)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm.design.formula import level_label
from triangle_glm.errors import DataError, check_choice, warn
from triangle_glm.models.lognormal.priors import Prior
from triangle_glm.models.statespace.walks.effects import (
    INTERCEPT,
    EffectGroup,
    EffectMap,
    Factor,
    Term,
    dummies,
    intercept,
    walk,
)
from triangle_glm.models.statespace.walks.form import Form
from triangle_glm.models.statespace.walks.model import WalkModel
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_EFFECTS = {"row": "rows", "column": "columns", "calendar": "calendar effect"}


@with_options
class KalmanChainLadder(WalkModel):
    """The log-linear chain ladder, in which each effect may follow a random walk.

    The log of an increment over its exposure is ``intercept + row[i] + column[j] + noise``, with a
    ``calendar`` effect if that is dynamic. A dynamic effect is the one before it plus a normal step,
    so a young origin borrows from its neighbours (Verrall 1989, 4.3).

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe")
    >>> fit = tg.KalmanChainLadder(tri, variances={"observation": 0.116217, "row": 0.0289}).fit()
    >>> round(fit.reserve().total, -4), round(fit.reserve().se, -4)
    (18520000.0, 2660000.0)
    """

    dynamic: str | Iterable[str] = option(
        ("row",),
        kind="names",
        label="Dynamic effects",
        doc="""The effects that follow random walks, from ``"row"``, ``"column"`` and ``"calendar"``.
        With none, ``()``, the fit is least squares. Row and column walks start freely at the second
        effect. The calendar walk starts at zero, and its future steps add to the prediction error.""",
    )

    def __post_init__(self) -> None:
        if isinstance(self.dynamic, Iterator | Set):
            self.dynamic = tuple(self.dynamic)
        super().__post_init__()

    def _new_form(self) -> Form:
        return _RowsAndColumns(self.triangle, self.options)


class _RowsAndColumns(Form):
    model_name = "KalmanChainLadder"

    def __init__(self, triangle: Triangle, options: Mapping[str, Any]) -> None:
        dynamic = options["dynamic"]
        if not isinstance(dynamic, Iterable):
            raise DataError(
                f"dynamic={dynamic!r} must list effects from 'row', 'column' and 'calendar'. An "
                "empty list gives the static model."
            )
        chosen = [dynamic] if isinstance(dynamic, str) else list(dynamic)
        for name in chosen:
            check_choice("dynamic", name, _EFFECTS)
        super().__init__(triangle, [name for name in _EFFECTS if name in chosen], options)

    @property
    def title(self) -> str:
        if not self.walks:
            return "Kalman chain ladder: static"
        return f"Kalman chain ladder: dynamic {', '.join(_EFFECTS[k] for k in self.walks)}"

    @property
    def shocks(self) -> int:
        return ("row" in self.walks) + ("calendar" in self.walks) * self.grid.steps

    def check_size(self, grid: Grid) -> None:
        self.limit_entries(grid, sum(grid.shape) + ("calendar" in self.walks) * grid.calendar.max())

    def _factors(self) -> list[Factor]:
        return [self.factor(name, dynamic=name in self.walks) for name in ("row", "column")]

    def coefficients(self) -> dict[str, list[str]]:
        return {"Intercept": ["Intercept"]} | {f.name: f.coefficients for f in self._factors()}

    def read_prior(self, prior: Any) -> Prior:
        for factor in self._factors():
            if not factor.dynamic:
                continue
            remedy = f"For priors on all the {factor.name}s, leave {factor.name!r} out of dynamic=."
            for key in sorted(self.prior_names):
                if key == factor.name and factor.coefficients:
                    warn(
                        f"The {key} effects follow a random walk, so their prior applies only to its "
                        f"start, {factor.coefficients[0]}. Name that if it is what you mean. {remedy}"
                    )
                elif key in factor.term(0).names[2:]:
                    raise DataError(
                        f"prior= names {key}, which follows from the effect before it by a random "
                        f"walk. Only the start, {factor.coefficients[0]}, takes a prior. {remedy}"
                    )
        return super().read_prior(prior)

    def effects_on(self, origins: int, ages: int) -> EffectMap:
        blocks = [intercept(origins, ages), *(f.block(origins) for f in self._factors())]
        if "calendar" in self.walks:
            blocks.append(_calendar(origins, ages, self.grid.steps))
        return EffectMap.of(blocks)

    def terms(self) -> dict[str, Term]:
        grid, starts = self.grid, self.effects.starts
        terms = {"Intercept": INTERCEPT}
        terms |= {
            f.name: f.term(start) for f, start in zip(self._factors(), starts[1:], strict=False)
        }
        if "calendar" in self.walks:
            past = range(min(grid.valuation, grid.calendar.max()) + 1)
            names = [f"calendar[T.{level_label(grid, 'diagonal', t)}]" for t in past]
            terms["calendar"] = Term(starts[3] + np.array(past), grid.calendar_index(past), names)
        return terms


def _calendar(origins: int, ages: int, steps: int) -> EffectGroup:
    """Return a walk along the diagonals (ter Berg 2005, 9.3).

    The state holds the diagonals that an origin meets, and that window slides on with each origin.
    """
    width = max(ages, steps)
    slots = steps * np.arange(origins)[:, None] + np.arange(width)
    count = int(slots.max()) + 1
    return EffectGroup(
        dummies(slots[:, :ages], count),
        np.zeros((count, 0)),
        {"calendar": walk(count, 1)},
        slots,
        np.minimum(np.arange(width) + steps, width - 1),
    )
