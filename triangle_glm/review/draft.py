"""A first review file for a user's data: commented, and known to run."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import (
    DataError,
    TriangleError,
    as_keywords,
    listing,
    note,
    relay,
    silenced,
    warn,
    warnings_in,
)
from triangle_glm.models.kalman import (
    JOINT,
    calibrated_models,
    has_case_reserves,
    unreal_case_reserves,
)
from triangle_glm.models.spec import label_json
from triangle_glm.readers import read_segment, read_triangle
from triangle_glm.readers.hints import PLACES
from triangle_glm.readers.scan import KINDS, FilePart, place_name
from triangle_glm.readers.scan import named as by_names
from triangle_glm.readers.segments import list_contents
from triangle_glm.review.booking import MethodResult, book
from triangle_glm.review.data import Files
from triangle_glm.review.run import warn_of_overlaps
from triangle_glm.review.schema import FORMAT_VERSION, DataPlan, plan_of
from triangle_glm.review.syntax import ReviewError, comment, dotted, in_keys, parse, toml
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.arrays import check_whole_exposure
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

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
            parts.append(draft_segment(name, found.title, table, data.segment))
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
            f"The review has no total until {title} is corrected or taken out of it: {reason}",
            stake=math.inf,
        )
    relay(dict.fromkeys(x for data in drafted.values() for x in warnings_in(data.caveats)))
    warn_of_overlaps({name: data.segment for name, data in drafted.items()})
    head = comment(
        "A first draft. Its methods and weights are a place to start, and nobody's judgement yet. "
        "Change them, and say why. To see the figures:"
    )
    head += comment(
        f"triangle-glm review run {Path(output).name} --report {Path(output).stem}.html"
    )
    return "\n".join([head, _START + _SETTINGS, *parts])


def _unusable_exposure(data: Segment) -> str | None:
    """Describe where the exposure is negative, or zero beside claims, if it is anywhere."""
    if (exposure := data.paid.arrays.exposure) is None:
        return None
    amounts = np.hstack([x.arrays.cumulative for x in data.measures.values()])
    claims = np.nan_to_num(amounts).any(axis=1)
    wrong = np.asarray((exposure < 0).any(axis=1) | (claims & ~exposure.any(axis=1)))
    return f"zero or negative in {data.grid.name_origins(wrong)}" if wrong.any() else None


def _unused_name(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def _data_table(name: str, found: FoundSegment, plan: DataPlan, data: Segment) -> str:
    at, grid = dotted(("segments", name)), data.grid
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


def _data_keys(at: str, found: FoundSegment, plan: DataPlan) -> str:
    keywords = {"file": plan.file, **plan.keywords}
    remarks = dict.fromkeys(found.guessed, "  # CHECK: the file does not settle this")
    lines = (f"{key} = {toml(x)}{remarks.get(key, '')}\n" for key, x in keywords.items())
    return f"[{at}.data]\n{''.join(lines)}"


def _failing(name: str, found: FoundSegment, plan: DataPlan, error: TriangleError) -> str:
    """Write a segment that does not run, so that no total is given without it."""
    at, reason = dotted(("segments", name)), in_keys(str(error))
    head = f"{_RULE}{comment(f'CHECK: {found.title} does not run. {reason}')}\n"
    method = f"\n[{at}.methods.paid_cl]\n{_CHAIN_LADDER.format(on='paid')}"
    return head + _data_keys(at, found, plan) + method


def _evenly_written(grid: Grid) -> dict[str, float]:
    """Return the earned share of each origin that is still on risk, for annual policies."""
    written = np.arange(grid.origin_months) + 0.5
    shares = np.clip((grid.latest_months[:, None] - written) / 12, 0, 1).mean(axis=1).round(4)
    return {show(x): share for x, share in zip(grid.origins, shares, strict=True) if share < 1}


# The classes of business in a user's file, with the keywords that read each.


class FoundSegment(NamedTuple):
    """A class of business: its name, its keywords, and those of them that are guesses."""

    title: str
    keywords: dict[str, Any]
    guessed: tuple[str, ...] = ()


def classes_in(file: str | os.PathLike[str], hints: dict[str, Any]) -> list[FoundSegment]:
    """Recognise a file's segments. ``hints`` are keywords of `read_segment`, and prevail."""
    named = {kind: hints[kind] for kind in (*KINDS, "exposure") if kind in hints}
    measures = {kind: name for kind, name in named.items() if kind in KINDS}
    contents = list_contents(file, **{k: x for k, x in hints.items() if k not in named})
    readable = [part for part in contents.parts if part.triangle is not None]
    if not readable:
        raise DataError(contents.parts[0].problem or f"{contents.name} holds no triangle.")
    classes = _of_named(readable, measures, hints) if "paid" in named else contents.segments
    with_amounts = set(classes)
    if not classes:
        held = listing(dict.fromkeys(str(part.measure) for part in readable))
        raise DataError(
            f"{contents.name} seems to hold only {held} amounts, and a review starts from paid "
            "ones. Name their column, sheet or title with paid=. For the IBNR of an incurred "
            "triangle alone, use: triangle-glm reserve"
        )
    if len(classes) > 2 and (totals := [name for name in classes if name in words.TOTAL]):
        note(f"{listing(totals)} is left out of the draft, as the total of the other segments.")
        classes = {name: own for name, own in classes.items() if name not in totals}
    unread: dict[str, FoundSegment] = {}
    for part in by_names(contents.parts, measures) if "paid" in named else contents.parts:
        alone = "paid" not in named and part.segment not in with_amounts
        if part.problem or alone:
            cause = part.problem or "No paid amounts go with it, or another is named like it."
            keyed = "where" in part.keywords and not part.measure
            claims = keyed or part.measure in ("paid", "incurred", "case")
            if claims and part.problem and part.segment not in with_amounts:
                # It is drafted all the same, and so fails the total until it is corrected.
                unread.setdefault(
                    part.segment, FoundSegment(part.segment or _name(part), part.keywords)
                )
            elif claims and part.segment not in unread:
                raise DataError(
                    f"{_name(part)} cannot be drafted, so the total may not be whole. {cause} Name "
                    "the amounts to use with paid= and incurred=, or choose with sheet= or where=."
                )
            elif not claims:
                warn(f"{_name(part)} is left out of the draft. {cause}")
    keys = (key for part in readable for key in part.keywords.get("where", ()))
    known = any(key in words.CLASS for key in keys) or any(part.measure for part in readable)
    if len(classes) > 1 and "paid" not in named and not known:
        warn(
            f"Nothing says what {listing(classes)} hold, so the draft adds them up as the paid "
            "amounts of separate segments. If they are measures of one, name them with paid= and "
            "incurred=."
        )
    found = []
    for name, keywords in classes.items():
        own = [part for part in readable if part.segment == name] or readable
        if len(own) == 1 and "paid" not in named:
            # One triangle needs no name, and a range would not grow with the data.
            keywords = own[0].keywords | {k: x for k, x in keywords.items() if k == "exposure"}
        keywords = {key: x for key, x in (keywords | named).items() if x is not None}
        if "case" in named:
            keywords.pop("incurred", None)
        elif "incurred" in named:
            keywords.pop("case", None)
        guessed = tuple(
            dict.fromkeys(key for part in own for x in part.questions for key in x.answers[0])
        )
        found.append(FoundSegment(name or Path(file).stem, keywords, guessed))
    guesses = {key: x.keywords[key] for x in found for key in x.guessed if key in x.keywords}
    if guesses.pop("cumulative", None) is not None:
        raise DataError(
            f"{contents.name} does not say whether its amounts are cumulative, and that is never "
            "guessed. Give cumulative=True or cumulative=False."
        )
    # The length of the periods is a choice. Any other guess would move the total.
    for each in found:
        if unsettled := [key for key in each.guessed if key in guesses and key != "grain"]:
            _refuse_guesses(file, each, unsettled)
    if guesses:
        note(f"The draft has {as_keywords(guesses)}. Change it for periods of another length.")
    return [*found, *unread.values()]


def _refuse_guesses(file: str | os.PathLike[str], found: FoundSegment, keys: list[str]) -> None:
    """Raise the reader's own error, which says what each of the guessed keywords settles."""
    sure = {key: x for key, x in found.keywords.items() if key not in keys}
    (read_segment if "paid" in sure else read_triangle)(file, **sure)


def _name(part: FilePart) -> str:
    return ", ".join(part.titles[:2]) or place_name(part) or "A table"


def _offered(part: FilePart) -> dict[str, str]:
    source = part.triangle.source if part.triangle else None
    return {"exposure": source.exposures[0]} if source and source.exposures else {}


def _of_named(
    parts: list[FilePart], measures: dict[str, Any], hints: dict[str, Any]
) -> dict[str, Any]:
    """Return a class for each triangle that bears the name given for the paid amounts."""
    paid = [part for part in by_names(parts, measures) if part.measure == "paid"]
    if not paid:
        shared = {k: x for k, x in parts[0].keywords.items() if k not in PLACES}
        return {"": shared | hints}
    classes = {}
    for part in paid:
        places = ("where", "sheet") if len(paid) > 1 else ()
        keywords = {k: x for k, x in part.keywords.items() if k not in PLACES or k in places}
        classes[part.segment] = keywords | _offered(part) | hints
    return classes


# The methods and weights of a drafted segment.
#
# With case reserves, half the weight goes to the Kalman model of paid and incurred, and half to the
# chain ladders, or to Bornhuetter-Ferguson in the young origins. The blend forecasts better than
# either half, and still moves when a link ratio is struck out. From paid amounts alone the Kalman
# model has the better interval but not the better forecast, so it gives only the tail and errors.


# An origin whose paid amounts are less developed than this is given to Bornhuetter-Ferguson.
_MATURE = 0.7
# A method that is this many of the calibrated model's errors away from it has no weight.
_MOST_STANDARD_ERRORS = 5.0
# The part of a method's reserve up to which negative ultimates do not cost it its weight.
_NEGLIGIBLE = 0.01
# The tail curves that are tried if neither the case reserves nor the Kalman model give a tail.
_CURVES = ("exponential", "bondy")
_KALMAN = """\
model = "{model}"  # its intervals hold on real outcomes
dev_periods = "auto"  # runs on past the last age, until next to nothing is open
"""
_CHAIN_LADDER = """\
model = "mack"
on = "{on}"
"""
_BORNHUETTER_FERGUSON = """\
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


def draft_segment(name: str, title: str, head: str, data: Segment) -> str:
    """Return ``head``, a segment's table of data, followed by the usual methods that can be fitted."""
    if data.grid.shape[1] == 1:
        raise DataError("There is one age, which shows no development. Add earlier valuations.")
    drafted = _SegmentDraft(name, data, head)
    # A second model is tried only if the first refuses.
    tried = (drafted.add("kalman", _KALMAN.format(model=x)) for x in calibrated_models(data))
    kalman, with_case = next(filter(None, tried), None), has_case_reserves(data)
    ladders = [_add_paid_chain_ladder(drafted, with_case, kalman)]
    if with_case:
        ladders.append(drafted.add("incurred_cl", _CHAIN_LADDER.format(on="incurred")))
    elif data.incurred is not None:
        warn(f"{title}: the draft does not use incurred. {unreal_case_reserves(data)}")
    fitted = list(filter(None, ladders))
    if not (fitted or kalman):
        raise DataError(drafted.refusals["paid_cl"])
    by_exposure = list(
        filter(None, (_add_bornhuetter_ferguson(drafted, ladder) for ladder in fitted))
    )

    mature = data.grid.shape[0] - (young := _immature(fitted[0]) if by_exposure else 0)
    text = drafted.text()
    text += "\n# Later entries overrule earlier ones. One that names no origins is for all."
    text += drafted.entry(_weights(fitted, kalman, slice(mature)))
    if young:
        why = f"Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."
        text += drafted.entry(
            _weights(by_exposure, kalman, slice(mature, None)), f"latest = {young}\n"
        )
        text += f"why = {toml(why)}\n"
    if kalman is None:
        reason = comment("No range is given: the chain ladder's would be too narrow.")
        return f"{text}\n{reason}"
    return text + f'\n[{drafted.at}.uncertainty]\nmethod = "kalman"  # or a model\n'


class _SegmentDraft:
    """The methods of one segment, to which one is added only once it has been seen to run."""

    def __init__(self, name: str, data: Segment, head: str) -> None:
        self.name, self.data, self.at = name, data, dotted(("segments", name))
        self.head = head
        self.tables: dict[str, str] = {}
        self.fits: dict[str, MethodResult] = {}
        self.refusals: dict[str, str] = {}

    def add(self, name: str, body: str) -> MethodResult | None:
        """Add a method and return it, or else keep the reason why it cannot be fitted."""
        table = f"\n[{self.at}.methods.{name}]\n{body}"
        start = _START + "earned = false\n" if self.data.grid.underwriting else _START
        text = start + self.head + "".join(self.tables.values()) + table + self.entry({name: 1})
        try:
            with silenced():
                plan = plan_of(parse(text)).segments[self.name]
                self.fits = book(plan, self.data, self.fits.values()).methods
        except ReviewError as error:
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


def _add_paid_chain_ladder(
    drafted: _SegmentDraft, with_case: bool, kalman: MethodResult | None
) -> MethodResult | None:
    """Add the paid chain ladder with the best tail that the data allow."""
    data, tails = drafted.data, []
    if with_case and (ratio := _incurred_over_paid(data)):
        tails.append(f"tail = {ratio}  # incurred over paid at the last age")
    if kalman is not None:
        tails.append('tail = "kalman"  # that method\'s development after the last age')
    tails += [f'tail = "{curve}"  # a curve through the factors' for curve in _CURVES]
    origin, age = label_json(data.grid.origins[0]), label_json(data.grid.ages[0])
    examples = _JUDGEMENTS.format(exclude=toml([[origin, age]]), factors=toml({str(age): 1.9}))
    tried = (
        drafted.add("paid_cl", f"{_CHAIN_LADDER.format(on='paid')}{x}\n{examples}") for x in tails
    )
    return next(filter(None, tried), None)


def _incurred_over_paid(data: Segment) -> float | None:
    """Return the tail that pays off the case reserves at the last age, if both are known there."""
    assert data.incurred is not None
    last = np.array([x.arrays.cumulative[:, -1] for x in (data.paid, data.incurred)])
    paid, incurred = last[:, ~np.isnan(last).any(axis=0)].sum(axis=1)
    return max(round(float(incurred / paid), 5), 1.0) if paid > 0 else None


def _add_bornhuetter_ferguson(drafted: _SegmentDraft, ladder: MethodResult) -> MethodResult | None:
    """Add Bornhuetter-Ferguson on a chain ladder's pattern, if there is an exposure."""
    ratio = ladder.cape_cod_ratio
    if ratio is None or not ratio > 0:
        return None
    body = _BORNHUETTER_FERGUSON.format(on=ladder.measure, prior=float(f"{ratio:.3g}"))
    return drafted.add(f"{ladder.measure}_bf", body)


def _weights(
    classical: list[MethodResult], kalman: MethodResult | None, rows: slice
) -> dict[str, float]:
    """Share out the weight of some origins, with none for a method that is implausible there."""
    sound = [method for method in classical if not _implausible(method, kalman, rows)]
    if kalman is not None and not sound:
        return {"kalman": 1}
    sound = sound or classical
    joint = kalman is not None and kalman.plan.spec["model"] == JOINT
    weights = {method.name: (0.5 if joint else 1) / len(sound) for method in sound}
    return weights | ({"kalman": 0.5} if joint else {})


def _implausible(method: MethodResult, kalman: MethodResult | None, rows: slice) -> bool:
    """Tell whether a method has a negative ultimate, or is far outside the calibrated range."""
    ultimate, paid = method.ultimate[rows], method.data.paid.arrays.latest[rows]
    # Recoveries may leave an origin below zero, but are not multiplied up.
    below = np.minimum(ultimate - np.minimum(paid, 0), 0)
    if -below.sum() > _NEGLIGIBLE * np.abs(ultimate - paid).sum():
        return True
    if kalman is None:
        return False
    with silenced():
        error = kalman.reserve.se
    return bool(abs((ultimate - kalman.ultimate[rows]).sum()) > _MOST_STANDARD_ERRORS * error > 0)


def _immature(method: MethodResult) -> int:
    """Count the latest origins that are not yet mature."""
    developed = method.developed
    return 0 if developed is None else int(np.cumprod(developed[::-1] < _MATURE).sum())
