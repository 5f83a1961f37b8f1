"""The work done on each member of a portfolio."""

from __future__ import annotations

from functools import partial
from typing import Any

from triangle_glm._typing import FloatArray
from triangle_glm.models import registry
from triangle_glm.models.basis import basis_caveats
from triangle_glm.models.batch import Attempt, Terms, attempt_all, fit_model
from triangle_glm.models.spec import builder
from triangle_glm.triangles import Triangle


def moments(model: Any, members: list[Any], terms: Terms, executor: Any) -> list[Attempt]:
    """Return each member's reserve and error, many at a time for Mack's defaults."""
    stacks = executor is None and terms.plain and _is_default_mack(model)
    found = _stacked_mack(members) if stacks else {}
    work = partial(_moments, builder(model), terms)
    rest = [k for k in range(len(members)) if k not in found]
    alone = attempt_all(work, [(members[k],) for k in rest], executor)
    found.update(zip(rest, alone, strict=True))
    return [found[k] for k in range(len(members))]


def draws(model: Any, terms: Terms, count: int, member: Any, seed: int) -> FloatArray:
    return terms.sample(fit_model(model, member), count, seed).draws  # type: ignore[no-any-return]


def _moments(model: Any, terms: Terms, member: Any) -> tuple[float, float]:
    reserve = terms.reserve(fit_model(model, member))
    return reserve.total, reserve.se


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
        found[places[k]] = Attempt((total.reserve, total.se), warnings, None, notes)
    return found


def _ordinary(member: Any) -> bool:
    """Tell whether a reserve would add no caveat of its own, of incurred or unexpired amounts."""
    if not isinstance(member, Triangle) or member.arrays.measure not in (None, "paid"):
        return False
    return bool(member.grid.elapsed[-1] == 1) and member.arrays.reported is None
