"""A first review file for a user's data: commented, and known to run."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import DataError, TriangleError, collect_warnings, warn
from triangle_glm.models.spec.values import label_json
from triangle_glm.review import keys
from triangle_glm.review.booking import Booking, book
from triangle_glm.review.classes import Found, classes_in
from triangle_glm.review.data import Files
from triangle_glm.review.methods import cape_cod_ratio, developed_shares
from triangle_glm.review.plan import FORMAT_VERSION, DataPlan, plan_of
from triangle_glm.review.writing import comment, toml
from triangle_glm.triangles.segment import Segment

# An origin whose paid amounts are less developed than this is given to Bornhuetter-Ferguson.
_MATURE = 0.7
_START = f"format_version = {FORMAT_VERSION}\n"
_SETTINGS = """\
# discount = 0.03     # a year; or a list of spot rates
# correlation = 0.25  # between the segments' errors; without it they are independent
# draws = 10000       # simulate each segment's uncertainty
# earned = false      # also reserve the accidents still to come in an unfinished period
"""
_JUDGEMENTS = """\
# last = 5  # average the latest five link ratios
# exclude = {exclude}  # link ratios to leave out, by origin and starting age
# factors = {factors}  # your own, by starting age
# tail = 1.02  # or a curve, such as "exponential"
# why = "The reason, which the pack shows beside the judgement."
"""


def relative_path(file: str | os.PathLike[str], review: str | os.PathLike[str]) -> str:
    """Spell the path of a data file as it is seen from a review file."""
    folder = resolved(Path(os.path.expanduser(review)).absolute().parent)
    target = Path(os.path.expanduser(file)).absolute()
    try:
        return Path(os.path.relpath(resolved(target.parent) / target.name, folder)).as_posix()
    except ValueError:
        return target.as_posix()


def draft(file: str | os.PathLike[str], output: str | os.PathLike[str], **hints: Any) -> str:
    """Return the text of a review of a file, to be kept at ``output``.

    The hints are keys of a segment's data. None is needed unless the file is ambiguous.
    """
    path, files = (
        relative_path(file, output),
        Files(Path(os.path.expanduser(output)).absolute().parent),
    )
    after = {key: hints.pop(key) for key in ("valued_at", "exposure_earned") if key in hints}
    parts, failures, names = [], [], set()
    for found in classes_in(file, hints):
        name = _unused(re.sub(r"\W+", "_", found.title.lower()).strip("_")[:60] or "main", names)
        names.add(name)
        plan = DataPlan(path, found.keywords, after.get("valued_at"), after.get("exposure_earned"))
        try:
            data = files.read(plan)
            parts.append(
                _segment(name, found, {"file": path, **found.keywords, **after}, data.segment)
            )
        except TriangleError as error:
            failures.append((found.title, error))
            parts.append(comment(f"LEFT OUT: {found.title}. {error}"))
    if len(failures) == len(parts):
        raise DataError(str(failures[0][1]))
    for title, error in failures:
        warn(f"{title} is left out of the draft, and so of its total: {error}")
    head = comment(
        "A first draft. Its methods and weights are a place to start, and nobody's judgement yet. "
        "Change them, and say why. To see the figures:"
    )
    head += comment(
        f"triangle-glm review run {Path(output).name} --report {Path(output).stem}.html"
    )
    title = f"title = {toml(f'Review of {Path(file).name}')}\n"
    return "\n".join([head, _START + title + _SETTINGS, *parts])


def _unused(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def _segment(name: str, found: Found, keywords: dict[str, Any], data: Segment) -> str:
    """Write a segment with those of the usual methods that its data allow."""
    at = f"segments.{keys.dotted((name,))}"
    text = (
        f"# {'-' * 78}\n" + comment(f"{found.title}: {data.grid.describe()}") + f"\n[{at}.data]\n"
    )
    for key, value in keywords.items():
        remark = "  # CHECK: the file does not settle this" * (key in found.guessed)
        text += f"{key} = {toml(value)}{remark}\n"
    if data.exposure is None:
        text += '# exposure = "Premium"  # a column, or a list by origin, for loss ratios\n'

    def trial(more: str) -> Booking:
        with collect_warnings(quiet=True):
            return book(plan_of(keys.parse(_START + text + more)).segments[name], data)

    def selecting(weights: dict[str, float], more: str = "") -> str:
        return f"\n[[{at}.select]]\n{more}weights = {toml(weights)}\n"

    usable, failure, bookings = [], None, {}
    for method, table in _methods(data):
        block = f"\n[{at}.methods.{method}]\n" + "".join(
            f"{k} = {toml(x)}\n" for k, x in table.items()
        )
        try:
            bookings[method] = trial(block + selecting({method: 1}))
        except keys.Mistake as error:
            failure = failure or error
            text += "\n" + comment(f"{method} cannot be fitted: {error.cause}")
            continue
        usable.append(method)
        text += block + (_examples(data) if method == "paid_cl" else "")
        if method.endswith("_cl") and (loss_ratio := _loss_ratio(bookings[method], method)):
            own = method.replace("_cl", "_bf")
            block = (
                f'\n[{at}.methods.{own}]\nmodel = "bornhuetter_ferguson"\non = {toml(table["on"])}\n'
                f'pattern = "{method}"\n'
                f"prior = {loss_ratio}  # the data's own Cape Cod ratio: put the plan's in its place\n"
            )
            try:
                trial(block + selecting({own: 1}))
            except keys.Mistake:
                continue
            usable.append(own)
            text += block
    if not usable:
        raise DataError(failure.cause if failure else "No method suits these data.")
    ladders, blends = ([x for x in usable if x.endswith(end)] for end in ("_cl", "_bf"))
    text += "\n# Later entries overrule earlier ones. One that names no origins is for all."
    text += selecting(_equal(ladders))
    if blends and (young := _immature(bookings[ladders[0]], ladders[0])):
        text += selecting(_equal(blends), f"latest = {young}\n")
        text += (
            f'why = "Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."\n'
        )
    lending = f'\n[{at}.uncertainty]\nmethod = "{ladders[0]}"  # or a model of its own\n'
    try:
        trial(lending)
    except keys.Mistake:
        return text
    return text + lending


def _methods(data: Segment) -> Iterator[tuple[str, dict[str, Any]]]:
    for name in ("paid", "incurred"):
        if name in data.measures:
            yield f"{name}_cl", {"model": "mack", "on": name}


def _examples(data: Segment) -> str:
    grid = data.grid
    origin, age = label_json(grid.origins[0]), label_json(grid.ages[0])
    return _JUDGEMENTS.format(exclude=toml([[origin, age]]), factors=toml({str(age): 1.9}))


def _equal(names: list[str]) -> dict[str, float]:
    return dict.fromkeys(names, 1 / len(names) if len(names) > 1 else 1)


def _loss_ratio(booking: Booking, method: str) -> float | None:
    ratio = cape_cod_ratio(booking.methods[method])
    return float(f"{ratio:.3g}") if ratio is not None and ratio > 0 else None


def _immature(booking: Booking, method: str) -> int:
    developed = developed_shares(booking.methods[method])
    return 0 if developed is None else int(np.cumprod(developed[::-1] < _MATURE).sum())
