"""What a review file says, checked as far as that can be done without its data."""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from triangle_glm.errors import check_choice, listing, nearest
from triangle_glm.models import registry
from triangle_glm.models.run_on import DevPeriods
from triangle_glm.models.spec.reading import EXCLUSIONS
from triangle_glm.readers import read_triangle
from triangle_glm.readers.segments import KINDS
from triangle_glm.review.keys import Key, Mistake, Table, blamed_on, checked
from triangle_glm.triangles.segment import MEASURES

FORMAT_VERSION = 1
MAX_SEGMENTS, MAX_METHODS, MAX_ENTRIES, MAX_DRAWS = 2_000, 50, 1_000, 1_000_000
MAX_NESTING = 8
# How far from 1 the sum of some weights may be.
WEIGHTS_WITHIN = 1e-6

# The options that may name another method, whose fit they then take.
NESTING = ("pattern", "factors", "tail")
_OWN_PATTERNS = ("chain_ladder", "additive")
_TOP = ("format_version", "title", "discount", "correlation", "earned", "draws", "seed", "segments")
_SEGMENT = (
    "data",
    "methods",
    "select",
    "uncertainty",
    "title",
    "why",
    "discount",
    "payout",
    "earned",
)
_METHOD = ("model", "on", "why", "dev_periods", "rolled", "variables", *EXCLUSIONS)

# Accidents up to the valuation, whole origins, or the earned share of each or of some by label.
Earned = bool | list[float] | dict[str, float]


@dataclass(frozen=True)
class DataPlan:
    """A segment's file, as the review spells it, and the keywords that read it."""

    file: str
    keywords: dict[str, Any]

    def without_exposure(self) -> DataPlan:
        """Return the plan of the amounts alone."""
        dropped = ("exposure", "exposure_earned")
        return DataPlan(self.file, {k: x for k, x in self.keywords.items() if k not in dropped})


@dataclass(frozen=True)
class MethodPlan:
    """A model under a name of the user's own.

    Attributes
    ----------
    spec : dict
        The model, ``on``, the exclusions and the options, as in the file.
    nested : dict
        From an option to the method that it names.
    basis : str or None
        The measure that a model of several is to project, which is then no part of ``spec``.
    rolled : dict
        The selections from which ``roll`` derived the factors and the tail. No figure depends on it.
    """

    key: Key
    name: str
    spec: dict[str, Any]
    nested: dict[str, str]
    dev_periods: DevPeriods
    why: str
    basis: str | None = None
    rolled: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Entry:
    """One ``[[select]]``: weights or an ultimate, for some origins, the latest few, or all."""

    key: Key
    origins: tuple[Any, ...] | None
    latest: int | None
    weights: dict[str, float] | None
    ultimate: float | None
    why: str


@dataclass(frozen=True)
class UncertaintyPlan:
    """The lender of a selection's errors: a model of its own, or the name of a method."""

    source: MethodPlan | str
    keep: str
    why: str


@dataclass(frozen=True)
class SegmentPlan:
    """All that a segment's figures depend on, with the review's settings that apply to it.

    Attributes
    ----------
    payout : str or None
        The paid method that times every cash flow, if one is named.
    """

    name: str
    title: str
    why: str
    data: DataPlan
    methods: dict[str, MethodPlan]
    select: tuple[Entry, ...]
    uncertainty: UncertaintyPlan | None
    payout: str | None
    discount: float | list[float] | None
    earned: Earned

    @property
    def key(self) -> Key:
        return ("segments", self.name)


@dataclass(frozen=True)
class Plan:
    """A whole review file."""

    title: str
    discount: float | list[float] | None
    correlation: float | list[list[float]] | None
    earned: Earned
    draws: int | None
    seed: int
    segments: dict[str, SegmentPlan]


def check_version(values: Mapping[str, Any], what: str) -> None:
    """Refuse a format that this release does not know, before anything else is judged."""
    table = Table((), dict(values))
    if "format_version" not in values:
        cause = f"This key is missing. A {what} starts with format_version = {FORMAT_VERSION}."
        raise Mistake(("format_version",), cause)
    if (version := table.get("format_version", int)) > FORMAT_VERSION:
        raise Mistake(
            ("format_version",),
            f"This {what} is of format {version}, which is newer than the format {FORMAT_VERSION} "
            "that this release reads. Upgrade triangle-glm.",
        )
    table.within("format_version", 1, FORMAT_VERSION)


def plan_of(values: dict[str, Any]) -> Plan:
    """Check the values of a review file, raising its first `Mistake`."""
    top = Table((), values)
    if "format_version" not in values:
        top.allow(_TOP, "a review")
    check_version(values, "review file")
    top.allow(_TOP, "a review")
    segments = _named(top.table("segments", "[segments.motor.data]"), "segments", MAX_SEGMENTS)
    discount, earned = _discount(top, None), _earned(top, True)
    return Plan(
        title=top.get("title", str, default="Reserve review"),
        discount=discount,
        correlation=_correlation(top, list(segments)),
        earned=earned,
        draws=top.within("draws", 100, MAX_DRAWS),
        seed=top.within("seed", 0, 2**63 - 1) or 0,
        segments={name: _segment(name, x, discount, earned) for name, x in segments.items()},
    )


def _named(table: Table, what: str, most: int) -> dict[str, Table]:
    if not 0 < len(table.values) <= most:
        raise Mistake(table.key, f"There are {len(table.values):,} {what}. Give 1 to {most:,}.")
    for name in table.values:
        if not (name.strip() and name.isprintable() and len(name) <= 200):
            raise Mistake(table.key, f"{name[:40]!r} is no name. Use 1 to 200 visible characters.")
    return {name: table.table(name, "") for name in table.values}


def _discount(table: Table, default: Any) -> Any:
    key, given = (*table.key, "discount"), table.get("discount", float, list)
    if given is None:
        return default
    rates = [checked(key, rate, float) for rate in given] if isinstance(given, list) else [given]
    if not rates or not all(-1 < rate < 1 for rate in rates):
        raise Mistake(key, "Give a rate, or one for each year, between -1 and 1: 3% is 0.03.")
    return given


def _earned(table: Table, default: Earned) -> Earned:
    given: Earned = table.get("earned", bool, dict, list, default=default)
    if not isinstance(given, bool):
        shares = given.values() if isinstance(given, dict) else given
        # An empty list is what a roll leaves of outdated shares, and fails only its own segment.
        if given == {} or not all(
            0 <= checked((*table.key, "earned"), x, float) <= 1 for x in shares
        ):
            cause = "Give shares from 0 to 1 by origin, as in earned = { 2024 = 0.5 }."
            raise Mistake((*table.key, "earned"), cause)
    return given


def _correlation(top: Table, names: list[str]) -> Any:
    import pandas as pd

    from triangle_glm.reserves.correlation import correlation_matrix

    if (given := top.get("correlation", float, list)) is not None:
        with blamed_on(("correlation",)):
            correlation_matrix(given, pd.Index(names))
    return given


def _segment(name: str, table: Table, discount: Any, earned: Earned) -> SegmentPlan:
    table.allow(_SEGMENT, "a segment")
    data = _data(table.table("data", f"[segments.{name}.data]"))
    listed = table.table("methods", f"[segments.{name}.methods.paid_cl]")
    tables = _named(listed, "methods", MAX_METHODS)
    methods = {own: _method(own, part, tables) for own, part in tables.items()}
    fitting_order(methods)
    if (payout := table.get("payout", str)) is not None:
        _check_method((*table.key, "payout"), payout, methods)
    return SegmentPlan(
        name=name,
        title=table.get("title", str, default=name),
        why=table.get("why", str, default=""),
        data=data,
        methods=methods,
        select=_entries(table, methods),
        uncertainty=_uncertainty(table, methods),
        payout=payout,
        discount=_discount(table, discount),
        earned=_earned(table, earned),
    )


@cache
def _keywords(function: Any) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(function).parameters.items())[1:])


def _data(table: Table) -> DataPlan:
    table.allow(["file", *KINDS, *_keywords(read_triangle)], "a segment's data")
    table.need("cumulative", "cumulative = true", bool)
    if any(kind in table.values for kind in KINDS):
        table.need("paid", 'paid = "Paid"', str, int)
    table.get("valued_at", str)
    table.get("exposure_earned", bool)
    return DataPlan(table.need("file", 'file = "motor.csv"', str), table.without(["file"]))


def _method(
    name: str, table: Table, others: Collection[str], own: tuple[str, ...] = ()
) -> MethodPlan:
    if "model" not in table.values:
        for key in table.values:
            if nearest(key[:200], ["model"]):
                raise Mistake((*table.key, key), "This is no key of a method. Did you mean model?")
    with blamed_on((*table.key, "model")):
        kind = registry.load(model := table.need("model", 'model = "mack"', str))
    options = _keywords(kind)  # type: ignore[arg-type]
    if not any(option.kind is option.VAR_KEYWORD for option in options.values()):
        table.allow([*_METHOD, *own, *options], f"the model {model}")
        for key, option in options.items():
            if option.default is option.empty and key not in table.values:
                raise Mistake((*table.key, key), f"The model {model} needs this key. Add it.")
    spec = table.without(["why", "dev_periods", "rolled", *own])
    if (on := table.get("on", str, default="paid")) not in (*MEASURES, "case"):
        raise Mistake(
            (*table.key, "on"),
            f"There is no measure {on!r}.{nearest(on, MEASURES)} Name one of {listing(MEASURES)}.",
        )
    basis = spec.pop("on", None) if kind.needs_segment else None
    if not kind.needs_segment:
        spec["on"] = on
    for key in ("exclude", "exclude_cells"):
        for cell in table.get(key, list, default=()):
            if not (isinstance(cell, list) and len(cell) == 2):
                cause = f"This must list origins with ages, as in {key} = [[2019, 12]]."
                raise Mistake((*table.key, key), cause)
    dev_periods, why = table.get("dev_periods", int, str), table.get("why", str, default="")
    if isinstance(dev_periods, str) and dev_periods != "auto":
        raise Mistake((*table.key, "dev_periods"), 'This must be a whole number or "auto".')
    nested = _nested(name, table, others)
    return MethodPlan(table.key, name, spec, nested, dev_periods, why, basis, _rolled(table))


def _rolled(method: Table) -> dict[str, dict[str, float]]:
    table = Table((*method.key, "rolled"), method.get("rolled", dict, default={}))
    table.allow(("selected", "derived", "observed"), "what a roll keeps")
    for part in table.values:
        form = r"([1-9]\d{0,3})" if part == "observed" else r"([1-9]\d{0,3})-([1-9]\d{0,3}|ult)"
        for name, factor in table.get(part, dict).items():
            key, named = (*table.key, part, name), re.fullmatch(form, name)
            months = [int(x) for x in named.groups() if x != "ult"] if named else None
            if not (months and months == sorted({*months}) and checked(key, factor, float) > 0):
                raise Mistake(
                    key, "This is not as the roll wrote it. Restore it, or delete rolled."
                )
    return table.values


def _nested(name: str, table: Table, others: Collection[str]) -> dict[str, str]:
    named = {key: x for key in NESTING if isinstance(x := table.values.get(key), str)}
    # A method that is called "additive" may well have the additive pattern.
    if named.get("pattern") == name and name in _OWN_PATTERNS:
        del named["pattern"]
    if named.get("tail") == name:
        del named["tail"]
    for key, words in (("pattern", _OWN_PATTERNS), ("factors", ())):
        if key in named:
            _check_method((*table.key, key), named[key], [*others, *words])
    return {key: other for key, other in named.items() if other in others}


def _check_method(key: Key, name: str, methods: Collection[str]) -> None:
    if name not in methods:
        raise Mistake(
            key,
            f"There is no method {name!r}.{nearest(name[:200], methods)} Name one of "
            f"{listing(methods, most=12)}.",
        )


def fitting_order(methods: Mapping[str, MethodPlan]) -> list[str]:
    """Return the names so that each comes after the methods that it takes from."""
    needs = {name: method.nested.values() for name, method in methods.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        first = methods[circle[0]]
        raise Mistake(
            (*first.key, next(key for key, name in first.nested.items() if name == circle[1])),
            f"The methods take from each other in a cycle: {' -> '.join(circle)}. Let one of them "
            "estimate its own pattern.",
        ) from None
    sizes: dict[str, int] = {}
    for name in order:
        sizes[name] = sum(1 + sizes[other] for other in needs[name])
        if sizes[name] > MAX_NESTING:
            cause = f"This builds on more than {MAX_NESTING} other fits. Nest fewer."
            raise Mistake(methods[name].key, cause)
    return order


def _entries(segment: Table, methods: Mapping[str, MethodPlan]) -> tuple[Entry, ...]:
    key, name = (*segment.key, "select"), next(iter(methods))
    if "select" not in segment.values and len(methods) == 1:
        return (Entry((*key, 0), None, None, {name: 1}, None, ""),)
    heading = f"[[segments.{segment.key[-1]}.select]]"
    if isinstance(segment.values.get("select"), dict):
        raise Mistake(key, f"Each entry is headed with two pairs of brackets: {heading}.")
    entries = segment.need("select", f"{heading} with weights = {{ {name} = 1 }}", list)
    if not 0 < len(entries) <= MAX_ENTRIES:
        raise Mistake(key, f"There are {len(entries):,} entries. Give 1 to {MAX_ENTRIES:,}.")
    tables = (Table((*key, k), checked((*key, k), x, dict)) for k, x in enumerate(entries))
    return tuple(_entry(table, methods) for table in tables)


def _entry(table: Table, methods: Collection[str]) -> Entry:
    table.allow(("origins", "latest", "weights", "ultimate", "why"), "a selection")
    origins, latest = table.get("origins", list), table.within("latest", 1, 100_000)
    weights, ultimate = table.get("weights", dict), table.get("ultimate", float)
    if origins is not None and latest is not None:
        raise Mistake((*table.key, "latest"), "Give origins or latest, not both.")
    if origins == []:
        raise Mistake((*table.key, "origins"), "This names none. For all origins, leave it out.")
    if (weights is None) == (ultimate is None):
        raise Mistake(table.key, "Give either weights = { method = 1 } or ultimate = 1234.")
    for name, weight in (weights or {}).items():
        key = (*table.key, "weights", name)
        _check_method(key, name, methods)
        if checked(key, weight, float) < 0:
            raise Mistake(key, f"The weight is {weight}. Weights cannot be negative.")
    if weights is not None and abs(sum(weights.values()) - 1) > WEIGHTS_WITHIN:
        raise Mistake(
            (*table.key, "weights"),
            f"The weights add up to {sum(weights.values()):.7g}. Make them add up to 1, writing "
            "50% as 0.5.",
        )
    why = table.get("why", str, default="")
    return Entry(table.key, origins and tuple(origins), latest, weights, ultimate, why)


def _uncertainty(segment: Table, methods: Collection[str]) -> UncertaintyPlan | None:
    if "uncertainty" not in segment.values:
        return None
    table = segment.table("uncertainty", "")
    keep = table.get("keep", str, default="cv")
    with blamed_on((*table.key, "keep")):
        check_choice("keep", keep, ("cv", "se"))
    source: MethodPlan | str
    if "method" in table.values and "model" not in table.values:
        table.allow(("method", "keep", "why"), "an uncertainty that names a method")
        _check_method((*table.key, "method"), source := table.get("method", str), methods)
    else:
        source = _method("uncertainty", table, methods, own=("keep",))
    return UncertaintyPlan(source, keep, table.get("why", str, default=""))
