"""The keys of a review file, checked as far as that can be done without its data.

Each table of the file is a pydantic model, and each key a field of it. A method's other keys are the
declared options of its model. Every field says what a roll-forward does with it, and a class with a
field that does not is refused when it is defined.
"""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, Self, TypeVar

import pandas as pd
from pydantic import (
    AfterValidator,
    AllowInfNan,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from triangle_glm._options import Kind, option_errors, options_of
from triangle_glm.errors import listing, nearest
from triangle_glm.models import registry
from triangle_glm.models.spec import SPEC_KEYS
from triangle_glm.readers import read_segment, read_triangle
from triangle_glm.readers.scan import KINDS
from triangle_glm.reserves.basis import names_a_file
from triangle_glm.reserves.combine import correlation_matrix
from triangle_glm.review.syntax import Key, ReviewError, errors_at
from triangle_glm.triangles.segment import MEASURES

FORMAT_VERSION = 2
MAX_SEGMENTS, MAX_METHODS, MAX_ENTRIES, MAX_DRAWS = 2_000, 50, 1_000, 1_000_000
MAX_NESTING, MAX_LEFT_OUT = 8, 10_000
# How far from 1 the sum of some weights may be.
WEIGHTS_WITHIN = 1e-6
# The kinds of option that may name another method, whose fit they then take.
NESTING_KINDS = ("pattern", "factors", "tail", "by_origin")

_OWN_PATTERNS = ("chain_ladder", "additive")
_DATA_KEYS = {
    name: None
    for read in (read_segment, read_triangle)
    for name, parameter in inspect.signature(read).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY
}
# The reader checks the other keys of a segment's data, once it has the file.
_DATA_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "cumulative": ((bool,), "true or false"),
    "exposure_earned": ((bool,), "true or false"),
    "valued_at": ((str,), "a date"),
    "paid": ((str, int), "text in quotes or a whole number"),
}
_TYPE_NAMES = {
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "list_type": "a list in [brackets]",
    "dict_type": "a table",
    "model_type": "a table",
}
_EXAMPLES = {
    "segments": "[segments.motor.data]",
    "data": "[segments.motor.data]",
    "methods": "[segments.motor.methods.paid_cl]",
    "select": "[[segments.motor.select]] with weights = { paid_cl = 1 }",
    "file": 'file = "motor.csv"',
    "cumulative": "cumulative = true",
    "paid": 'paid = "Paid"',
    "model": 'model = "mack"',
    "confidence": "confidence = 0.75",
    "format_version": f"format_version = {FORMAT_VERSION}",
}

_T = TypeVar("_T")
# In a roll-forward a key is kept as it is; kept, and listed to be checked; or moved by `carry`.
Kept = Annotated[_T, "kept"]
Flagged = Annotated[_T, "flagged"]
Moved = Annotated[_T, "moved"]

Number = int | float


def _check_rates(given: Any) -> Any:
    rates = given if isinstance(given, list) else [given]
    in_range = rates and all(not isinstance(x, str) and -1 < x < 1 for x in rates)
    if not (in_range or names_a_file(given)):
        raise ValueError(
            "Give a rate, or one for each year, between -1 and 1: 3% is 0.03. Or name the file of "
            'a curve, as in discount = "curve.csv".'
        )
    return given


def _check_shares(given: Any) -> Any:
    shares = given.values() if isinstance(given, dict) else given
    # An empty list is what a roll leaves of outdated shares, and fails only its own segment.
    if not isinstance(given, bool) and (given == {} or not all(0 <= x <= 1 for x in shares)):
        raise ValueError("Give shares from 0 to 1 by origin, as in earned = { 2024 = 0.5 }.")
    return given


def _check_share(given: Number) -> Number:
    if not 0 <= given <= 1:
        raise ValueError(f"The share is {given}. Give one from 0 to 1: 20% is 0.2.")
    return given


def _at_most(most: int) -> BeforeValidator:
    """Limit the number of tables in a list, or by name, before any of them is read."""

    def check(tables: Any) -> Any:
        if isinstance(tables, dict | list) and not 0 < len(tables) <= most:
            raise ValueError(f"There are {len(tables):,} entries here. Give 1 to {most:,}.")
        for name in tables if isinstance(tables, dict) else ():
            if not (name.strip() and name.isprintable() and len(name) <= 200):
                raise ValueError(f"{name[:40]!r} is not a name. Use 1 to 200 visible characters.")
        return tables

    return BeforeValidator(check)


# A rate, spot rates by year, or the file of a curve, which `Plan.with_curves` reads.
Discount = Annotated[Number | list[Number] | str, AfterValidator(_check_rates)]
# Accidents up to the valuation, whole origins, or the earned share of each or of some by label.
Earned = Annotated[bool | list[Number] | dict[str, Number], AfterValidator(_check_shares)]


def _missing(*key: str | int) -> ReviewError:
    return ReviewError(key, f"This key is missing. Add it, as in {_EXAMPLES[str(key[-1])]}.")


def _wrong_type(key: Key, wanted: str, given: object) -> ReviewError:
    return ReviewError(key, f"This must be {wanted}, not {json.dumps(given)[:60]}.")


def _check_keys(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise ReviewError(
                (name,),
                f"Unknown key.{nearest(name[:200], known)} The keys here are "
                f"{listing(known, most=45)}.",
            )


class FileTable(BaseModel):
    """A table of the file. Once the whole file is checked, ``key`` says where it stands."""

    model_config = ConfigDict(
        strict=True, extra="forbid", allow_inf_nan=False, protected_namespaces=(), defer_build=True
    )
    _key: Key = ()

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        for name, field in cls.model_fields.items():
            if not any(rule in field.metadata for rule in ("kept", "flagged", "moved")):
                raise TypeError(f"{cls.__name__}.{name} must be Kept, Flagged or Moved in a roll.")

    @model_validator(mode="before")
    @classmethod
    def _suggest_nearest_key(cls, values: Any) -> Any:
        if isinstance(values, dict) and cls.model_config["extra"] == "forbid":
            _check_keys(values, cls.model_fields)
        return values

    @property
    def key(self) -> Key:
        return self._key

    @property
    def name(self) -> str:
        return str(self._key[-1])

    def at(self, *key: str | int) -> Self:
        """Record where the table stands."""
        self._key = key
        return self

    def flagged_keys(self) -> list[Key]:
        """Return the keys that it gives and that belong to one valuation."""
        given = (x for x in type(self).model_fields.items() if x[0] in self.model_fields_set)
        return [(*self.key, name) for name, field in given if "flagged" in field.metadata]


class Decision(FileTable):
    """A table that may give its reason, which the packs show."""

    why: Kept[str] = ""


class DataPlan(FileTable, extra="allow"):
    """``[segments.NAME.data]``: a file, as the review spells it, and the keywords that read it."""

    file: Moved[str]

    @property
    def keywords(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @property
    def premium_file(self) -> str | None:
        """The file that ``exposure`` names, if it names one."""
        exposure = self.keywords.get("exposure")
        return exposure.get("file") if isinstance(exposure, dict) else None

    @property
    def files(self) -> list[str]:
        return [self.file, *filter(None, [self.premium_file])]

    @classmethod
    def of(cls, file: str, keywords: Mapping[str, Any]) -> DataPlan:
        """Return a plan that comes from no review file, and so is left for the reader to check."""
        return cls.model_construct(file=file, **keywords)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.keywords
        _check_keys(given, ["file", *_DATA_KEYS])
        if "cumulative" not in given:
            raise _missing("cumulative")
        if "paid" not in given and any(kind in given for kind in KINDS):
            raise _missing("paid")
        for name, (kinds, wanted) in _DATA_TYPES.items():
            if name in given and type(given[name]) not in kinds:
                raise _wrong_type((name,), wanted, given[name])
        if not isinstance(self.premium_file, str | None):
            raise _wrong_type(("exposure", "file"), "text in quotes", self.premium_file)
        return self

    def without_exposure(self) -> DataPlan:
        """Return the plan of the amounts alone."""
        dropped = ("exposure", "exposure_earned")
        return self.of(self.file, {k: x for k, x in self.keywords.items() if k not in dropped})


def _check_layer(layer: list[float]) -> list[float]:
    if len(layer) != 2 or not 0 <= layer[0] < layer[1]:
        raise ValueError("Give a lower and a higher amount, as in layer = [100000, inf].")
    return layer


Layer = Annotated[list[Annotated[float, AllowInfNan()]], AfterValidator(_check_layer)]


class LeftOut(Decision):
    """One entry of ``leave_out``: data that are in no segment on purpose.

    It names all of its file, or as much as meets every other key that it gives.
    """

    file: Moved[str]
    where: Kept[dict[str, Any]] = {}
    layer: Kept[Layer | None] = None
    sheet: Kept[str | None] = None
    title: Kept[str | None] = None
    value: Kept[str | int | None] = None
    cell_range: Kept[str | None] = None

    @property
    def place(self) -> dict[str, Any]:
        """The keys that it gives to name a part of its file."""
        return self.model_dump(exclude={"file", "why"}, exclude_defaults=True)


def is_pattern(value: object) -> bool:
    """Tell whether a value is a pattern that is written as a table, as ``{ cdf = { 12 = 2.5 } }``."""
    keys = value.keys() if isinstance(value, dict) else set()
    return "model" not in keys and not keys.isdisjoint(("cdf", "developed", "factors"))


def _check_rolled(parts: dict[str, dict[str, float]]) -> Any:
    _check_keys(parts, ("selected", "derived", "observed"))
    for part, factors in parts.items():
        form = r"([1-9]\d{0,3})" if part == "observed" else r"([1-9]\d{0,3})-([1-9]\d{0,3}|ult)"
        for name, factor in factors.items():
            named = re.fullmatch(form, name)
            months = [int(x) for x in named.groups() if x != "ult"] if named else None
            if not (months and months == sorted({*months}) and factor > 0):
                cause = "This is not as the roll wrote it. Restore it, or delete rolled."
                raise ReviewError((part, name), cause)
    return parts


class Inflation(Decision):
    """``[inflation.NAME]``: a future trend, with its error, that several methods can share."""

    rate: Flagged[Number] = Field(gt=-1, lt=1)
    se: Kept[Number] = Field(default=0, ge=0, le=0.5)


class MethodPlan(Decision, extra="allow"):
    """``[segments.NAME.methods.NAME]``: a model under a name of the user's own.

    Attributes
    ----------
    rolled : dict
        The selections from which ``roll`` derived the factors and the tail. No figure depends on it.
    """

    dev_periods: Kept[int | Literal["auto"] | None] = None
    future_trend: Kept[Number | str | None] = None
    future_trend_se: Kept[Number | None] = None
    rolled: Moved[Annotated[dict[str, dict[str, Number]], AfterValidator(_check_rolled)]] = {}
    _nested: dict[str, str] = {}
    # The [inflation] table that `future_trend` named, before its figures took the place of the name.
    _inflation: str | None = None

    @property
    def _given(self) -> dict[str, Any]:
        return self.model_extra or {}

    @property
    def model(self) -> Any:
        """The class of its model."""
        return registry.load(self._given["model"])

    @property
    def spec(self) -> dict[str, Any]:
        """The model, the exclusions and the options, as in the file, and the measure fitted."""
        if self.model.needs_segment:
            return {name: x for name, x in self._given.items() if name != "on"}
        return self._given | {"on": self._given.get("on", "paid")}

    @property
    def basis(self) -> str | None:
        """The measure that a model of several measures is to project."""
        return self._given.get("on") if self.model.needs_segment else None

    @property
    def nested(self) -> dict[str, str]:
        """From an option to the method that it names."""
        return self._nested

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of each declared option that is given."""
        return {name: x.kind for name, x in options_of(self.model).items() if name in self._given}

    @property
    def takes_pattern(self) -> bool:
        """Whether it takes its development pattern from another method."""
        return any(self.kinds[option] == "pattern" for option in self.nested)

    @property
    def tail_keys(self) -> list[str]:
        """The options that it gives for the tail."""
        return [name for name in self.kinds if options_of(self.model)[name].group == "tail"]

    def changed(self, keys: Mapping[str, Any]) -> MethodPlan:
        """Return the plan with other values, which name no method. One of None drops its key."""
        plan = self.model_copy(
            update={k: x for k, x in keys.items() if k in MethodPlan.model_fields}
        )
        plan.__pydantic_extra__ = {
            k: x for k, x in {**self._given, **keys}.items() if x is not None
        }
        plan._nested = {option: x for option, x in self._nested.items() if option not in keys}
        return plan

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self._given
        if "model" not in given:
            _check_keys([key for key in given if nearest(key[:200], ["model"])], ["model"])
            raise _missing("model")
        with errors_at(("model",)):
            model = self.model
        # A model that has this among its own options, as Bornhuetter-Ferguson does, keeps it.
        if self.future_trend is not None and "future_trend" in options_of(model):
            given["future_trend"], self.future_trend = self.future_trend, None
        own = (*SPEC_KEYS, *type(self).model_fields)
        for key, cause in option_errors(model, given["model"], given, own):
            raise ReviewError((key,), cause)
        if (on := given.get("on", "paid")) not in (*MEASURES, "case"):
            choices = f"{nearest(on, MEASURES)} Name one of {listing(MEASURES)}."
            raise ReviewError(("on",), f"There is no measure {on!r}.{choices}")
        for key in ("exclude", "exclude_cells"):
            cells = given.get(key, [])
            if not (type(cells) is list and all(type(x) is list and len(x) == 2 for x in cells)):
                cause = f"This must list origins with ages, as in {key} = [[2019, 12]]."
                raise ReviewError((key,), cause)
        return self

    def link(self, methods: Collection[str]) -> None:
        """Find the options that name one of the segment's methods."""
        self._nested = {}
        for option, kind in self.kinds.items():
            value = self._given[option]
            words = _OWN_PATTERNS if kind == "pattern" else ()
            # A method that is called "additive" may well have the additive pattern.
            own_name = value == self.name and (kind == "tail" or value in words)
            if kind in NESTING_KINDS and isinstance(value, str) and not own_name:
                if kind != "tail":
                    _check_method((*self.key, option), value, [*methods, *words])
                if value in methods:
                    self._nested[option] = value


class UncertaintyPlan(MethodPlan):
    """``[segments.NAME.uncertainty]``: the source of the booked reserve's errors.

    It has the keys of a method, or else names one as ``method``.
    """

    keep: Kept[Literal["cv", "se"]] = "cv"

    @property
    def method(self) -> str | None:
        """The method that it names. Beside ``model``, that key is one of the model's options."""
        return None if "model" in self._given else self._given.get("method")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method is None:
            return super()._check()  # type: ignore[operator, no-any-return]
        _check_keys(sorted(self.model_fields_set), ("method", "keep", "why"))
        if not isinstance(self.method, str):
            raise _wrong_type(("method",), "text in quotes", self.method)
        return self


class Entry(Decision):
    """One ``[[select]]``: weights or an ultimate, for some origins, the latest few, or all."""

    origins: Moved[list[Any] | None] = None
    latest: Moved[int | None] = Field(default=None, ge=1, le=100_000)
    weights: Kept[dict[str, Number] | None] = None
    ultimate: Moved[Number | None] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.origins is not None and self.latest is not None:
            raise ReviewError(("latest",), "Give origins or latest, not both.")
        if self.origins == []:
            raise ReviewError(("origins",), "This names none. For all origins, leave it out.")
        if (self.weights is None) == (self.ultimate is None):
            raise ValueError("Give either weights = { method = 1 } or ultimate = 1234.")
        for name, weight in (self.weights or {}).items():
            if weight < 0:
                cause = f"The weight is {weight}. Weights cannot be negative."
                raise ReviewError(("weights", name), cause)
        if self.weights is not None and abs(sum(self.weights.values()) - 1) > WEIGHTS_WITHIN:
            raise ReviewError(
                ("weights",),
                f"The weights add up to {sum(self.weights.values()):.7g}. Make them add up to 1, "
                "writing 50% as 0.5.",
            )
        return self


def _check_brackets(entries: Any) -> Any:
    if isinstance(entries, dict):
        raise ValueError(
            "Each entry is headed with two pairs of brackets: [[segments.NAME.select]]."
        )
    return entries


def _as_method(table: Any) -> Any:
    return table | {"model": "manual"} if isinstance(table, dict) else table


class SegmentPlan(Decision):
    """``[segments.NAME]``: all that a segment's figures depend on.

    Attributes
    ----------
    payout : str or None
        The paid method that times every cash flow, if one is named.
    discount, earned
        Its own, or else the review's.
    distinct : bool
        Its claims are in no other segment, although its amounts are a copy or a sum of others'.
    manual : MethodPlan or None
        A reserve set by judgement, which is then its one method. Only such a segment may lack data.
    ceded : bool
        Its reserve is a recovery from reinsurers.
    """

    data: Moved[DataPlan | None] = None
    methods: Moved[Annotated[dict[str, MethodPlan], _at_most(MAX_METHODS)]] = {}
    manual: Flagged[Annotated[MethodPlan, BeforeValidator(_as_method)] | None] = None
    ceded: Kept[bool] = False
    select: Moved[
        Annotated[list[Entry], _at_most(MAX_ENTRIES), BeforeValidator(_check_brackets)]
    ] = []
    uncertainty: Moved[UncertaintyPlan | None] = None
    title: Kept[str] = ""
    payout: Kept[str | None] = None
    distinct: Kept[bool] = False
    discount: Flagged[Discount | None] = None
    earned: Moved[Earned] = True

    def link(self, review: Plan) -> None:
        """Fill in the defaults, and check the names by which its tables refer to its methods."""
        inherited: dict[str, Any] = {
            "title": self.name,
            "discount": review.discount,
            "earned": review.earned,
        }
        if self.manual is None:
            for name in {"data", "methods"} - self.model_fields_set:
                raise _missing(*self.key, "data" if self.data is None else name)
        else:
            for name in sorted(
                {"methods", "select", "uncertainty", "payout"} & self.model_fields_set
            ):
                cause = "A segment with a manual reserve has no other method. Give each its own."
                raise ReviewError((*self.key, name), cause)
            inherited["methods"] = {"manual": self.manual}
            if self.data is None and not isinstance(review.earned, bool):
                inherited["earned"] = True
            if "cv" in self.manual.spec:
                inherited["uncertainty"] = UncertaintyPlan.model_validate({"method": "manual"})
        if len(methods := inherited.get("methods", self.methods)) == 1:
            inherited["select"] = [Entry(weights=dict.fromkeys(methods, 1))]
        # Unlike an assignment, this leaves them out of the keys that the file has set.
        vars(self).update({k: x for k, x in inherited.items() if k not in self.model_fields_set})
        if self.data is not None:
            self.data.at(*self.key, "data")
        for name, method in self.methods.items():
            method.at(*self.key, *(() if self.manual else ["methods"]), name).link(self.methods)
        fitting_order(self.methods)
        if not self.select:
            raise _missing(*self.key, "select")
        for position, entry in enumerate(self.select):
            entry.at(*self.key, "select", position)
            for name in entry.weights or ():
                _check_method((*entry.key, "weights", name), name, self.methods)
        if self.payout is not None:
            _check_method((*self.key, "payout"), self.payout, self.methods)
        if self.uncertainty is not None:
            source = self.uncertainty.at(*self.key, "uncertainty")
            if source.method is None:
                source.link(self.methods)
            else:
                _check_method((*source.key, "method"), source.method, self.methods)


Share = Annotated[Number, AfterValidator(_check_share)]
# One for all origins, or one for each in a list or by label.
Shares = Share | list[Share] | dict[str, Share]


class GroupPlan(Decision):
    """``[groups.NAME]``: segments that have a subtotal, and any proportional treaty on them."""

    segments: Kept[list[str]] = Field(min_length=1)
    quota_share: Moved[Shares | None] = None
    net_to_gross: Moved[Shares | None] = None

    @property
    def treaty(self) -> str | None:
        """The one of those two keys that it gives, if any."""
        return next(
            (x for x in ("net_to_gross", "quota_share") if x in self.model_fields_set), None
        )

    def link(self, review: Plan, taken: dict[str, str]) -> None:
        """Check its segments, and add them to those that are ``taken`` by a group."""
        key = (*self.key, "segments")
        for name in self.segments:
            if name not in review.segments:
                hint = nearest(name[:200], review.segments)
                raise ReviewError(key, f"There is no segment {name!r}.{hint} Correct the name.")
            if name in taken:
                cause = f"{name} is in the group {taken[name]} already. Name each segment once."
                raise ReviewError(key, cause)
            taken[name] = self.name
        ceded = [name for name in self.segments if review.segments[name].ceded]
        if ceded == self.segments:
            raise ReviewError(key, "All of these are ceded. Add the segments that they recover on.")
        if self.net_to_gross is not None and (ceded or self.quota_share is not None):
            raise ReviewError(
                (*self.key, "net_to_gross"),
                "This ratio stands for all of a group's reinsurance, so its quota share or ceded "
                "segments would count twice. Keep it or them.",
            )


class Control(Decision):
    """``[control]``: the ledger's gross totals."""

    paid: Moved[Number | None] = None
    case: Moved[Number | None] = None
    tolerance: Kept[Number] = Field(default=1, ge=0)


class Expenses(Decision):
    """``[ulae]``: the ratio of claims handling expenses to claims, or those paid in some years."""

    ratio: Kept[Share | None] = None
    paid: Flagged[dict[str, Number] | None] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.ratio is None) == (not self.paid):
            raise ValueError("Give either ratio = 0.05 or paid = { 2023 = 410000, 2024 = 450000 }.")
        for year, amount in (self.paid or {}).items():
            if not re.fullmatch(r"\d{1,4}", year) or amount < 0:
                raise ReviewError(("paid", year), "Give a year, and an amount of 0 or more.")
        return self


class Ifrs17(Decision):
    """``[ifrs17]``: the confidence level of the risk adjustment."""

    confidence: Kept[float] = Field(ge=0.5, lt=1)


class Solvency2(Decision):
    """``[solvency2]``: asks for the risk margin. Its keys are those of `Results.risk_margin`."""

    cost: Kept[Share | None] = Field(default=None, lt=1)
    taper: Kept[Share | None] = None
    floor: Kept[Share | None] = None


class Plan(FileTable):
    """A whole review file."""

    format_version: Kept[int] = Field(ge=1)
    title: Kept[str] = "Reserve review"
    discount: Flagged[Discount | None] = None
    correlation: Kept[Number | list[Any] | None] = None
    earned: Moved[Earned] = True
    draws: Kept[int | None] = Field(default=None, ge=100, le=MAX_DRAWS)
    seed: Kept[int] = Field(default=0, ge=0, le=2**63 - 1)
    leave_out: Moved[list[LeftOut]] = Field(default=[], max_length=MAX_LEFT_OUT)
    segments: Moved[Annotated[dict[str, SegmentPlan], _at_most(MAX_SEGMENTS)]]
    groups: Moved[Annotated[dict[str, GroupPlan], _at_most(MAX_SEGMENTS)]] = {}
    control: Moved[Control | None] = None
    ulae: Moved[Expenses | None] = None
    ifrs17: Kept[Ifrs17 | None] = None
    solvency2: Kept[Solvency2 | None] = None
    inflation: Moved[dict[str, Inflation]] = {}

    @property
    def gross(self) -> list[str]:
        """The names of the segments that are not ceded."""
        return [name for name, segment in self.segments.items() if not segment.ceded]

    @property
    def data(self) -> dict[str, DataPlan]:
        """The data of each segment that has some."""
        return {name: x.data for name, x in self.segments.items() if x.data is not None}

    @property
    def files(self) -> list[str]:
        """The files that it reads: of claims, of premiums and of curves."""
        return [
            *(file for data in self.data.values() for file in data.files),
            *self.curves.values(),
        ]

    @cached_property
    def has_reinsurance(self) -> bool:
        return len(self.gross) < len(self.segments) or any(x.treaty for x in self.groups.values())

    @property
    def is_discounted(self) -> bool:
        return any(segment.discount is not None for segment in self.segments.values())

    @property
    def curves(self) -> dict[Key, str]:
        """The file of each discount curve, by its key."""
        tables: list[Plan | SegmentPlan] = [self, *self.segments.values()]
        given = (x for x in tables if "discount" in x.model_fields_set)
        return {(*x.key, "discount"): x.discount for x in given if isinstance(x.discount, str)}

    def with_curves(self, rates: Callable[[str], Any]) -> Plan:
        """Return the plan with the ``rates`` of each curve in place of its file."""
        read = {}
        for key, file in self.curves.items():
            with errors_at(key):
                read[file] = rates(file)
        plan = self.model_copy()
        vars(plan)["segments"] = {name: x.model_copy() for name, x in self.segments.items()}
        for keys in map(vars, (plan, *plan.segments.values())):
            if isinstance(keys["discount"], str):
                keys["discount"] = read[keys["discount"]]
        return plan

    def link(self) -> None:
        """Record where each table stands, and check what they ask of one another."""
        for position, entry in enumerate(self.leave_out):
            entry.at("leave_out", position)
        for name, segment in self.segments.items():
            segment.at("segments", name).link(self)
        for name, inflation in self.inflation.items():
            inflation.at("inflation", name)
        for table in self.tables():
            if isinstance(table, MethodPlan) and isinstance(table.future_trend, str):
                self._share_inflation(table, table.future_trend)
        taken: dict[str, str] = {}
        for name, group in self.groups.items():
            group.at("groups", name).link(self, taken)
        bare = [name for name in self.gross if self.segments[name].uncertainty is None]
        for name in sorted({"control", "ulae", "ifrs17", "solvency2"} & self.model_fields_set):
            getattr(self, name).at(name)
            if bare and name in ("ifrs17", "solvency2"):
                cause = f"This needs every error. Give {listing(bare)} an uncertainty, or a cv."
                raise ReviewError((name,), cause)
        if self.solvency2 is not None and self.discount is None:
            raise ReviewError(("solvency2",), "The risk margin needs rates. Add the key discount.")

    def _share_inflation(self, method: MethodPlan, name: str) -> None:
        if name not in self.inflation:
            hint = nearest(name[:200], self.inflation)
            cause = (
                f"There is no [inflation.{name[:200]}].{hint} Add it, or give a rate such as 0.05."
            )
            raise ReviewError((*method.key, "future_trend"), cause)
        if method.future_trend_se is not None:
            cause = f"The error of a shared trend is the se of [inflation.{name}]. Leave this out."
            raise ReviewError((*method.key, "future_trend_se"), cause)
        method._inflation, table = name, self.inflation[name]
        method.future_trend, method.future_trend_se = table.rate, table.se

    def tables(self) -> list[FileTable]:
        """Return this table and every table inside it."""
        found: list[FileTable] = [self, *self.leave_out, *self.groups.values(), *self.data.values()]
        found += filter(
            None, [self.control, self.ulae, self.ifrs17, self.solvency2, *self.inflation.values()]
        )
        for segment in self.segments.values():
            found += [segment, *segment.methods.values(), *segment.select]
            if segment.uncertainty is not None:
                found.append(segment.uncertainty)
        return found


def check_version(values: Mapping[str, Any], what: str) -> None:
    """Refuse a format that this release does not know, before anything else is judged."""
    version = values.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ReviewError(
            ("format_version",),
            f"This {what} is of format {version}, which is newer than the format {FORMAT_VERSION} "
            "that this release reads. Upgrade triangle-glm.",
        )


def plan_of(values: dict[str, Any]) -> Plan:
    """Check the values of a review file, raising a `ReviewError` for the first that is wrong."""
    check_version(values, "review file")
    try:
        plan = Plan.model_validate(values)
    except ValidationError as failure:
        raise _first_error(failure, values) from None
    plan.link()
    if plan.correlation is not None:
        with errors_at(("correlation",)):
            correlation_matrix(plan.correlation, pd.Index(plan.segments))
    return plan


def _first_error(failure: ValidationError, values: dict[str, Any]) -> ReviewError:
    """Word pydantic's first error. Of a union's alternatives, the one that went deepest is meant."""
    located = [(_key_in(values, error["loc"]), error) for error in failure.errors()]
    key, first = located[0]
    if first["type"] == "missing":
        return _missing(*key, first["loc"][-1])
    if first["type"] in _TYPE_NAMES:
        key = max((other for other, _ in located if other[: len(key)] == key), key=len)
    errors = [error for other, error in located if other == key]
    wanted = []
    for error in errors:
        if cause := error.get("ctx", {}).get("error"):
            return ReviewError(
                (*key, *getattr(cause, "key", ())), getattr(cause, "cause", str(cause))
            )
        wanted.append(_TYPE_NAMES.get(error["type"], error["msg"].removeprefix("Input should be ")))
    wording = " or ".join(dict.fromkeys(wanted)).replace("a whole number or a number", "a number")
    return _wrong_type(key, wording, errors[0]["input"])


def _key_in(values: Any, location: Key) -> Key:
    """Leave out of an error's location the names of types, which pydantic puts among the keys."""
    key = []
    for part in location:
        if isinstance(part, int) or (isinstance(values, dict) and part in values):
            key.append(part)
            values = values[part]
    return tuple(key)


def _check_method(key: Key, name: str, methods: Collection[str]) -> None:
    if name not in methods:
        raise ReviewError(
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
        raise ReviewError(
            (*first.key, next(key for key, name in first.nested.items() if name == circle[1])),
            f"The methods take from each other in a cycle: {' -> '.join(circle)}. Let one of them "
            "estimate its own pattern.",
        ) from None
    sizes: dict[str, int] = {}
    for name in order:
        sizes[name] = sum(1 + sizes[other] for other in needs[name])
        if sizes[name] > MAX_NESTING:
            cause = f"This builds on more than {MAX_NESTING} other fits. Nest fewer."
            raise ReviewError(methods[name].key, cause)
    return order
