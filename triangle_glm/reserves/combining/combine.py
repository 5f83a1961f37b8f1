"""Checking that reserves can be added up, and adding them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import label
from triangle_glm.errors import (
    Caveat,
    DataError,
    at_stake,
    collect_warnings,
    listing,
    note,
    ranked,
    remedy,
    warn,
)
from triangle_glm.reserves.combining.combination import Combination, CombinedSample
from triangle_glm.reserves.correlation import correlation_matrix, orders
from triangle_glm.reserves.engine import fix_seed
from triangle_glm.reserves.reserve import Reserve
from triangle_glm.reserves.sample import ReserveSample
from triangle_glm.triangles.grid import Grid


def combine(
    reserves: Mapping[Any, Reserve],
    *,
    correlation: Any = None,
    seed: int | np.random.Generator | None = None,
) -> Combination:
    """Add up the reserves of several lines at one valuation.

    Parameters
    ----------
    reserves : mapping
        From a name to a reserve, a selection, a sample or another sum, of any grain and length.
    correlation : float, matrix or DataFrame, optional
        Between the lines' prediction errors: one number for every pair, a matrix in the order of
        ``reserves``, or a frame labelled by name. By default they are independent.
    seed : int or Generator, optional
        For pairing the draws of samples. By default it comes from their own seeds.

    Returns
    -------
    Combination
        A `Reserve`, and a `ReserveSample` too if every line is one.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> line = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
    >>> both = tg.combine({"north": line, "south": line}, correlation=0.5)
    >>> round(both.total), round(both.se / line.se, 3)
    (57312, 1.732)
    """
    parts = _checked(reserves)
    keys = pd.Index(list(parts), tupleize_cols=False)
    matrix = None if correlation is None else correlation_matrix(correlation, keys)
    samples = [part for part in parts.values() if isinstance(part, ReserveSample)]
    title, certain = "Sum of the lines", [label(k) for k, x in parts.items() if not x.has_error]
    with collect_warnings() as caught:
        _check_valuations({key: part.future.grid for key, part in parts.items()})
        _check_discounting(parts)
        _check_cover(parts)
        _check_horizon(parts)
        measure = common_measure(parts)
        if len(samples) == len(parts):
            total: Combination = _paired(parts, samples, matrix, seed, f"{title}, simulated")
        else:
            total = Combination(parts, matrix, title=title)
            if samples:
                note("Not every line is simulated, so the sum uses only their means and errors.")
        if certain:
            note(f"The sum has no error, because no uncertainty= is named for {listing(certain)}.")
        elif len(parts) > 1:
            note(describe_correlation(matrix))
    total.has_error, total.measure = not certain, measure
    total.caveats = (*_named_warnings(parts), *caught, *caught.notes)
    return total


def _checked(reserves: Any) -> dict[Hashable, Reserve]:
    if not isinstance(reserves, Mapping) or not reserves:
        raise DataError("combine needs reserves under names, as in {'motor': a, 'home': b}.")
    for key, part in reserves.items():
        if not isinstance(part, Reserve):
            raise DataError(
                f"{label(key)} is a {type(part).__name__}, not a reserve. Give fit.reserve(), "
                "fit.bootstrap() or a selection."
            )
    return dict(reserves)


def _paired(
    parts: Mapping[Hashable, Reserve], samples: list[Any], matrix: Any, seed: Any, title: str
) -> CombinedSample:
    draws = [sample.draws for sample in samples]
    if len({len(row) for row in draws}) > 1:
        counts = (f"{label(key)} {len(row):,}" for key, row in zip(parts, draws, strict=True))
        raise DataError(
            f"The numbers of draws differ: {listing(counts)}. Simulate as many of each."
        )
    if seed is None:
        seed = np.random.default_rng([sample.seed for sample in samples])
    seed = fix_seed(seed)
    # Independent lines are paired afresh too, since samples with one seed share random numbers.
    matrix = np.eye(len(draws)) if matrix is None else matrix
    pairing = orders(np.array(draws), matrix, np.random.default_rng(seed))
    return CombinedSample(parts, pairing, seed, title=title)


def _check_valuations(grids: Mapping[Hashable, Grid]) -> None:
    dated = {x.end_month(x.valuation): key for key, x in grids.items() if x.start is not None}
    if len(dated) > 1:
        found = (f"{label(key)} at {grids[key].valuation_label()}" for key in dated.values())
        raise DataError(
            f"The lines are valued at different dates: {listing(found)}. Bring their data to one "
            "date, with as_of= if need be."
        )
    undated = [label(key) for key, grid in grids.items() if grid.start is None]
    if undated and len(grids) > 1:
        note(f"The origins of {listing(undated)} have no dates, so one valuation is assumed.")
    length = max(grid.origin_months for grid in grids.values())
    phases = {int(x.latest_months[0]) for x in grids.values() if x.origin_months == length}
    if len({phase % length for phase in phases}) > 1:
        note("The lines' origin periods start in different months. Each counts where it starts.")


def _check_discounting(parts: Mapping[Hashable, Reserve]) -> None:
    if 0 < len(present := [k for k, x in parts.items() if x.discounted]) < len(parts):
        raise DataError(
            f"Of the lines, only {listing(map(label, present))} had been discounted, and a present "
            "value cannot be added to a nominal amount. Discount every line, or none."
        )


def _lines(parts: Mapping[Hashable, Reserve]) -> Iterator[tuple[str, Reserve]]:
    """Yield each line under its name, also those of a sum within the sum."""
    for key, part in parts.items():
        yield from _lines(part.parts) if isinstance(part, Combination) else [(label(key), part)]


def _check_cover(parts: Mapping[Hashable, Reserve]) -> None:
    """Refuse to add lines that cover the accidents still to come to lines that leave them out."""
    known = [(k, x.earned, x.future.grid) for k, x in _lines(parts) if x.earned is not None]
    earned = [name for name, shares, _ in known if shares.min() < 1]
    whole = [(name, grid) for name, shares, grid in known if shares.min() == 1]
    unfinished = [name for name, grid in whole if grid.elapsed[-1] < 1 and not grid.underwriting]
    if earned and unfinished:
        raise DataError(
            f"Accidents after the valuation are in the reserve of {listing(unfinished)}, and not in "
            f"that of {listing(earned)}. Give all the same earned=."
        )
    if written := [name for name, grid in whole if grid.underwriting]:
        note(
            f"The sum has whole underwriting years of {listing(written)}, with their unexpired risk."
        )


def _check_horizon(parts: Mapping[Hashable, Reserve]) -> None:
    """Refuse to add errors of one year to errors that run to ultimate."""
    yearly = [label(k) for k, x in parts.items() if any(c.topic == "one_year" for c in x.caveats)]
    if len(yearly) == len(parts):
        note("The errors are those of the next twelve months alone.", topic="one_year")
    elif yearly:
        raise DataError(
            f"The errors of {listing(yearly)} are for one year, and the others run to ultimate. "
            "Take one_year() of every line, or of none."
        )


def common_measure(parts: Mapping[Hashable, Reserve]) -> str | None:
    """Return what all the reserves are of, and refuse them if that is not one thing."""
    kinds = {part.measure or "paid": key for key, part in parts.items()}
    if len(kinds) > 1:
        found = listing(f"{label(key)} projects {kind} amounts" for kind, key in kinds.items())
        raise DataError(
            f"The sum would add up unlike things: {found}. Fit the same measure in every line, or "
            f"book each with {remedy('tg.select', command='a review')}, which adds the case reserves."
        )
    measures = {part.measure for part in parts.values()}
    return measures.pop() if len(measures) == 1 else None


def describe_correlation(matrix: Any) -> str:
    """Say what was assumed about the dependence between the lines."""
    if matrix is None:
        return "The total takes the lines as independent; common causes add to its error."
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    low, high = pairs.min(), pairs.max()
    return f"The lines' errors have a correlation of {low:g}{f' to {high:g}' * bool(high > low)}."


def _named_warnings(parts: Mapping[Hashable, Reserve]) -> list[Caveat]:
    """Return the lines' warnings, which the user has had, for the summary of the sum."""
    with collect_warnings(quiet=True) as caught:
        for key, part in parts.items():
            for caveat in part.caveats:
                if caveat.kind == "warning":
                    stake = at_stake(caveat, part.total)
                    warn(f"{label(key)}: {caveat}", topic=caveat.topic, stake=stake)
    return ranked(caught, 0.0)
