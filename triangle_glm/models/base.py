"""What every model has in common."""

from __future__ import annotations

import copy
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from triangle_glm.design.formula import AUTO, Formula
from triangle_glm.errors import DataError, collect_caveats, warn
from triangle_glm.models.reasonableness import basis_caveats
from triangle_glm.models.results import Results
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

__all__ = ["Model", "Results", "checked_triangle"]

_MUTABLE = (list, dict, np.ndarray, pd.Series, pd.DataFrame)
_Results = TypeVar("_Results", bound=Results, covariant=True)


def checked_triangle(triangle: object) -> Triangle:
    """Return the triangle that a model of one triangle fits: of a segment, the paid one."""
    if isinstance(triangle, Segment):
        return triangle.paid
    if not isinstance(triangle, Triangle):
        raise DataError(
            f"This needs a Triangle, not a {type(triangle).__name__}. Build one with "
            "tg.Triangle(values, cumulative=...) or tg.read_triangle(path, cumulative=...)."
        )
    return triangle


class Model(Generic[_Results]):
    """The base of every reserving model, and of your own.

    A subclass declares its options with `extending.option`, or else passes them all on to this
    constructor, and supplies `estimate`, which returns its `Results`. The manual's page on
    contributing has a whole model.

    Parameters
    ----------
    data : Triangle or Segment
    **options
        Each of the subclass's other arguments, as it was given.

    Attributes
    ----------
    inputs, options
        What the model was given, from which it is built again for a spec, a refit or a back-test.
    triangle : Triangle
        Of a segment, the paid one.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> model = tg.Mack(tg.datasets.load("taylor_ashe"), last=5)
    >>> isinstance(model, tg.Model), model.options["last"]
    (True, 5)
    """

    # Whether the model fits several measures of a segment together, and not one triangle.
    needs_segment: ClassVar[bool] = False
    # Whether its `inputs` are a mapping of names to triangles, and its `triangle` their sum.
    needs_portfolio: ClassVar[bool] = False

    def __init__(self, data: Triangle | Segment, /, **options: Any) -> None:
        if self.needs_segment and not isinstance(data, Segment):
            raise DataError(
                f"{type(self).__name__} needs a Segment, not a {type(data).__name__}. Build one with "
                "tg.Segment(paid=..., incurred=...) or tg.read_segment(path, ...)."
            )
        self.inputs: Any = data
        self.triangle = self._triangle_of(data)
        self.options = {
            name: copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
            for name, value in options.items()
        }

    def _triangle_of(self, data: Any) -> Triangle:
        """Return the triangle whose future is reserved. A model of several gives their sum."""
        return checked_triangle(data)

    def __post_init__(self) -> None:
        """Check and keep the declared options. A subclass goes on to check them against the data."""
        data, *declared = fields(self)  # type: ignore[arg-type]
        given = {}
        for one in declared:
            value, option = getattr(self, one.name), one.metadata["option"]
            option.validate(one.name, value)
            left_out = value is None and option.default is None
            is_formula = option.kind == "formula" and not left_out
            given[one.name] = Formula(value) if is_formula else value
        Model.__init__(self, getattr(self, data.name), **given)
        vars(self).update(self.options)

    def spec(self) -> dict[str, Any]:
        """Return the model, its options and its exclusions as a JSON value, for `from_spec`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.datasets.load("taylor_ashe"), "row + hoerl(dev)", family="gamma").spec()
        {'model': 'glm', 'formula': 'row + hoerl(dev)', 'family': 'gamma'}
        """
        from triangle_glm.models.spec import spec_of

        return spec_of(self)

    def estimate(self) -> _Results:
        """Do the work of `fit`, which gathers the caveats around it."""
        raise NotImplementedError

    def fit(self) -> _Results:
        """Estimate the model and return its results.

        Notes
        -----
        A warning is raised if the three oldest origins look to have been declared the wrong way:
        increments that level off near their peak, or cumulative amounts that fall below 40% of it.
        The declaration still stands.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> round(tg.Mack(tg.datasets.load("taylor_ashe")).fit().reserve().se)
        2447095
        """
        with collect_caveats() as caught:
            for caveat in basis_caveats(self.triangle):
                warn(caveat)
            if "selection_error" in self.options and Formula(vars(self)["formula"]).text == AUTO:
                from triangle_glm.models.search import search

                results: _Results = search(self)
            else:
                results = self.estimate()
        results.caveats = tuple(caught)
        return results

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            missing = f"{type(self).__name__!r} object has no attribute {name!r}"
            if not name.startswith("_") and hasattr(Results, name):
                missing += f". It belongs to the results: write .fit().{name}"
            raise AttributeError(missing)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.triangle.grid.describe()}: call .fit()>"
