"""Row effects that move both down the origins and along the ages (Verrall 1989, 5.1).

    log(increment / exposure) = intercept + column[j] + h[i, j] + v[i, j] + noise
    h[i + 1, j] = h[i, j] + step,        v[i, j + 1] = v[i, j] + step

`random_walk` has the fit.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from triangle_glm._options import with_options
from triangle_glm.design.formula import level_label
from triangle_glm.errors import ModelError
from triangle_glm.models.kalman.random_walk import (
    INTERCEPT,
    EffectGroup,
    EffectLabels,
    LevelEffects,
    RandomWalkModel,
    stacked,
    static_effects,
    walk,
)

# Each cell has two effects of its own, so the work grows with the cube of the cells.
MAX_CELLS = 2_500
_COMPONENTS = ("horizontal", "vertical")


@with_options
class KalmanLattice(RandomWalkModel):
    """The log-linear chain ladder with a row effect that moves in two directions.

    The log of an increment over its exposure is ``intercept + column[j] + horizontal[i, j] +
    vertical[i, j]`` plus noise. In Verrall's terms (1989, 5.1.4), the horizontal component takes a
    step from each origin to the next, and the vertical one from each age to the next. Both are zero
    on the first origin, and they are equal on the second origin and at the first age.

    The variance of the steps between origins is named ``"row"`` (or ``"horizontal"``), and that of
    those between ages ``"column"`` (or ``"vertical"``). Priors are for the ``"Intercept"``, the
    ``"column"`` effects, and the ``"start"`` of both components. The triangle may have at most 2,500
    cells, past and future: 50 by 50. The summary leaves out the two components, which are in
    ``effects("horizontal")`` and ``effects("vertical")``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> variances = {"observation": 0.116, "row": 0, "column": 1000}
    >>> fit = tg.KalmanLattice(tg.datasets.load("taylor_ashe"), variances=variances).fit()
    >>> fit.effects("vertical", kind="filtered").loc[3, "effect"].round(3).tolist()[:4]
    [-0.171, 0.146, 0.155, 0.247]
    """

    _aliases: ClassVar[dict[str, str]] = {"horizontal": "row", "vertical": "column"}

    def _set_up(self) -> None:
        grid, (origins, ages) = self.triangle.grid, self.triangle.shape
        if origins * ages > MAX_CELLS:
            raise ModelError(
                f"KalmanLattice takes at most {MAX_CELLS:,} cells, and {origins} origins by {ages} "
                "ages are more. Use a coarser grain, or KalmanChainLadder."
            )
        self.title, self._walks, self._shocks = "Kalman lattice", ["row", "column"], 2 * ages
        self._columns = LevelEffects(
            "column", grid, self._logs.cells, dynamic=False, pinned=self._pinned("column")
        )
        columns = self._columns.coefficients
        self._coefficients = {"Intercept": ["Intercept"], "column": columns, "start": ["start"]}

    def _effects_on(self, origins: int, ages: int) -> EffectGroup:
        intercept = static_effects(np.ones((origins * ages, 1)), np.ones((1, 1)), origins)
        base = 0 if self._logs.cells[0].any() or self._pinned("start") else 1
        return stacked([intercept, self._columns.group(origins), _components(origins, ages, base)])

    def _terms(self) -> dict[str, EffectLabels]:
        grid = self.triangle.grid
        origin, dev = np.nonzero(~grid.future)
        index = pd.MultiIndex.from_arrays([grid.origin_index()[origin], grid.age_index()[dev]])
        labels = [
            f"{level_label(grid, 'row', i)}, {level_label(grid, 'column', j)}"
            for i, j in zip(origin.tolist(), dev.tolist(), strict=True)
        ]
        terms = {"Intercept": INTERCEPT, "column": self._columns.labels(1)}
        for k, name in enumerate(_COMPONENTS):
            positions = 1 + grid.shape[1] + k * grid.future.size + np.flatnonzero(~grid.future)
            terms[name] = EffectLabels(positions, index, [f"{name}[{label}]" for label in labels])
        return terms


# They take a third of a small fit's time, and refits share them.
@lru_cache(maxsize=2)
def _components(origins: int, ages: int, base: int) -> EffectGroup:
    """Return every cell's horizontal effect, then every cell's vertical one (Verrall 1989, 5.1.4).

    Inside the lattice ``h[i + 1, j] = h[i, j] + step`` and ``v[i, j + 1] = v[i, j] + step``. On its
    two edges ``h = v``, and their sum takes a step of each kind from one cell to the next.
    They are measured from the first origin, or with ``base=1`` from the start of the second.
    """
    origin, age, cells = np.arange(origins)[:, None], np.arange(ages)[:, None], origins * ages
    down, along = walk(origins, 2), walk(ages, 1)

    def on_cells(by_origin: Any, by_age: Any) -> Any:
        factors = (sparse.csr_array(1.0 * part) for part in (by_origin, by_age))
        return sparse.csr_array(sparse.kron(*factors, format="csr"), dtype=float)

    def both(horizontal: Any, vertical: Any) -> Any:
        return sparse.vstack([horizontal, vertical], format="csr")

    top = both(on_cells(origin >= 1, along), on_cells(origin == 1, along))
    left = both(on_cells(down, age == 0), on_cells(down, age >= 0))
    horizontal = on_cells(down, np.eye(ages)[:, 1:])
    vertical = on_cells(np.eye(origins)[:, 2:], along)
    inner = {"row": both(horizontal, 0 * horizontal), "column": both(0 * vertical, vertical)}
    start = on_cells(np.minimum(origin, 1) != base, age >= 0)
    own = np.arange(cells).reshape(origins, ages)
    edges = [left / 2, top / 2] if origins > 1 else [left]
    return EffectGroup(
        sparse.hstack([sparse.eye_array(cells)] * 2),
        both(start, start),
        {name: sparse.hstack([steps, *edges]) for name, steps in inner.items()},
        np.hstack([own, cells + own]),
        np.eye(2 * ages)[np.concatenate([np.arange(ages), np.zeros(ages, dtype=np.intp)])],
    )
