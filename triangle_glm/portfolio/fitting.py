"""The work done on each member of a portfolio."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._findings import Finding
from triangle_glm.errors import (
    DataError,
    TriangleError,
    listing,
    nearest,
    silenced,
)
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.basis import basis_findings
from triangle_glm.models.batch import ReserveOptions, attempt_all, fit_model, own_seeds
from triangle_glm.models.spec import builder
from triangle_glm.models.stack import Stack, stacks
from triangle_glm.models.stacking import stacked_fit
from triangle_glm.portfolio.rows import Rows
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.reserve import lightened
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment


class Figures(NamedTuple):
    """A member's total and error, with the reserve behind them if that was made and wanted."""

    total: float
    se: float
    reserve: Reserve | None = None


class CheckedStack(NamedTuple):
    """A stack of members, with what every model would say of their data."""

    stack: Stack
    findings: list[Finding]


def stacked(members: Sequence[Any]) -> list[CheckedStack]:
    """Stack the members' paid triangles. A reserve of another measure has more to say."""
    triangles = {
        place: checked_triangle(member)
        for place, member in enumerate(members)
        if isinstance(member, Triangle | Segment)
    }
    paid = {k: x for k, x in triangles.items() if x.arrays.measure in (None, "paid")}
    return [CheckedStack(stack, basis_findings(stack.triangles)) for stack in stacks(paid)]


class Lines(Mapping[Hashable, Reserve]):
    """The members' reserves. One that only had its total worked out is fitted when first used."""

    def __init__(self, model: Any, members: Mapping[Hashable, Any], rows: Rows) -> None:
        self._members = members
        self.measure: str | None = None
        self.made: dict[Hashable, Any] = {
            key: rows.alone[place].value.reserve if place in rows.alone else None
            for place, key in enumerate(members)
        }
        # Kept only if needed, since a total must pickle and a lambda does not.
        self._model = model if len(rows.alone) < len(members) else None

    def __getitem__(self, key: Hashable) -> Reserve:
        if self.made[key] is None:
            # Its row has the caveats already.
            with silenced():
                self.made[key] = fit_model(builder(self._model), self._members[key]).reserve()
        return self.made[key]  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.made)

    def __len__(self) -> int:
        return len(self.made)


def moments(
    model: Any,
    members: Mapping[Hashable, Any],
    checked: Sequence[CheckedStack],
    terms: ReserveOptions,
    executor: Any,
    *,
    keep: bool,
) -> Rows:
    """Return each member's reserve and error, a stack at a time where the model can do that."""
    builders, rows = _builders(model, members), Rows(len(members))
    one_model = not isinstance(model, Mapping) or _is_spec(model, members)
    if one_model and executor is None and terms.plain and (fit := stacked_fit(model)):
        for stack, of_data in checked:
            # One triangle's arithmetic must not stop the rest; a fit of its own will say why.
            with suppress(ArithmeticError, np.linalg.LinAlgError):
                if (totals := fit(stack)) is not None:
                    rows.add_stack(replace(totals, findings=[*of_data, *totals.findings]))
    places, data = np.flatnonzero(~rows.done).tolist(), list(members.values())
    jobs = {place: (data[place], builders[place]) for place in places}
    return _each(partial(_moments, terms, keep), jobs, executor, rows)


def samples(
    model: Any,
    members: Mapping[Hashable, Any],
    terms: ReserveOptions,
    executor: Any,
    draws: int,
    seed: int,
) -> Rows:
    """Return each member's `Figures` from a simulation with a seed of its own."""
    seeds = own_seeds(seed, len(members))
    jobs = dict(enumerate(zip(members.values(), _builders(model, members), seeds, strict=True)))
    return _each(partial(_sample, terms, draws), jobs, executor, Rows(len(members)))


def _each(work: Callable[..., Figures], jobs: dict[int, Any], executor: Any, rows: Rows) -> Rows:
    for place, attempt in zip(jobs, attempt_all(work, list(jobs.values()), executor), strict=True):
        rows.add(place, attempt)
    return rows


def _builders(model: Any, members: Mapping[Hashable, Any]) -> list[Any]:
    """Return each member's model, from one for all or from a mapping with one for each key."""
    if not isinstance(model, Mapping) or _is_spec(model, members):
        return [builder(model)] * len(members)
    for key in model:
        if key not in members:
            raise DataError(
                f"A model is given for {key}, which is not in the portfolio.{nearest(key, members)} "
                f"Its keys are {listing(members)}."
            )
    sound = [key for key, member in members.items() if not isinstance(member, TriangleError)]
    if missing := [key for key in sound if key not in model]:
        raise DataError(f"No model is given for {listing(missing)}. Give one for every key.")
    return [builder(model[key]) if key in model else None for key in members]


def _is_spec(model: Mapping[Any, Any], members: Mapping[Hashable, Any]) -> bool:
    if "model" in model:
        return "model" not in members or (len(model) == 1 and isinstance(model["model"], str))
    return not any(key in members or callable(value) for key, value in model.items())


def _moments(terms: ReserveOptions, keep: bool, member: Any, model: Any) -> Figures:
    reserve = terms.reserve(fit_model(model, member))
    return Figures(reserve.total, reserve.se, reserve if keep else None)


def _sample(terms: ReserveOptions, count: int, member: Any, model: Any, seed: int) -> Figures:
    sample = lightened(terms.sample(fit_model(model, member), count, seed))
    return Figures(sample.total, sample.se, sample)
