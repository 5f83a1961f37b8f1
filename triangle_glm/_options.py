"""A model's options, declared once as data.

A model is a dataclass whose keyword-only fields are made by `option`. Its signature, the Parameters
of its docstring, its flags, its specs, the checks of a review file, the roll-forward, and the lists of
judgements in reports and the workbench all follow from those fields. Nothing heavy is imported here.
"""

from __future__ import annotations

import inspect
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from functools import cache
from typing import Any, Literal, TypeVar, dataclass_transform, get_args

from triangle_glm.errors import DataError, check_choice, nearest

# How an option's value is tied to the triangle, which decides what a later valuation makes of it.
#   plain      does not depend on the origins or the ages
#   names      a list of words, such as the terms that are exchangeable
#   formula    a patsy formula
#   by_step    one value, or one for each development step
#   age        one of the triangle's ages
#   by_origin  one value, or one for each origin; or a fit that gives them
#   factors    selected age-to-age factors, or a fit or pattern that gives them
#   pattern    a development pattern, or a fit or model that gives one
#   tail       a tail factor or the name of a curve
#   origins    a list of origins
#   dated      a history by date, which a later valuation may lengthen
#   severity   amounts by step for the latest origin, which the fit's trend carries to a new one
#   shaped     plain if it is a single value; otherwise laid out for this triangle's shape alone
Kind = Literal[
    "plain", "names", "formula", "by_step", "age", "by_origin", "factors", "pattern", "tail",
    "origins", "dated", "severity", "shaped",
]  # fmt: skip
# The judgement that an option belongs to, under which reports and the workbench list it.
Group = Literal["model", "averaging", "tail"]
Check = Callable[[str, Any], object]
_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Option:
    """One keyword of a model; see `option`."""

    default: Any
    kind: Kind
    label: str
    doc: str
    group: Group = "model"
    choices: Sequence[object] = ()
    check: Check | None = None

    @property
    def required(self) -> bool:
        return self.default is MISSING

    @property
    def help(self) -> str:
        """The first sentence of the description, as plain text."""
        return re.split(r"(?<=\.) (?=[A-Z`])", self.doc.replace("``", ""), maxsplit=1)[0]

    def is_default(self, value: object) -> bool:
        return type(value) is type(self.default) and bool(value == self.default)

    def validate(self, name: str, value: object) -> None:
        if self.is_default(value):
            return
        if self.choices:
            check_choice(name, value, self.choices)
        is_switch = isinstance(self.default, bool)
        if is_switch and (getattr(value, "ndim", 0) > 0 or value not in (True, False)):
            raise DataError(f"{name}={value!r} must be True or False.")
        if self.check:
            self.check(name, value)


def option(
    default: Any = ...,
    *,
    kind: Kind,
    label: str,
    doc: str,
    group: Group = "model",
    choices: Sequence[object] = (),
    check: Check | None = None,
    kw_only: bool = True,
) -> Any:
    """Declare a keyword of a model, as a field of a class that is decorated by `with_options`.

    Parameters
    ----------
    default : optional
        Without one the option is required.
    kind : str
        How the value is tied to the triangle: ``"plain"`` if it is not, ``"names"``, ``"formula"``,
        ``"by_step"``, ``"age"``, ``"by_origin"``, ``"factors"``, ``"pattern"``, ``"tail"``,
        ``"origins"``, ``"dated"``, ``"severity"``, or ``"shaped"`` for an array that suits this
        triangle alone. A review is rolled forward by it.
    label : str
        A few words, for a report's list of judgements.
    doc : str
        The entry under Parameters in the class's docstring. Its first sentence is the flag's help.
    group : {"model", "averaging", "tail"}
        The judgement that it belongs to.
    choices : sequence, optional
        The only values allowed.
    check : callable, optional
        Is given the name and any value but the default, and raises `DataError` to refuse it.
    kw_only : bool
        False only for a formula, which may follow the triangle.
    """
    check_choice("kind", kind, get_args(Kind))
    default = MISSING if default is ... else default
    declared = Option(default, kind, label, " ".join(doc.split()), group, choices, check)
    return field(default=default, kw_only=kw_only, metadata={"option": declared})


@dataclass_transform(eq_default=False)
def with_options(cls: _Class) -> _Class:
    """Make a model a dataclass, and describe its options in its docstring.

    The first field holds the data, and the others are made by `option`.
    """
    text = inspect.cleandoc(cls.__doc__ or "")
    dataclass(eq=False, repr=False)(cls)
    entries = ["Parameters", "----------"]
    for one in fields(cls):
        declared = one.metadata.get("option")
        default = "" if one.default is MISSING else f", default {one.default!r}"
        entries.append(f"{one.name} : {getattr(one.type, '__name__', one.type)}{default}")
        entries += ["    " + x for x in textwrap.wrap(declared.doc, 92)] if declared else []
    summary, *sections = re.split(r"\n\n(?=[A-Z][\w ]+\n-{3,}\n)", text)
    cls.__doc__ = "\n\n".join([summary, "\n".join(entries), *sections]) + "\n"
    return cls


def options_of(model: type) -> dict[str, Option]:
    """Return a model's options by name.

    A class that writes its own constructor has one for each argument after the data. One that
    it does not declare is of the kind ``"shaped"``, unless it is named after another kind.
    """
    # mypy does not take a class as hashable, so callers cannot use the cached function itself.
    return _read_options(model)


@cache
def _read_options(model: Any) -> dict[str, Option]:
    known = fields(model) if is_dataclass(model) else ()
    declared = {one.name: one.metadata["option"] for one in known if one.metadata}
    found: dict[str, Option] = {}
    for one in list(inspect.signature(model).parameters.values())[1:]:
        if one.kind is one.VAR_KEYWORD:
            found = declared | found
        elif one.kind is not one.VAR_POSITIONAL:
            default = MISSING if one.default is one.empty else one.default
            kind: Any = (
                one.name if one.name in ("formula", "factors", "pattern", "tail") else "shaped"
            )
            plain = Option(default, kind, one.name.replace("_", " ").capitalize(), "")
            found[one.name] = replace(declared.get(one.name, plain), default=default)
    return found


def takes_any_keyword(model: type) -> bool:
    """Tell whether a class has a constructor of its own with ``**options``."""
    return inspect.getfullargspec(model).varkw is not None


def option_errors(
    model: type, name: str, given: Collection[str], others: Collection[str] = ()
) -> Iterator[tuple[str, str]]:
    """Yield each keyword that a model does not take, or that it needs, with a message.

    ``others`` are the keys that the caller handles itself.
    """
    options = options_of(model)
    for key in given:
        if key not in options and key not in others and not takes_any_keyword(model):
            known = (
                f"{nearest(key[:200], [*options, *others])} It takes {', '.join(options) or 'none'}"
            )
            yield key, f"The model {name} has no option {key}.{known}."
    for key, declared in options.items():
        if declared.required and key not in given:
            yield key, f"The model {name} needs the option {key}. Add it."


def checked_number(
    name: str,
    value: object,
    meaning: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    whole: bool = False,
    strict: bool = False,
) -> Any:
    """Return a value that must be a finite number from ``low`` to ``high``.

    ``meaning`` ends the sentence "It must be". With ``strict`` the limits themselves are refused.
    """
    kind = numbers.Integral if whole else numbers.Real
    number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    inside = low < number < high if strict else low <= number <= high
    if not inside or abs(number) == math.inf:
        raise DataError(f"{name}={value!r} must be {meaning}.")
    return int(number) if whole else float(number)


def number(meaning: str, low: float = -math.inf, high: float = math.inf, **kind: bool) -> Check:
    """Return `checked_number` as the ``check`` of an option."""
    return lambda name, value: checked_number(name, value, meaning, low, high, **kind)
