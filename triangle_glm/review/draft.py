"""A first review file for a user's data: commented, and known to run.

With case reserves, half the weight goes to the Kalman model of paid and incurred, and half to the
chain ladders, or to Bornhuetter-Ferguson in the young origins. The blend forecasts better than
either half, and still moves when a link ratio is struck out. From paid amounts alone the Kalman
model has the better interval but not the better forecast, so it only lends its tail and its errors.
"""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import DataError, TriangleError, collect_warnings, relay, warn
from triangle_glm.models.calibrated import JOINT, calibrated_models, has_case_reserves
from triangle_glm.models.joint.caveats import unreal_case_reserves
from triangle_glm.models.spec.values import label_json
from triangle_glm.review import keys
from triangle_glm.review.booking import book
from triangle_glm.review.classes import Found, classes_in
from triangle_glm.review.data import Files
from triangle_glm.review.methods import MethodResult, cape_cod_ratio, developed_shares
from triangle_glm.review.overlaps import warn_of_overlaps
from triangle_glm.review.plan import FORMAT_VERSION, DataPlan, plan_of
from triangle_glm.review.writing import comment, toml
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.arrays import check_whole_exposure
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

# An origin whose paid amounts are less developed than this is given to Bornhuetter-Ferguson.
_MATURE = 0.7
# A method that is this many of the calibrated model's errors away from it has no weight.
_ASTRAY = 5.0
# The part of a method's reserve up to which negative ultimates do not cost it its weight.
_NEGLIGIBLE = 0.01
# The tails of last resort.
_CURVES = ("exponential", "bondy")
_START = f"format_version = {FORMAT_VERSION}\n"
_RULE = f"# {'-' * 78}\n"
_SETTINGS = """\
title = "Reserve review"
correlation = 0.25  # between the segments' errors, as found between one insurer's lines
# discount = 0.03   # a year; or a list of spot rates
# draws = 10000     # simulate each segment's uncertainty
# earned = false    # also reserve the accidents still to come in an unfinished period
"""
_UNDERWRITING = """\
[{at}]
# CHECK: give each underwriting year's earned share, or false to reserve whole years. For annual
# policies that are written evenly:
# earned = {shares}

"""
_KALMAN = """\
model = "{model}"  # its intervals hold on real outcomes
dev_periods = "auto"  # runs on past the last age, until next to nothing is open
"""
_LADDER = """\
model = "mack"
on = "{on}"
"""
_BLEND = """\
model = "bornhuetter_ferguson"
on = "{on}"
pattern = "{on}_cl"
prior = {prior}  # the data's own Cape Cod ratio: put the plan's in its place
"""
_JUDGEMENTS = """\
# last = 5  # average the latest five link ratios
# exclude = {exclude}  # link ratios to leave out, by origin and starting age
# factors = {factors}  # your own, by starting age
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
    path, folder = relative_path(file, output), Path(os.path.expanduser(output)).absolute().parent
    files = Files(folder, allowed=file)
    parts, failures, drafted = [], [], {}
    names: set[str] = set()
    for found in classes_in(file, hints):
        name = _unused(re.sub(r"\W+", "_", found.title.lower()).strip("_")[:60] or "main", names)
        names.add(name)
        plan = DataPlan(path, found.keywords)
        keywords = {"file": path, **found.keywords}
        try:
            data = files.read(plan)
            if place := _without_exposure(data.segment):
                # Every method that uses the exposure would refuse it.
                warn(f"{found.title}: the draft does not use the exposure, which is {place}.")
                plan = plan.without_exposure()
                data, keywords = files.read(plan), {"file": path, **plan.keywords}
            parts.append(_segment(name, found, keywords, data.segment))
            drafted[name] = data
        except TriangleError as error:
            failures.append((found.title, error))
            parts.append(_failing(name, found, keywords, error))
    if len(failures) == len(parts):
        raise DataError(str(failures[0][1]))
    for data in drafted.values():
        # Otherwise every method that uses the exposure would be missing from the draft.
        check_whole_exposure(data.segment.paid.arrays)
    for title, reason in failures:
        warn(
            f"The review has no total until {title} is mended or taken out of it: {reason}",
            stake=math.inf,
        )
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


def _without_exposure(data: Segment) -> str | None:
    """Say where the exposure is negative, or zero beside claims, if it is anywhere."""
    if (exposure := data.paid.arrays.exposure) is None:
        return None
    amounts = np.hstack([x.arrays.cumulative for x in data.measures.values()])
    claims = np.nan_to_num(amounts).any(axis=1)
    wrong = np.asarray((exposure < 0).any(axis=1) | (claims & ~exposure.any(axis=1)))
    return f"zero or negative in {data.grid.name_origins(wrong)}" if wrong.any() else None


def _unused(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def _segment(name: str, found: Found, keywords: dict[str, Any], data: Segment) -> str:
    """Write a segment with those of the usual methods that its data allow."""
    if data.grid.shape[1] == 1:
        raise DataError("There is one age, which shows no development. Add earlier valuations.")
    sketch = _Sketch(name, data, _data_table(name, found, keywords, data))
    # A second model is tried only if the first refuses.
    tried = (sketch.add("kalman", _KALMAN.format(model=x)) for x in calibrated_models(data))
    kalman, with_case = next(filter(None, tried), None), has_case_reserves(data)
    ladders = [_paid_ladder(sketch, with_case, kalman)]
    if with_case:
        ladders.append(sketch.add("incurred_cl", _LADDER.format(on="incurred")))
    elif data.incurred is not None:
        warn(f"{found.title}: the draft does not use incurred. {unreal_case_reserves(data)}")
    fitted = list(filter(None, ladders))
    if not (fitted or kalman):
        raise DataError(sketch.refusals["paid_cl"])
    blends = list(filter(None, (_blend(sketch, ladder) for ladder in fitted)))

    mature = data.grid.shape[0] - (young := _immature(fitted[0]) if blends else 0)
    text = (
        sketch.text()
        + "\n# Later entries overrule earlier ones. One that names no origins is for all."
    )
    text += sketch.entry(_weights(fitted, kalman, slice(mature)))
    if young:
        why = f"Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."
        text += sketch.entry(_weights(blends, kalman, slice(mature, None)), f"latest = {young}\n")
        text += f"why = {toml(why)}\n"
    if kalman is None:
        return (
            text
            + "\n"
            + comment("There is no uncertainty: the chain ladder's would be too narrow.")
        )
    return text + f'\n[{sketch.at}.uncertainty]\nmethod = "kalman"  # or a model\n'


def _data_table(name: str, found: Found, keywords: dict[str, Any], data: Segment) -> str:
    at, grid = keys.dotted(("segments", name)), data.grid
    text = f"{_RULE}{comment(f'{found.title}: {grid.describe()}')}\n"
    if grid.underwriting:
        text += _UNDERWRITING.format(at=at, shares=toml(_evenly_written(grid)))
        warn(
            f"{found.title} is by underwriting year, so the review runs once you have said how much "
            "of each year is earned. See earned, in the draft."
        )
    text += _data_keys(at, found, keywords)
    if data.exposure is None:
        text += '# exposure = "Premium"  # a column, or a list by origin, for loss ratios\n'
    return text


def _data_keys(at: str, found: Found, keywords: dict[str, Any]) -> str:
    remarks = dict.fromkeys(found.guessed, "  # CHECK: the file does not settle this")
    lines = (f"{key} = {toml(x)}{remarks.get(key, '')}\n" for key, x in keywords.items())
    return f"[{at}.data]\n{''.join(lines)}"


def _failing(name: str, found: Found, keywords: dict[str, Any], error: TriangleError) -> str:
    """Write a segment that does not run, so that no total is given without it."""
    at, reason = keys.dotted(("segments", name)), keys.in_keys(str(error))
    head = f"{_RULE}{comment(f'CHECK: {found.title} does not run. {reason}')}\n"
    method = f"\n[{at}.methods.paid_cl]\n{_LADDER.format(on='paid')}"
    return head + _data_keys(at, found, keywords) + method


def _evenly_written(grid: Grid) -> dict[str, float]:
    """Return the earned share of each origin that is still on risk, for annual policies."""
    written = np.arange(grid.origin_months) + 0.5
    shares = np.clip((grid.latest_months[:, None] - written) / 12, 0, 1).mean(axis=1).round(4)
    return {show(x): share for x, share in zip(grid.origins, shares, strict=True) if share < 1}


class _Sketch:
    """The methods of one segment, to which one is added only once it has been seen to run."""

    def __init__(self, name: str, data: Segment, head: str) -> None:
        self.name, self.data, self.at = name, data, keys.dotted(("segments", name))
        self.head = head
        self.tables: dict[str, str] = {}
        self.fits: dict[str, MethodResult] = {}
        self.refusals: dict[str, str] = {}

    def add(self, name: str, body: str) -> MethodResult | None:
        """Add a method and return it, or else keep the reason why it cannot be fitted."""
        table = f"\n[{self.at}.methods.{name}]\n{body}"
        start = _START + "earned = false\n" * self.data.grid.underwriting
        text = start + self.head + "".join(self.tables.values()) + table + self.entry({name: 1})
        try:
            with collect_warnings(quiet=True):
                plan = plan_of(keys.parse(text)).segments[self.name]
                self.fits = book(plan, self.data, self.fits.values()).methods
        except keys.Mistake as error:
            self.refusals[name] = error.cause
            return None
        self.tables[name] = table
        return self.fits[name]

    def text(self) -> str:
        """Write the data and the methods, with the Kalman model after the classical ones."""
        tables = [self.tables[name] for name in sorted(self.tables, key="kalman".__eq__)]
        refused = (name for name in self.refusals if name not in self.tables)
        reasons = ["\n" + comment(f"{x} cannot be fitted: {self.refusals[x]}") for x in refused]
        return "".join([self.head, *tables, *reasons])

    def entry(self, weights: dict[str, float], scope: str = "") -> str:
        return f"\n[[{self.at}.select]]\n{scope}weights = {toml(weights)}\n"


def _paid_ladder(
    sketch: _Sketch, with_case: bool, kalman: MethodResult | None
) -> MethodResult | None:
    """Add the paid chain ladder with the best tail that the data allow."""
    data, tails = sketch.data, []
    if with_case and (ratio := _incurred_over_paid(data)):
        tails.append(f"tail = {ratio}  # incurred over paid at the last age")
    if kalman is not None:
        tails.append('tail = "kalman"  # that method\'s development after the last age')
    tails += [f'tail = "{curve}"  # a curve through the factors' for curve in _CURVES]
    origin, age = label_json(data.grid.origins[0]), label_json(data.grid.ages[0])
    examples = _JUDGEMENTS.format(exclude=toml([[origin, age]]), factors=toml({str(age): 1.9}))
    tried = (sketch.add("paid_cl", f"{_LADDER.format(on='paid')}{x}\n{examples}") for x in tails)
    return next(filter(None, tried), None)


def _incurred_over_paid(data: Segment) -> float | None:
    """Return the tail that pays off the case reserves at the last age, if both are known there."""
    assert data.incurred is not None
    last = np.array([x.arrays.cumulative[:, -1] for x in (data.paid, data.incurred)])
    paid, incurred = last[:, ~np.isnan(last).any(axis=0)].sum(axis=1)
    return max(round(float(incurred / paid), 5), 1.0) if paid > 0 else None


def _blend(sketch: _Sketch, ladder: MethodResult) -> MethodResult | None:
    """Add Bornhuetter-Ferguson on a chain ladder's pattern, if there is an exposure."""
    ratio = cape_cod_ratio(ladder)
    if ratio is None or not ratio > 0:
        return None
    body = _BLEND.format(on=ladder.measure, prior=float(f"{ratio:.3g}"))
    return sketch.add(f"{ladder.measure}_bf", body)


def _weights(
    classical: list[MethodResult], kalman: MethodResult | None, rows: slice
) -> dict[str, float]:
    """Share out the weight of some origins, with none for a method that has gone astray there."""
    sound = [method for method in classical if not _astray(method, kalman, rows)]
    if kalman is not None and not sound:
        return {"kalman": 1}
    sound = sound or classical
    joint = kalman is not None and kalman.plan.spec["model"] == JOINT
    weights = {method.name: (0.5 if joint else 1) / len(sound) for method in sound}
    return weights | ({"kalman": 0.5} if joint else {})


def _astray(method: MethodResult, kalman: MethodResult | None, rows: slice) -> bool:
    """Tell whether a method has a negative ultimate, or is far outside the calibrated range."""
    ultimate, paid = method.ultimate[rows], method.data.paid.arrays.latest[rows]
    # Recoveries may leave an origin below zero, but are not multiplied up.
    below = np.minimum(ultimate - np.minimum(paid, 0), 0)
    if -below.sum() > _NEGLIGIBLE * np.abs(ultimate - paid).sum():
        return True
    if kalman is None:
        return False
    with collect_warnings(quiet=True):
        error = kalman.reserve.se
    return bool(abs((ultimate - kalman.ultimate[rows]).sum()) > _ASTRAY * error > 0)


def _immature(method: MethodResult) -> int:
    """Count the latest origins that are not yet mature."""
    developed = developed_shares(method)
    return 0 if developed is None else int(np.cumprod(developed[::-1] < _MATURE).sum())
