"""The work done on each member of a portfolio."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from triangle_glm.errors import DataError, TriangleError, collect_warnings, listing, nearest
from triangle_glm.models import registry
from triangle_glm.models.basis import basis_caveats
from triangle_glm.models.batch import Attempt, Terms, attempt_all, fit_model, own_seeds
from triangle_glm.models.spec import builder
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.sample import lightened
from triangle_glm.triangles import Triangle


class Figures(NamedTuple):
    """A member's total and error, with the reserve behind them if that was made and wanted."""

    total: float
    se: float
    reserve: Reserve | None = None


class Lines(Mapping[Hashable, Reserve]):
    """The members' reserves. One that only had its total worked out is fitted when first used."""

    def __init__(self, members: Mapping[Hashable, Any], found: list[Attempt]) -> None:
        pairs = zip(members, found, strict=True)
        self._members = members
        self.measure: str | None = None
        self.made = {key: one.value.reserve for key, one in pairs if one.error is None}

    def __getitem__(self, key: Hashable) -> Reserve:
        if self.made[key] is None:
            # Its row has the caveats already.
            with collect_warnings(quiet=True):
                self.made[key] = registry.load("mack")(self._members[key]).fit().reserve()
        return self.made[key]  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.made)

    def __len__(self) -> int:
        return len(self.made)


def moments(
    model: Any, members: Mapping[Hashable, Any], terms: Terms, executor: Any, *, keep: bool
) -> list[Attempt]:
    """Return each member's `Figures`, many at a time for Mack's defaults."""
    jobs = list(zip(members.values(), _builders(model, members), strict=True))
    stacks = executor is None and terms.plain and _is_default_mack(model)
    found = _stacked_mack(list(members.values())) if stacks else {}
    rest = [k for k in range(len(jobs)) if k not in found]
    alone = attempt_all(partial(_moments, terms, keep), [jobs[k] for k in rest], executor)
    found.update(zip(rest, alone, strict=True))
    return [found[k] for k in range(len(jobs))]


def samples(
    model: Any, members: Mapping[Hashable, Any], terms: Terms, executor: Any, draws: int, seed: int
) -> list[Attempt]:
    """Return each member's `Figures` from a simulation with a seed of its own."""
    seeds = own_seeds(seed, len(members))
    jobs = list(zip(members.values(), _builders(model, members), seeds, strict=True))
    return attempt_all(partial(_sample, terms, draws), jobs, executor)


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


def _moments(terms: Terms, keep: bool, member: Any, model: Any) -> Figures:
    reserve = terms.reserve(fit_model(model, member))
    return Figures(reserve.total, reserve.se, reserve if keep else None)


def _sample(terms: Terms, count: int, member: Any, model: Any, seed: int) -> Figures:
    sample = lightened(terms.sample(fit_model(model, member), count, seed))
    return Figures(sample.total, sample.se, sample)


def _is_default_mack(model: Any) -> bool:
    if isinstance(model, type):
        return registry.name_of(model) == "mack"
    return isinstance(model, str | dict) and model in ("mack", {"model": "mack"})


def _stacked_mack(members: list[Any]) -> dict[int, Attempt]:
    """Return, by position, the attempts of the members that need no fit of their own."""
    from triangle_glm.models.link_ratio.batch import totals

    places = [k for k, member in enumerate(members) if _ordinary(member)]
    found = {}
    for k, total in totals([members[k] for k in places]).items():
        warnings = (*basis_caveats(members[places[k]]), *total.warnings)
        notes = tuple(getattr(total.warnings, "notes", ()))
        found[places[k]] = Attempt(Figures(total.reserve, total.se), warnings, None, notes)
    return found


def _ordinary(member: Any) -> bool:
    """Tell whether a reserve would add no caveat of its own, of incurred or unexpired amounts."""
    if not isinstance(member, Triangle) or member.arrays.measure not in (None, "paid"):
        return False
    return bool(member.grid.elapsed[-1] == 1) and member.arrays.reported is None
