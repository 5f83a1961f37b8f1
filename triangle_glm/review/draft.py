"""A first review file for a user's data: commented, and known to run."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import DataError, TriangleError, collect_warnings, relay, warn
from triangle_glm.models.spec.values import label_json
from triangle_glm.review import keys
from triangle_glm.review.booking import Booking, book
from triangle_glm.review.classes import Found, classes_in
from triangle_glm.review.data import Files
from triangle_glm.review.methods import MethodResult, cape_cod_ratio, developed_shares
from triangle_glm.review.overlaps import warn_of_overlaps
from triangle_glm.review.plan import FORMAT_VERSION, DataPlan, plan_of
from triangle_glm.review.writing import comment, toml
from triangle_glm.triangles.segment import Segment

# An origin whose paid amounts are less developed than this is given to Bornhuetter-Ferguson.
_MATURE = 0.7
_START = f"format_version = {FORMAT_VERSION}\n"
_SETTINGS = """\
title = "Reserve review"
# discount = 0.03     # a year; or a list of spot rates
# correlation = 0.25  # between the segments' errors; without it they are independent
# draws = 10000       # simulate each segment's uncertainty
# earned = false      # also reserve the accidents still to come in an unfinished period
"""
_BLEND = """
[{at}.methods.{on}_bf]
model = "bornhuetter_ferguson"
on = "{on}"
pattern = "{on}_cl"
prior = {prior}  # the data's own Cape Cod ratio: put the plan's in its place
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
    after: dict[str, Any] = {
        key: hints.pop(key) for key in ("valued_at", "exposure_earned") if key in hints
    }
    parts, failures, drafted = [], [], {}
    names: set[str] = set()
    for found in classes_in(file, hints):
        name = _unused(re.sub(r"\W+", "_", found.title.lower()).strip("_")[:60] or "main", names)
        names.add(name)
        plan = DataPlan(path, found.keywords, after.get("valued_at"), after.get("exposure_earned"))
        try:
            data = files.read(plan)
            parts.append(
                _segment(name, found, {"file": path, **found.keywords, **after}, data.segment)
            )
            drafted[name] = data
        except TriangleError as error:
            failures.append((found.title, error))
            parts.append(comment(f"LEFT OUT: {found.title}. {error}"))
    if len(failures) == len(parts):
        raise DataError(str(failures[0][1]))
    for title, reason in failures:
        warn(f"{title} is left out of the draft, and so of its total: {reason}")
    relay(
        dict.fromkeys(x for data in drafted.values() for x in data.caveats if x.kind == "warning")
    )
    warn_of_overlaps({name: data.segment for name, data in drafted.items()})
    head = comment(
        "A first draft. Its methods and weights are a place to start, and nobody's judgement yet. "
        "Change them, and say why. To see the figures:"
    )
    head += comment(
        f"triangle-glm review run {Path(output).name} --report {Path(output).stem}.html"
    )
    return "\n".join([head, _START + _SETTINGS, *parts])


def _unused(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def _segment(name: str, found: Found, keywords: dict[str, Any], data: Segment) -> str:
    """Write a segment with those of the usual methods that its data allow."""
    sketch = _Sketch(name, data)
    sketch.add_data(found, keywords)
    tried = {on: sketch.add_ladder(on) for on in ("paid", "incurred") if on in data.measures}
    ladders = [method for method in tried.values() if isinstance(method, MethodResult)]
    if not ladders:
        raise DataError(str(tried["paid"]))
    blends = list(filter(None, map(sketch.add_blend, ladders)))
    sketch.text += "\n# Later entries overrule earlier ones. One that names no origins is for all."
    sketch.text += sketch.entry([ladder.name for ladder in ladders])
    if blends and (young := _immature(ladders[0])):
        why = f"Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."
        sketch.text += sketch.entry(blends, f"latest = {young}\n") + f"why = {toml(why)}\n"
    with suppress(keys.Mistake):
        sketch.add(f'\n[{sketch.at}.uncertainty]\nmethod = "{ladders[0].name}"  # or a model\n')
    return sketch.text


class _Sketch:
    """The text of one segment, to which a table is added only once it has been seen to run."""

    def __init__(self, name: str, data: Segment) -> None:
        self.name, self.data, self.at = name, data, keys.dotted(("segments", name))
        self.text = ""

    def entry(self, methods: list[str], scope: str = "") -> str:
        weights = dict.fromkeys(methods, 1 / len(methods) if methods[1:] else 1)
        return f"\n[[{self.at}.select]]\n{scope}weights = {toml(weights)}\n"

    def add(self, table: str, selection: str = "") -> Booking:
        plan = plan_of(keys.parse(_START + self.text + table + selection))
        with collect_warnings(quiet=True):
            booking = book(plan.segments[self.name], self.data)
        self.text += table
        return booking

    def add_data(self, found: Found, keywords: dict[str, Any]) -> None:
        heading = comment(f"{found.title}: {self.data.grid.describe()}")
        self.text += f"# {'-' * 78}\n{heading}\n[{self.at}.data]\n"
        for key, value in keywords.items():
            remark = "  # CHECK: the file does not settle this" * (key in found.guessed)
            self.text += f"{key} = {toml(value)}{remark}\n"
        if self.data.exposure is None:
            self.text += (
                '# exposure = "Premium"  # a column, or a list by origin, for loss ratios\n'
            )

    def add_ladder(self, on: str) -> MethodResult | str:
        """Add a chain ladder and return it, or else the reason why it cannot be fitted."""
        name, table = f"{on}_cl", f'\n[{self.at}.methods.{on}_cl]\nmodel = "mack"\non = "{on}"\n'
        try:
            return self.add(
                table + _examples(self.data) * (on == "paid"), self.entry([name])
            ).methods[name]
        except keys.Mistake as error:
            self.text += "\n" + comment(f"{name} cannot be fitted: {error.cause}")
            return error.cause

    def add_blend(self, ladder: MethodResult) -> str | None:
        """Add Bornhuetter-Ferguson on a chain ladder's pattern, if it can be had, and name it."""
        name, ratio = f"{ladder.measure}_bf", cape_cod_ratio(ladder)
        if ratio is None or not ratio > 0:
            return None
        table = _BLEND.format(at=self.at, on=ladder.measure, prior=float(f"{ratio:.3g}"))
        try:
            self.add(table, self.entry([name]))
        except keys.Mistake:
            return None
        return name


def _examples(data: Segment) -> str:
    grid = data.grid
    origin, age = label_json(grid.origins[0]), label_json(grid.ages[0])
    return _JUDGEMENTS.format(exclude=toml([[origin, age]]), factors=toml({str(age): 1.9}))


def _immature(method: MethodResult) -> int:
    """Count the latest origins that are not yet mature."""
    developed = developed_shares(method)
    return 0 if developed is None else int(np.cumprod(developed[::-1] < _MATURE).sum())
