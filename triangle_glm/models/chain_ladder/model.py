"""The options that Mack's and Hertig's models share, and their checks of the data.

The checks serve one triangle or a stack of them; see `errors.rows_where`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, Union

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._options import number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import (
    NOTHING_TO_DATE_TOPIC,
    STANDARD_ERROR_TOPIC,
    DataError,
    collect_caveats,
    note,
    refuse,
    remedy,
    rows_alike,
    rows_where,
    warn,
)
from triangle_glm.models.base import Model, Results
from triangle_glm.models.reasonableness import ALL_ZERO, FAR
from triangle_glm.patterns.averages import LinkRatioRules, Sigmas, by_step, is_by_step, is_named
from triangle_glm.patterns.pattern import Pattern, as_pattern, shares_on
from triangle_glm.patterns.tails import FLOOR_OPTION, Tail
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import (
    Alpha,
    Links,
    Stack,
    missing_factors,
    multiplier,
    squared_residuals,
    weighted_factors,
)

# Without a part this large of the squared error, the error would be `FAR` times smaller.
_NEARLY_ALL = 1 - 1 / FAR**2
# No link ratio is named for an error under this part of the ultimate.
_MATERIAL = 0.02

_Value = TypeVar("_Value")
_Fit = TypeVar("_Fit", bound=Results)
# One value for all steps, a list with one for each, or a mapping from the steps' names.
ByStep = Union[_Value, Sequence[_Value | None], Mapping[Any, _Value]]  # noqa: UP007


@with_options
class LinkRatioModel(Model[_Fit]):
    """The options that `Mack` and `Hertig` share."""

    triangle: Triangle
    sigma: str | ByStep[float] = option(
        "mack",
        kind="by_step",
        label="Sigma",
        doc="""The sigma of steps with a single link ratio: ``"mack"`` or ``"log-linear"`` to
        extrapolate it, or a number. A list or mapping holds your own sigmas by step. R ChainLadder
        and chainladder-python default to ``"log-linear"``. Mack's rule continues the variances ``a``
        and ``b`` with ``min(b**2 / a, a, b)``. The line through the log sigmas falls back on that
        rule, with a warning, if its slope is not significant at 5% or the sigmas end at zero.""",
    )
    last: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Latest link ratios",
        doc="Use only this many of the latest link ratios. By step.",
    )
    last_after_exclusions: bool = option(
        False,
        kind="plain",
        group="averaging",
        label="Latest counted after exclusions",
        doc="Let older link ratios take the place of excluded and unknown ones among the ``last``.",
    )
    drop_high: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Highest dropped",
        doc="""Drop this many of each step's highest link ratios, among the ``last``. By step. Equal
        ones rank by their starting amounts, and a link from zero ranks only in the volume average.""",
    )
    drop_low: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Lowest dropped",
        doc="Drop this many of each step's lowest link ratios, among the ``last``. By step.",
    )
    drop_above: ByStep[float] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Dropped above",
        doc="Keep only the link ratios strictly below this. By step.",
    )
    drop_below: ByStep[float] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Dropped below",
        doc="Keep only the link ratios strictly above this. By step.",
    )
    preserve: int = option(
        1,
        kind="plain",
        group="averaging",
        label="Fewest link ratios kept",
        doc="A rule that would leave a step fewer link ratios than this drops none there.",
    )
    factors: ByStep[float] | Pattern | Results | None = option(
        None,
        kind="factors",
        group="averaging",
        label="Selected factors",
        doc="""Selected age-to-age factors (LDFs): a list, a mapping by age, a pattern or a fit.
        None keeps an estimate. Any beyond the last age are the tail. Each keeps the sigma and the
        standard error of the estimate that it replaces; with no link ratios behind it, its standard
        error is zero. To reuse a fit's factors, give the fit or its ``params``.""",
    )
    cdf_floor: float | None = FLOOR_OPTION
    tail: float | str | Pattern | Results | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""The factor from the last age to ultimate, or a curve to fit to the factors:
        ``"exponential"``, ``"inverse_power"``, ``"weibull"`` or ``"bondy"``. It may also be a
        pattern or a fit, whose later ages supply it; a fit that ends at the last age is run on as by
        ``dev_periods="auto"``. A factor under 0.5, or over 10 from 36 months on, is refused. The first
        three curves leave out factors of 1 or less, with a warning. An origin that is past the last
        age gets the whole tail, from the next period on.""",
    )
    tail_se: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail standard error",
        doc="""The standard error of the tail factor. By default it is read off a line through the logs
        of the other steps', at the step where a factor of the tail's size would stand.""",
        check=number("a number of zero or more", 0, 1e60),
    )
    tail_sigma: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail sigma",
        doc="The sigma of the tail. By default it is read off the other steps'.",
        check=number("a number of zero or more", 0, 1e60),
    )
    tail_decay: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail decay",
        doc="""The ratio of each period of the tail to the one before. Alone, it gives a tail in
        which each factor's excess over 1 is this part of the one before. With a given tail factor,
        it is the rate at which the payments fall; by default that of the last step.""",
    )
    tail_from: float | str | None = option(
        None,
        kind="age",
        group="tail",
        label="Tail curve fitted from",
        doc="""Fit the tail curve to the factors from this age on. By default it is fitted from the
        end of the origin period, or a year later for underwriting periods. Bondy's by default
        repeats the last factor; from an earlier age its ratio is fitted by least squares.""",
    )
    tail_to: float | str | None = option(
        None,
        kind="age",
        group="tail",
        label="Tail curve fitted up to",
        doc="Fit the tail curve to the factors up to the one that starts at this age, and no later.",
    )
    tail_attach: float | str | None = option(
        None,
        kind="age",
        group="tail",
        label="Tail attached at",
        doc="""Let the tail replace the factors from this age on. A given factor then leads from
        this age to ultimate.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = self.triangle.grid
        self._rules = LinkRatioRules.chosen(grid, **self.options)
        self._sigmas = Sigmas.chosen(grid, self.sigma)
        # The user's factor for each step, or NaN.
        self._selected = np.full(grid.shape[1] - 1, np.nan)
        # The fit raises these, so that it records them.
        with collect_caveats(quiet=True) as self._caveats:
            self._tail = Tail.chosen(
                grid, self.tail, self.tail_decay, self.tail_from, self.tail_attach, self.tail_to
            )
            if self.factors is not None:
                self._take_factors(self.factors, grid)
        for name in ("tail_se", "tail_sigma"):
            if self.options[name] is not None and self._tail is None:
                raise DataError(f"{name}={self.options[name]!r} needs a tail, such as tail=1.05.")

    def _take_factors(self, factors: Any, grid: Grid) -> None:
        """Keep the selected factors of the triangle's steps, and any later ones as the tail."""
        last = grid.shape[1] - 1
        self._selected, later = np.split(_selected_factors(factors, grid), [last])
        if not len(later):
            return
        if self._tail is not None:
            raise DataError(
                f"factors= reaches beyond the last age, {grid.ages[-1]}, and so holds a tail of "
                f"{later.prod():.4g} already. Leave out the other tail, or shorten factors=."
            )
        bare = (
            len(later) == 1 and is_by_step(factors) and ("tail" in factors or not is_named(factors))
        )
        self._tail = Tail(last, given=float(later[0])) if bare else Tail(last, later=later)


def _selected_factors(factors: Any, grid: Grid) -> FloatArray:
    """Return the user's factor for each step, or NaN, and then those beyond the last age."""
    if (pattern := as_pattern(factors)) is not None:
        return np.asarray(Tail.of_shares(shares_on(pattern, grid, "factors"), grid, 0).later)
    if not is_by_step(factors):
        raise DataError(
            f"factors={factors!r} must hold numbers: a list with one for each step, a mapping such as "
            f"{{{grid.ages[0]!r}: 1.8}}, a Pattern or a fit."
        )
    named, steps = is_named(factors), grid.shape[1] - 1
    labels = (factors.name, factors.index.name) if isinstance(factors, pd.Series) else None
    if named and labels == ("factor", grid.age_index().name):
        raise DataError(
            "factors= reads each label as the age at which a step starts, and development() labels "
            "a factor by the age at which it ends. To reuse a fit's factors, take its .params."
        )
    reach = steps + len(factors) + 1 if named else max(len(factors), steps)
    longer = grid.extended(min(reach + 1, MAX_PERIODS))
    if named and "tail" in factors:
        factors = pd.Series(factors, dtype=object).rename({"tail": longer.step_labels()[steps]})
    values = by_step("factors", factors, longer)
    try:
        selected = np.array(values, dtype=float).reshape(len(values))
    except (TypeError, ValueError):
        raise DataError("factors= must hold numbers, or None to keep an estimate.") from None
    if (bad := (selected <= 0) | (selected > 1e9)).any():
        raise DataError(
            f"factors= must be positive and finite, and is not at {longer.name_ages(bad)}."
        )
    selected = selected[: max(np.flatnonzero(~np.isnan(selected)).max(initial=-1) + 1, steps)]
    if (gaps := np.isnan(selected) & (np.arange(len(selected)) >= steps)).any():
        raise DataError(
            f"factors= has none from {longer.name_ages(gaps)}, where the triangle has no estimate to "
            "keep. Give every factor from the last age on, or their product as tail=1.05."
        )
    return selected


# Checks of the data


def check_exclusions(stack: Stack) -> None:
    """Warn of cells excluded at the first age alone, as by a user who names a link by its start."""
    grid, excluded = stack.grid, stack.excluded
    if grid.shape[1] < 2 or not excluded[..., 0].any():
        return
    idle = np.zeros(excluded.shape, dtype=bool)
    idle[..., 0] = excluded[..., 0] & ~excluded[..., 1] & ~grid.future[:, 1]
    # A whole excluded diagonal takes in a first age as a matter of course.
    for origin in range(1, grid.shape[0]):
        idle[..., origin, 0] &= ~excluded[..., grid.calendar == grid.calendar[origin, 0]].all(
            axis=-1
        )
    for row, cells in rows_alike(idle, 2):
        warn(
            f"Excluding {grid.name_cells(cells)} leaves out no link ratio. A link ratio is named "
            f"by the cell in which it ends: for {grid.step_labels()[0]}, exclude age {grid.ages[1]}.",
            row=row,
        )


def check_support(
    grid: Grid, links: Links, unsupported: BoolArray, start: IntArray, base: FloatArray
) -> None:
    """Refuse or flag the steps without a factor, and the origins with nothing to multiply."""
    if base.all() and not unsupported.any():
        return
    some = base.any(axis=-1) | ((links.before != 0) | (links.after != 0)).any(axis=(-2, -1))
    some = some[..., None]
    for row, _ in rows_alike(~some):
        warn(ALL_ZERO, row=row)
    needed, unseen, jumping = missing_factors(links, unsupported, start, base)
    failures = {
        "every link ratio there is unknown or excluded": unseen,
        "the amounts there add up to zero and then change": jumping,
    }
    for cause, failed in failures.items():
        for row, steps in rows_alike(failed):
            refuse(
                f"No factor leads from {grid.name_ages(steps)}: {cause}. Select one with "
                f"factors={{{grid.ages[steps.argmax()]!r}: 1.1}}, or use a model based on "
                "exposure.",
                row,
            )
    matters = needed.any(axis=-1, keepdims=True)
    for among, report, consequence in (
        (matters, warn, "The reserve may be too low."),
        (~matters, note, "No origin needs it."),
    ):
        for row, steps in rows_alike(unsupported & some & among):
            report(
                f"No amounts lie behind the factor from {grid.name_ages(steps)}, so it is taken as "
                f"1, with no error. {consequence}",
                row=row,
            )
    for row, idle in rows_alike(some & (base == 0) & (start < unsupported.shape[-1])):
        warn(
            f"The amount to date of {grid.name_origins(idle)} is zero, so its reserve is "
            "zero, with no error. If claims may still come there, use a model based on exposure.",
            topic=NOTHING_TO_DATE_TOPIC,
            row=row,
        )


@np.errstate(all="ignore")
def check_dominant_link(
    grid: Grid, links: Links, alpha: Alpha, by_step: FloatArray, ultimate: FloatArray
) -> bool:
    """Name the link ratio behind nearly all of the error, or behind one that exceeds the ultimate.

    ``by_step`` has the parts of the squared error, and ``ultimate`` adds up the sizes of the origins'
    ultimates. A tail has no link ratio to name. Returns whether there was a warning.
    """
    steps = links.used.shape[-1]
    total, largest = by_step.sum(axis=-1), by_step.max(axis=-1, initial=0.0)
    huge = total > ultimate**2
    suspect = huge | ((largest > _NEARLY_ALL * total) & (total > (_MATERIAL * ultimate) ** 2))
    if not (steps and suspect.any()):
        return False
    suspect &= by_step.argmax(axis=-1) < steps
    # Indexing by the mask gives a single triangle a leading axis too.
    step, huge = by_step[suspect].argmax(axis=-1), huge[suspect]
    links = Links._make(values[suspect] for values in links)
    parts = parts_of_sigma(links, alpha, step)
    shares, errors = parts.max(axis=-1) * (largest / total)[suspect], total[suspect] ** 0.5
    named, rows = np.flatnonzero(huge | (shares > _NEARLY_ALL)), rows_where(suspect)
    how = remedy(".exclude()", command="a review's key exclude", review="exclude=")
    for k in named.tolist():
        link = describe_link(grid, links.before[k], links.after[k], parts[k].argmax(), step[k])
        cause = (
            f"{link}. Check its amounts; if it is no guide to the future, leave it out with {how}."
        )
        if shares[k] > _NEARLY_ALL:
            text = f"One link ratio makes up {shares[k]:.0%} of the squared error: {cause}"
        else:
            text = (
                f"The standard error of {errors[k]:,.0f} exceeds the whole ultimate. The step from "
                f"age {grid.ages[step[k]]} adds most to it"
                + (f", above all {cause}" if parts[k].any() else ". Check its sigma.")
            )
        warn(text, topic=STANDARD_ERROR_TOPIC, stake=errors[k], row=rows[k])
    return len(named) > 0


def parts_of_sigma(links: Links, alpha: Alpha, step: Any) -> FloatArray:
    """Return the part of a step's sum of squares that would go if each link were left out.

    Leaving out a link of leverage ``h`` removes its own square over ``1 - h``. Of two or three links
    one often removes nearly all by chance, so there each counts for its own square only.
    """
    column = np.asarray(step)[..., None, None]
    links = Links._make(np.take_along_axis(values, column, -1) for values in links)
    alpha = np.asarray(alpha)[column] if np.ndim(alpha) else alpha
    estimates = weighted_factors(links, alpha)
    squares = squared_residuals(links, estimates.factor, alpha)[..., 0]
    weights = np.abs(multiplier(links.before, alpha) * links.before)[..., 0]
    leverage = safe_divide(weights, weights.sum(axis=-1, keepdims=True)) * (estimates.ratios > 3)
    parts = safe_divide(squares, squares.sum(axis=-1, keepdims=True))
    return np.asarray(np.minimum(parts / np.maximum(1 - leverage, 1e-12), 1.0))


def describe_link(grid: Grid, before: FloatArray, after: FloatArray, origin: Any, step: Any) -> str:
    """Name one link for a message, with its two amounts."""
    return (
        f"the link {grid.ages[step]}-{grid.ages[step + 1]}, from {before[origin, step]:,.6g} to "
        f"{after[origin, step]:,.6g} at {grid.name_cell(origin, step + 1)}"
    )
