"""The parts from which a model of your own is built, beside `Model`, `Results` and `Reserve`.

`check_model` tests such a model against the promises that every model keeps.
"""

from __future__ import annotations

import inspect
import json
import pickle
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm.errors import ModelError, note, silenced, warn
from triangle_glm.models.hooks import Check, Description, Effect, Linearization
from triangle_glm.models.spec import builder, from_spec
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Block, Sampler
from triangle_glm.reserves.uncertainty import Independent, Linear
from triangle_glm.triangles.segment import Segment

__all__ = [
    "Block",
    "Check",
    "Description",
    "Effect",
    "Independent",
    "Linear",
    "Linearization",
    "OneYearView",
    "Sampler",
    "check_model",
    "note",
    "option",
    "warn",
    "with_options",
]


def check_model(model: Any, data: Any = None) -> None:
    """Fit a model, and raise a `ModelError` that lists each promise it breaks.

    The promises are those that reports, back-tests, portfolios and reviews rely on: labelled
    results, sums that add up, a simulation that agrees with the formulas, a spec that builds the
    model again, pickling, and summaries and plots that can be drawn.

    Parameters
    ----------
    model : callable
        From data to a model: its class, or a ``functools.partial`` of it.
    data : Triangle or Segment, optional
        By default an invented segment of eight years, with every measure.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.extending.check_model(tg.Mack)
    """
    broken = []
    with silenced():
        fit = builder(model)(Segment.example() if data is None else data).fit()
        for promise in PROMISES:
            try:
                promise(fit)
            except Exception as error:
                cause = (
                    error if type(error) is AssertionError else f"{type(error).__name__}: {error}"
                )
                broken.append(f"- {promise.__doc__} But {cause}")
    if broken:
        name = type(fit.model).__name__
        raise ModelError("\n".join([f"{name} breaks {len(broken)} of the promises:", *broken]))


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise AssertionError(f"{otherwise}.")


def _require_close(found: Any, wanted: Any, what: str, tolerance: float = 1e-6) -> None:
    close = np.allclose(found, wanted, rtol=tolerance, atol=1e-9)
    _require(close, f"{what}: {np.round(found, 4)} against {np.round(wanted, 4)}")


def labels(fit: Any) -> None:
    """Results carry the triangle's labels."""
    triangle, reserve = fit.triangle, fit.reserve()
    for frame in (fit.fitted, fit.residuals(), fit.residuals("response")):
        labelled = frame.index.equals(triangle.origins) and frame.columns.equals(triangle.ages)
        _require(labelled, "expected() or standardized() is not a rectangle of origins by ages")
    _require(reserve.by_origin().index.equals(triangle.origins), "the reserve has other origins")
    _require(reserve.by_calendar().index[0] not in triangle.calendars, "the reserve has past cells")
    index = fit.params.index
    _require(index.is_unique and index.equals(fit.bse.index), "params and bse differ in labels")


def _valued(reserve: Any) -> Any:
    """Inflate a reserve, and discount it if it is one of payments."""
    inflated = reserve.inflate(0.05)
    if reserve.measure not in (None, "paid"):
        return inflated
    return inflated.discount([0.01, 0.02] + [0.03] * 200)


def sums(fit: Any) -> None:
    """Sums by origin and by calendar period are finite and agree with the total."""
    for plain in (fit.reserve(), fit.bootstrap(200, seed=1)):
        for reserve in (plain, _valued(plain)):
            _require_close(
                np.nansum(reserve.cells), reserve.total, "the cells do not add up to the total"
            )
            parts = reserve.process_se**2 + reserve.estimation_se**2
            _require_close(parts, reserve.msep, "the two variances do not add up to msep")
            for frame in (reserve.by_origin(), reserve.by_calendar()):
                _require(np.isfinite(frame).all(axis=None), "a figure is not finite")
                _require_close(
                    frame["reserve"].sum(), reserve.total, "the rows do not add up to the total"
                )
                bounded = reserve.se <= frame["se"].sum() * (1 + 1e-9)
                _require(bounded, "the total's error exceeds the sum of its parts' errors")
            latest = reserve.by_origin()["latest"]
            _require_close(latest, fit.triangle.latest, "the amounts to date differ")


def future(fit: Any) -> None:
    """The future cells of expected() are the reserve's."""
    cells = fit.reserve().cells.iloc[:, : fit.triangle.shape[1]].to_numpy()
    ahead = ~np.isnan(cells)
    _require(np.allclose(fit.fitted.to_numpy()[ahead], cells[ahead], rtol=1e-6), "they differ")


def simulation(fit: Any) -> None:
    """The simulation has the reserve's mean within 2% and its error within 10%."""
    reserve, sample = fit.reserve(), fit.bootstrap(10_000, seed=1)
    _require_close(sample.total, reserve.total, "the means differ", 0.02)
    _require_close(sample.se, reserve.se, "the errors differ", 0.1)


def seeds(fit: Any) -> None:
    """A seed fixes the draws, whatever the number of threads."""
    one, two = (fit.bootstrap(3000, seed=1, threads=threads).draws for threads in (1, 2))
    _require(np.array_equal(one, two), "they differ: draw from the generator that you are given")
    _require(not np.array_equal(one[:50], fit.bootstrap(50, seed=2).draws), "the seed is ignored")


def spec(fit: Any) -> None:
    """The model's spec is JSON, and builds the same model again."""
    model = fit.model
    parameters = list(inspect.signature(type(model)).parameters.values())[1:]
    lost = [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in model.options]
    _require(not lost, f"{', '.join(lost)} was not passed on to Model.__init__")
    written = json.loads(json.dumps(model.spec(), allow_nan=False))
    again, reserve = from_spec(written, model.inputs, trusted=True).fit().reserve(), fit.reserve()
    _require_close([again.total, again.se], [reserve.total, reserve.se], "the figures differ", 1e-9)


def pickling(fit: Any) -> None:
    """The model, its results and its reserves can be sent to another process."""
    reserves = fit.reserve(), fit.bootstrap(50, seed=1)
    model, copy, copies = pickle.loads(pickle.dumps((fit.model, fit, reserves)))
    _require_close(model.fit().reserve().se, reserves[0].se, "a copy of the model fits differently")
    same = np.array_equal(copy.bootstrap(50, seed=1).draws, reserves[1].draws)
    _require(same and str(copy.summary()) == str(fit.summary()), "a copy of the fit differs")
    errors = [[_valued(one).se for one in pair] for pair in (copies, reserves)]
    _require(errors[0] == errors[1], "a copy of a reserve inflates or discounts differently")


def summaries(fit: Any) -> None:
    """Summaries print as text, HTML and LaTeX, with no NaN."""
    for summary in (fit.summary(), fit.reserve().summary(), fit.bootstrap(50, seed=1).summary()):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            found = re.search(r"\b(nan|inf)\b|np\.", text, re.IGNORECASE)
            _require(not found, f"one shows {found and found[0]!r}")


def diagnostics(fit: Any) -> None:
    """The residuals can be plotted, and every check has a verdict."""
    from matplotlib.figure import Figure

    _require(len(fit.plot_diagnostics(fig=Figure()).axes) >= 6, "a panel is missing")
    _require(fit.checks()["verdict"].str.len().min() > 0, "a verdict is empty")


PROMISES: tuple[Callable[[Any], None], ...] = (
    labels,
    sums,
    future,
    simulation,
    seeds,
    spec,
    pickling,
    summaries,
    diagnostics,
)
