"""A first review file for a user's data: commented, and known to run."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm._parallel import run_all
from triangle_glm.errors import (
    DataError,
    TriangleError,
    collect_caveats,
    ranked,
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
from triangle_glm.readers.hints import PLACES, or_error
from triangle_glm.review.booking import MethodResult, book, fit_method
from triangle_glm.review.classes import FoundSegment, classes_in, name_for
from triangle_glm.review.data import Files
from triangle_glm.review.reconcile import reconcile
from triangle_glm.review.schema import FORMAT_VERSION, DataPlan, LeftOut, MethodPlan, plan_of
from triangle_glm.review.syntax import (
    ReviewError,
    comment,
    dotted,
    in_keys,
    parse,
    toml,
    warn_of_first,
)
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.arrays import check_whole_exposure
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

# The share of a file's claims up to which a segment that no model suits may be drafted all the same.
_IMMATERIAL = 1e-3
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
# CHECK: give each underwriting year's earned share, or false to reserve whole years. For annual
# policies that are written evenly:
# earned = {shares}

"""
_WITHOUT_PRIORS = """\
[[{at}.select]]  # without the methods whose priors are loss ratios of whole claims
{weights}
"""
_EXCESS = """\
{data}[{other}.methods.kalman]
{model}[{other}.uncertainty]
method = "kalman"
"""


def relative_path(file: str | os.PathLike[str], review: str | os.PathLike[str]) -> str:
    """Spell the path of a data file as it is seen from a review file."""
    folder = resolved(Path(os.path.expanduser(review)).absolute().parent)
    target = Path(os.path.expanduser(file)).absolute()
    try:
        return Path(os.path.relpath(resolved(target.parent) / target.name, folder)).as_posix()
    except ValueError:
        return target.as_posix()


def draft(
    file: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    leave_out: str | Sequence[str] = (),
    distinct: bool = False,
    premium: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **hints: Any,
) -> str:
    """Return the text of a review of a file, to be kept at ``output``.

    The hints are ``by`` and the keys of a segment's data. Like ``leave_out`` and ``distinct``, none
    is needed unless the file is ambiguous, and the error then asks for it. ``premium`` is a file.
    """
    path, folder = relative_path(file, output), Path(os.path.expanduser(output)).absolute().parent
    table = hints.get("exposure", {}) if isinstance(hints.get("exposure"), dict) else {}
    if premium := premium or table.get("file"):
        hints["exposure"] = table | {"file": relative_path(premium, output)}
    files = Files(folder, allowed=filter(None, [file, premium]))
    names = leave_out.split(",") if isinstance(leave_out, str) else leave_out
    classes, left_out = classes_in(files.open(path), hints, names, distinct)
    texts, errors = zip(*draft_each(files, path, classes, (), progress), strict=True)
    if all(errors):
        raise DataError(errors[0])
    left_out = [{"file": path} | entry for entry in left_out]
    if not hints.keys().isdisjoint((*PLACES, "paid")) and not any(errors):
        plans = {x.title: DataPlan.of(path, x.keywords) for x in classes}
        unread = reconcile(files, plans, [LeftOut(**entry) for entry in left_out]).unread
        left_out += [x.entry("It was not chosen when the review was drafted.") for x in unread]
    head = comment(
        "A first draft. Its methods and weights are a place to start, and nobody's judgement yet. "
        "Change them, and say why. To see the figures:"
    )
    head += comment(
        f"triangle-glm review run {Path(output).name} --report {Path(output).stem}.html"
    )
    entries = "".join(f"  {toml(entry)},\n" for entry in left_out)
    settings = _START + _SETTINGS + (f"leave_out = [\n{entries}]\n" if entries else "")
    return "\n".join([head, settings, *texts])


def draft_each(
    files: Files,
    path: str,
    classes: Sequence[FoundSegment],
    names: Sequence[str] = (),
    progress: bool | None = None,
) -> list[tuple[str, str | None]]:
    """Return the text and any error of a segment for each class, beside those that have ``names``.

    Only the first of a new review has the commented hints.
    """
    taken = set(names)
    plans = [DataPlan.of(path, found.keywords) for found in classes]
    with collect_caveats(quiet=True) as caught:
        read = [or_error(_read, files, *pair) for pair in zip(classes, plans, strict=True)]
        segments = [x[1] for x in read if isinstance(x, tuple)]
        if any(plan.premium_file for plan in plans):
            _check_own_premiums(segments)
        whole, jobs = sum(map(_size, segments)), []
        for found, outcome in zip(classes, read, strict=True):
            name = _unused_name(name_for(found.title), taken)
            jobs.append((name, found, path, outcome, whole, not taken))
            taken.add(name)
        drafted = run_all(_draft_one, jobs, None, progress=progress, unit="segments")
    warn_of_first(ranked(warnings_in(caught), whole), "in the draft, at CHECK, and in its run")
    return drafted


def _read(files: Files, found: FoundSegment, plan: DataPlan) -> tuple[DataPlan, Segment]:
    data = files.read(plan)
    if place := _unusable_exposure(data.segment):
        # Every method that uses the exposure would refuse it.
        warn(
            f"{found.title}: the draft does not use the exposure, which is {place}. To have "
            "Bornhuetter-Ferguson in it, correct the exposure and draft again."
        )
        plan = plan.without_exposure()
        data = files.read(plan)
    relay(data.caveats)
    return plan, data.segment


def _check_own_premiums(segments: list[Segment]) -> None:
    """Refuse a table of premiums that is not divided as the claims are."""
    premiums = [np.asarray(x.exposure) for x in segments if x.exposure is not None]
    if len(premiums) > 1 and all(np.array_equal(x, premiums[0]) for x in premiums):
        raise DataError(
            "Every segment would have the same premiums. Head the premiums' column of lines as the "
            "claims' is, or draft without them and give each segment its own exposure."
        )


def _size(data: Segment) -> float:
    """Return the larger of the paid and incurred amounts to date."""
    return max(np.nansum(np.abs(x.arrays.latest)) for x in (data.paid, data.incurred or data.paid))


def _draft_one(
    name: str,
    found: FoundSegment,
    path: str,
    read: tuple[DataPlan, Segment] | TriangleError,
    whole: float,
    hints: bool,
) -> tuple[str, str | None]:
    """Return a segment's text and any error. One that does not run is written, to fail the total."""
    at = dotted(("segments", name))
    text: Any = read
    if isinstance(read, tuple):
        plan, data = read
        # Otherwise every method that uses the exposure would be missing from the draft.
        check_whole_exposure(data.paid.arrays)
        head = _data_table(at, found, plan, data, hints)
        small = _size(data) <= _IMMATERIAL * whole
        text = or_error(draft_segment, name, found.title, head, data, small, hints)
    if isinstance(text, str):
        if found.large and f"[{at}.methods.kalman]" in text:
            text = _with_split(text, name, found.large, plan, data)
        return text, None
    warn(f"The review has no total until {found.title} is corrected: {text}", stake=math.inf)
    head = f"{_RULE}{comment(f'CHECK: {found.title} does not run. {in_keys(str(text))}')}\n"
    method = f"\n[{at}.methods.paid_cl]\n{_CHAIN_LADDER.format(on='paid')}"
    return head + _data_keys(at, DataPlan.of(path, found.keywords)) + method, str(text)


def _with_split(text: str, name: str, large: float, plan: DataPlan, data: Segment) -> str:
    """Add to a segment, as comments, its division into claims up to an amount and the excess."""
    at, other = dotted(("segments", name)), dotted(("segments", f"{name}_large"))
    excess = plan.without_exposure().keywords | {"layer": [large, math.inf]}
    weights = next(line for line in text.splitlines() if line.startswith("weights"))
    split = "" if data.exposure is None else _WITHOUT_PRIORS.format(at=at, weights=weights)
    split += _EXCESS.format(
        data=_data_keys(other, DataPlan.of(plan.file, excess)),
        other=other,
        model=_KALMAN.format(model=calibrated_models(data)[0]),
    )
    text = text.replace(f"[{at}.data]\n", f"[{at}.data]\n## layer = [0, {large}]\n")
    advice = f"To reserve each claim's excess over {large:,} apart, delete every ## of {name}."
    return f"{text}\n{comment(advice)}{indent(split, '## ')}"


def _unusable_exposure(data: Segment) -> str | None:
    """Describe where the exposure is negative, or zero beside claims, if it is anywhere."""
    if (exposure := data.paid.arrays.exposure) is None:
        return None
    amounts = np.hstack([x.arrays.cumulative for x in data.measures.values()])
    claims = np.nan_to_num(amounts).any(axis=1)
    wrong = np.asarray((exposure < 0).any(axis=1) | (claims & ~exposure.any(axis=1)))
    return f"zero or negative in {data.grid.name_origins(wrong)}" if wrong.any() else None


def _unused_name(name: str, taken: set[str]) -> str:
    choices = (name if k == 1 else f"{name}_{k}" for k in range(1, len(taken) + 2))
    return next(choice for choice in choices if choice not in taken)


def _data_table(at: str, found: FoundSegment, plan: DataPlan, data: Segment, hints: bool) -> str:
    grid, title = data.grid, found.title
    text = f"{_RULE}{comment(f'{title}: {grid.describe()}')}\n"
    if found.distinct or grid.underwriting:
        text += f"[{at}]\n" + ("distinct = true\n" if found.distinct else "")
    if grid.underwriting:
        text += _UNDERWRITING.format(shares=toml(_evenly_written(grid)))
        warn(
            f"{title} is by underwriting year, so the review runs once you have said how much "
            "of each year is earned. See earned, in the draft."
        )
    text += _data_keys(at, plan)
    if hints and data.exposure is None:
        text += '# exposure = "Premium"  # a column, or a list by origin, for loss ratios\n'
    return text


def _data_keys(at: str, plan: DataPlan) -> str:
    keywords = {"file": plan.file, **plan.keywords}
    return f"[{at}.data]\n" + "".join(f"{key} = {toml(x)}\n" for key, x in keywords.items())


def _evenly_written(grid: Grid) -> dict[str, float]:
    """Return the earned share of each origin that is still on risk, for annual policies."""
    written = np.arange(grid.origin_months) + 0.5
    shares = np.clip((grid.latest_months[:, None] - written) / 12, 0, 1).mean(axis=1).round(4)
    return {show(x): share for x, share in zip(grid.origins, shares, strict=True) if share < 1}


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
_KALMAN = 'model = "{model}"\ndev_periods = "auto"  # until next to nothing is open\n'
_UNCERTAINTY = '\n[{at}.uncertainty]\nmethod = "{method}"\n'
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


def draft_segment(name: str, title: str, head: str, data: Segment, small: bool, hints: bool) -> str:
    """Return ``head``, a segment's table of data, followed by the usual methods that can be fitted."""
    drafted = _SegmentDraft(name, data, head, hints)
    amounts = np.nan_to_num([x.arrays.cumulative for x in data.measures.values()])
    if not amounts[:, data.grid.lengths > 1].any():
        return _undeveloped(drafted, title, small)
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
    if hints:
        text += "\n# Later entries overrule earlier ones. One that names no origins is for all."
    text += drafted.entry(_weights(fitted, kalman, slice(mature)))
    if young:
        why = f"Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."
        text += drafted.entry(
            _weights(by_exposure, kalman, slice(mature, None)), f"latest = {young}\n"
        )
        text += f"why = {toml(why)}\n"
    if kalman is None and not small:
        reason = comment("No range is given: the chain ladder's would be too narrow.")
        return drafted.checked(f"{text}\n{reason}")
    # A small segment's error hardly matters, but without one the total would have no range.
    source = kalman or fitted[0]
    return drafted.checked(text + _UNCERTAINTY.format(at=drafted.at, method=source.name))


def _undeveloped(drafted: _SegmentDraft, title: str, small: bool) -> str:
    """Draft a segment that has no claims, or only ones that have had no time to develop."""
    data, at = drafted.data, drafted.at
    if not small:
        raise DataError(
            "Its claims are all of the latest origin, which shows no development. Give it the "
            "factors of a similar line, or add earlier valuations."
        )
    on, why = "paid" if data.incurred is None else "incurred", "There are no claims so far."
    if size := _size(data):
        why = f"CHECK: its claims, of {size:,.0f}, have had no time to develop, so it has no IBNR."
        warn(f"{title}: {why} Give it the factors of a similar line.", stake=size)
    method = f"\n[{at}.methods.{on}_cl]\n{_CHAIN_LADDER.format(on=on)}why = {toml(why)}\n"
    return drafted.head + method + _UNCERTAINTY.format(at=at, method=f"{on}_cl")


class _SegmentDraft:
    """The methods of one segment, to which one is added only once it has been seen to run."""

    def __init__(self, name: str, data: Segment, head: str, hints: bool) -> None:
        self.name, self.data, self.at = name, data, dotted(("segments", name))
        self.head, self.hints, self.earned = head, hints, not data.grid.underwriting
        self.tables: dict[str, str] = {}
        self.fits: dict[str, MethodResult] = {}
        self.refusals: dict[str, str] = {}

    def add(self, name: str, body: str) -> MethodResult | None:
        """Add a method and return it, or else keep the reason why it cannot be fitted."""
        plan = MethodPlan.model_validate(parse(body)).at("segments", self.name, "methods", name)
        plan.link(self.fits)
        try:
            self.fits[name] = fit_method(plan, self.data, self.fits, self.earned)
        except ReviewError as error:
            self.refusals[name] = error.cause
            return None
        self.tables[name] = f"\n[{self.at}.methods.{name}]\n{body}"
        return self.fits[name]

    def checked(self, text: str) -> str:
        """Return the whole text of the segment, or raise the reason why it cannot be booked."""
        plan = plan_of(parse(f"{_START}earned = {toml(self.earned)}\n{text}")).segments[self.name]
        try:
            book(plan, self.data, self.fits.values())
        except ReviewError as error:
            raise DataError(error.cause) from error
        return text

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
    body, examples = _CHAIN_LADDER.format(on="paid"), examples if drafted.hints else ""
    tried = (drafted.add("paid_cl", f"{body}{x}\n{examples}") for x in tails)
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
