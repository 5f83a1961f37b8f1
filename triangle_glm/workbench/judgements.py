"""The judgements in a method's keys, and the reason for each.

A method has one ``why``. The reason for a single judgement is a line of it that starts with the
judgement's subject, as in ``Factor 12-24: One large claim.``, so the packs show it too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from triangle_glm.errors import DataError
from triangle_glm.models.spec import label_json
from triangle_glm.patterns.options import by_step
from triangle_glm.review.booking import MethodResult
from triangle_glm.review.syntax import toml
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.valuations import as_list
from triangle_glm.workbench.entries import Edit

AVERAGE_KEYS = ("average", "last", "drop_high", "drop_low")
TAIL_KEYS = ("tail", "tail_from", "tail_decay", "tail_attach", "tail_se", "tail_sigma")
_GROUPS = {
    "Averages": (*AVERAGE_KEYS, "alpha", "drop_above", "drop_below"),
    "Tail": TAIL_KEYS,
    "Prior": ("prior",),
}


class Exclusions(NamedTuple):
    """What a spec excludes, by position. Each holds the item of the file that says so."""

    links: dict[tuple[int, int], Any]
    cells: dict[tuple[int, int], Any]
    origins: dict[int, Any]
    diagonals: dict[int, Any]

    @classmethod
    def of(cls, spec: Mapping[str, Any], grid: Grid) -> Exclusions:
        """A cell stands at the step that leads into it."""

        def listed(key: str) -> list[Any]:
            return list(as_list(spec[key])) if spec.get(key) else []

        row = grid.find_origin
        return cls(
            {(row(x[0]), grid.find_step(x[1])): x for x in listed("exclude")},
            {(row(x[0]), grid.find_age(x[1]) - 1): x for x in listed("exclude_cells")},
            {row(x): x for x in listed("exclude_origins")},
            {t: x for x in listed("exclude_calendars") for t in grid.find_diagonals(x)},
        )


def typed_factors(spec: Mapping[str, Any], grid: Grid) -> list[Any] | None:
    """Return each step's typed factor or None; or None if ``factors`` is more than such a list."""
    given = spec.get("factors")
    if isinstance(given, str):
        return None
    try:
        return by_step("factors", given, grid)
    except DataError:
        return None


def by_age(values: list[Any], grid: Grid) -> dict[str, Any] | None:
    """Write values by step as the file does."""
    named = zip(grid.ages, values, strict=False)
    return {str(label_json(age)): x for age, x in named if x is not None} or None


def link_name(grid: Grid, row: int, step: int) -> str:
    return f"{grid.step_labels()[step]} of {show(grid.origins[row])}"


def judgements(spec: Mapping[str, Any], grid: Grid) -> dict[str, str]:
    """Return the subject of each judgement that the page can make, and what was decided."""
    return dict(_judgements(spec, grid))


def _judgements(spec: Mapping[str, Any], grid: Grid) -> Iterator[tuple[str, str]]:
    excluded = Exclusions.of(spec, grid)
    for row, step in excluded.links | excluded.cells:
        if step >= 0:
            yield f"Link ratio {link_name(grid, row, step)}", "excluded"
    for row in excluded.origins:
        yield f"Origin {show(grid.origins[row])}", "excluded"
    for diagonal in excluded.diagonals:
        yield f"Diagonal {show(grid.calendar_label(diagonal))}", "excluded"
    for label, factor in zip(grid.step_labels(), typed_factors(spec, grid) or (), strict=False):
        if factor is not None:
            yield f"Factor {label}", f"typed as {factor}"
    for subject, keys in _GROUPS.items():
        if said := [f"{key} = {toml(spec[key])}" for key in keys if key in spec]:
            yield subject, ", ".join(said)


def reasons(method: MethodResult) -> dict[str, str]:
    """Return the reason for each of a method's judgements, and under "" the rest of its ``why``."""
    found = dict.fromkeys(["", *judgements(method.plan.spec, method.data.grid)], "")
    for line in method.why.splitlines():
        subject = next((x for x in found if x and line.startswith(f"{x}: ")), "")
        text = line.removeprefix(f"{subject}: ") if subject else line
        found[subject] = f"{found[subject]}\n{text}" if found[subject] else text
    return found


def as_why(given: Mapping[str, str]) -> str | None:
    """Join reasons as `reasons` parts them."""
    lines = (
        f"{subject}: {line}" if subject else line
        for subject, text in given.items()
        for line in text.splitlines()
    )
    return "\n".join(lines) or None


def method_edit(
    method: MethodResult, label: str, because: Mapping[str, str] | None = None, **keys: Any
) -> Edit:
    """Set or remove a method's keys, ``because`` of some new reasons by subject.

    A judgement that is withdrawn takes its reason with it.
    """
    spec = {key: x for key, x in (method.plan.spec | keys).items() if x is not None}
    standing, given = (
        {"", *judgements(spec, method.data.grid)},
        reasons(method) | dict(because or {}),
    )
    if because or any(text and subject not in standing for subject, text in given.items()):
        keys["why"] = as_why({x: text for x, text in given.items() if x in standing})
    changed = {key: x for key, x in keys.items() if key == "why" or x != method.plan.spec.get(key)}
    return Edit(f"{label} in {method.name}", {(*method.plan.key, k): x for k, x in changed.items()})
