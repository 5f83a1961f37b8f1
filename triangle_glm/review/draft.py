"""A first review file for a user's data: commented, and known to run."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import DataError, TriangleError, relay, warn
from triangle_glm.review import keys
from triangle_glm.review.classes import Found, classes_in
from triangle_glm.review.data import Files
from triangle_glm.review.overlaps import warn_of_overlaps
from triangle_glm.review.plan import DataPlan
from triangle_glm.review.sketch import LADDER, START, sketch_segment
from triangle_glm.review.writing import comment, toml
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.arrays import check_whole_exposure
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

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
        name = _unused_name(
            re.sub(r"\W+", "_", found.title.lower()).strip("_")[:60] or "main", names
        )
        names.add(name)
        plan = DataPlan.of(path, found.keywords)
        try:
            data = files.read(plan)
            if place := _unusable_exposure(data.segment):
                # Every method that uses the exposure would refuse it.
                warn(
                    f"{found.title}: the draft does not use the exposure, which is {place}. To have "
                    "Bornhuetter-Ferguson in it, correct the exposure and draft again."
                )
                plan = plan.without_exposure()
                data = files.read(plan)
            table = _data_table(name, found, plan, data.segment)
            parts.append(sketch_segment(name, found.title, table, data.segment))
            drafted[name] = data
        except TriangleError as error:
            failures.append((found.title, error))
            parts.append(_failing(name, found, plan, error))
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
    return "\n".join([head, START + _SETTINGS, *parts])


def _unusable_exposure(data: Segment) -> str | None:
    """Say where the exposure is negative, or zero beside claims, if it is anywhere."""
    if (exposure := data.paid.arrays.exposure) is None:
        return None
    amounts = np.hstack([x.arrays.cumulative for x in data.measures.values()])
    claims = np.nan_to_num(amounts).any(axis=1)
    wrong = np.asarray((exposure < 0).any(axis=1) | (claims & ~exposure.any(axis=1)))
    return f"zero or negative in {data.grid.name_origins(wrong)}" if wrong.any() else None


def _unused_name(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def _data_table(name: str, found: Found, plan: DataPlan, data: Segment) -> str:
    at, grid = keys.dotted(("segments", name)), data.grid
    text = f"{_RULE}{comment(f'{found.title}: {grid.describe()}')}\n"
    if grid.underwriting:
        text += _UNDERWRITING.format(at=at, shares=toml(_evenly_written(grid)))
        warn(
            f"{found.title} is by underwriting year, so the review runs once you have said how much "
            "of each year is earned. See earned, in the draft."
        )
    text += _data_keys(at, found, plan)
    if data.exposure is None:
        text += '# exposure = "Premium"  # a column, or a list by origin, for loss ratios\n'
    return text


def _data_keys(at: str, found: Found, plan: DataPlan) -> str:
    keywords = {"file": plan.file, **plan.keywords}
    remarks = dict.fromkeys(found.guessed, "  # CHECK: the file does not settle this")
    lines = (f"{key} = {toml(x)}{remarks.get(key, '')}\n" for key, x in keywords.items())
    return f"[{at}.data]\n{''.join(lines)}"


def _failing(name: str, found: Found, plan: DataPlan, error: TriangleError) -> str:
    """Write a segment that does not run, so that no total is given without it."""
    at, reason = keys.dotted(("segments", name)), keys.in_keys(str(error))
    head = f"{_RULE}{comment(f'CHECK: {found.title} does not run. {reason}')}\n"
    method = f"\n[{at}.methods.paid_cl]\n{LADDER.format(on='paid')}"
    return head + _data_keys(at, found, plan) + method


def _evenly_written(grid: Grid) -> dict[str, float]:
    """Return the earned share of each origin that is still on risk, for annual policies."""
    written = np.arange(grid.origin_months) + 0.5
    shares = np.clip((grid.latest_months[:, None] - written) / 12, 0, 1).mean(axis=1).round(4)
    return {show(x): share for x, share in zip(grid.origins, shares, strict=True) if share < 1}
