"""The judgements in a method's keys, and the reason given for each.

This is the one list that the packs and the workbench show. A method has one ``why``. The reason for a
single judgement is a line of it that starts with the judgement's heading, as in
``Factor 12-24: One large claim.`` Stored files have these headings, so they must not change.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from triangle_glm._options import options_of
from triangle_glm.errors import DataError
from triangle_glm.models import registry
from triangle_glm.models.spec import EXCLUSIONS, SPEC_KEYS
from triangle_glm.patterns.averages import by_step
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.grid import Grid, as_list

# The options of a group share one reason.
_GROUP_HEADINGS = {"averaging": "Averages", "tail": "Tail"}


@dataclass(frozen=True)
class Judgement:
    """One thing that a review file decides for a method.

    Attributes
    ----------
    key : str
        The option or exclusion. One that lists factors or link ratios has a judgement for each.
    heading : str
        Under which its reason is kept, such as ``"Factor 12-24"`` or ``"Tail"``.
    subject : str
        Its name in a list, such as ``"Tail factor"``.
    selected : object
        The value in the file.
    origin, step, diagonal : int or None
        The position of the cells that it concerns. A cell stands at the step that leads into it.
    """

    key: str
    heading: str
    subject: str
    selected: Any
    origin: int | None = None
    step: int | None = None
    diagonal: int | None = None


def judgements_in(spec: Mapping[str, Any], grid: Grid) -> list[Judgement]:
    """Return the judgements of a method's keys, in the order of the file, without fitting it."""
    options = options_of(registry.load(spec["model"]))
    found: list[Judgement] = []
    for key, value in spec.items():
        option = options.get(key)
        if key in EXCLUSIONS:
            found += _exclusions(key, list(as_list(value)), grid)
        elif key in SPEC_KEYS:
            continue
        elif option and option.kind == "factors" and (typed := typed_factors(value, grid)):
            names = [f"Factor {step}" for step in grid.step_labels()]
            found += [Judgement(key, names[k], names[k], x, step=k) for k, x in typed.items()]
        else:
            subject = option.label if option else key
            group = option.group if option else "model"
            heading = _GROUP_HEADINGS.get(group, key.replace("_", " ").capitalize())
            found.append(Judgement(key, heading, subject, value))
    return found


def _exclusions(key: str, items: list[Any], grid: Grid) -> Iterator[Judgement]:
    for item in items:
        if key == "exclude_origins":
            row = grid.find_origin(item)
            name = f"Origin {show(grid.origins[row])}"
            yield Judgement(key, name, f"{name} excluded", item, origin=row)
        elif key == "exclude_calendars":
            for diagonal in grid.find_diagonals(item):
                name = f"Diagonal {show(grid.calendar_label(diagonal))}"
                yield Judgement(key, name, f"{name} excluded", item, diagonal=diagonal)
        else:
            row = grid.find_origin(item[0])
            step = grid.find_step(item[1]) if key == "exclude" else grid.find_age(item[1]) - 1
            name = f"Link ratio {link_name(grid, row, step)}"
            if step < 0:
                name = f"First cell of {show(grid.origins[row])}"
            yield Judgement(key, name, f"{name} excluded", item, row, step)


def typed_factors(value: Any, grid: Grid) -> dict[int, float] | None:
    """Return selected factors by step; None for a pattern, a method, or factors with a tail."""
    if isinstance(value, str):
        return None
    try:
        return {k: x for k, x in enumerate(by_step("factors", value, grid)) if x is not None}
    except DataError:
        return None


def link_name(grid: Grid, row: int, step: int) -> str:
    return f"{grid.step_labels()[step]} of {show(grid.origins[row])}"


def split_reasons(why: str, judgements: list[Judgement]) -> dict[str, str]:
    """Return the reason under each heading, and under ``""`` the rest of a method's ``why``."""
    lines: dict[str, list[str]] = {"": [], **{one.heading: [] for one in judgements}}
    for line in why.splitlines():
        heading = next((x for x in lines if x and line.startswith(f"{x}: ")), "")
        lines[heading].append(line.removeprefix(f"{heading}: ") if heading else line)
    return {heading: "\n".join(own).lstrip("\n") for heading, own in lines.items()}


def join_reasons(reasons: Mapping[str, str]) -> str | None:
    """Undo `split_reasons`."""
    lines = (
        f"{heading}: {line}" if heading else line
        for heading, text in reasons.items()
        for line in text.splitlines()
    )
    return "\n".join(lines) or None
