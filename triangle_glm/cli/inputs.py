"""A command's inputs: the data that its flags describe, and the models with their options."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import triangle_glm as tg
from triangle_glm._options import option_errors, options_of, takes_any_keyword
from triangle_glm.cli.console import announce, flag, given, refuse
from triangle_glm.cli.flags import (
    EXCLUDING,
    FILE_ONLY,
    MEASURES,
    ON,
    ONE_TRIANGLE,
    READING,
    selecting_options,
)
from triangle_glm.errors import DataError, check_choice, nearest
from triangle_glm.models import registry

Spec = dict[str, Any]


def load(args: Namespace) -> Any:
    """Return the triangle or segment that the flags describe."""
    data: Any
    if args.example:
        # --exposure names a column, but it may also hold the numbers themselves.
        numbers = isinstance(args.exposure, list | dict)
        own = ["valued_at", "exposure", "exposure_earned"] if numbers else ["valued_at"]
        refuse(args, [key for key in (*READING, *MEASURES, *ON) if key not in own], FILE_ONLY)
        check_choice("example", args.example, tg.datasets.sources())
        data = tg.datasets.load(args.example)
        if args.valued_at is not None:
            data = data.valued_at(args.valued_at)
        if numbers:
            data = data.with_exposure(args.exposure, earned=args.exposure_earned)
    elif measures := _measures(args):
        data = tg.read_segment(
            args.file, cumulative=_is_cumulative(args), **measures, **given(args, READING)
        )
        for line in dict.fromkeys(str(x.source) for x in data.measures.values() if x.source):
            announce(line, args)
    else:
        data = tg.read_triangle(args.file, cumulative=_is_cumulative(args), **given(args, READING))
        announce(str(data.source), args)
    if excluded := given(args, EXCLUDING):
        data = data.exclude(**{k.removeprefix("exclude_"): v for k, v in excluded.items()})
    return data


def load_portfolio(args: Namespace) -> tg.Portfolio:
    """Return a triangle for each group of ``--by``."""
    if args.example:
        refuse(args, ["by"], FILE_ONLY)
    refuse(args, EXCLUDING, ONE_TRIANGLE)
    hints = given(args, READING) | _measures(args)
    book = tg.Portfolio.from_file(args.file, by=args.by, cumulative=_is_cumulative(args), **hints)
    announce(str(book.source), args)
    return book


def _measures(args: Namespace) -> dict[str, Any]:
    """Return where each measure of a segment is, or nothing if one triangle is to be read."""
    if args.paid is None:
        for keyword in given(args, [*MEASURES, *ON]):
            raise DataError(
                f"{flag(keyword)} is for a segment, which also needs --paid NAME. Add that, or name "
                "the column of one triangle with --value."
            )
    else:
        refuse(args, ["value"], "names one triangle, and --paid those of a segment")
    return given(args, MEASURES)


def _is_cumulative(args: Namespace) -> bool:
    """Return whether the amounts are cumulative, which the user must have said."""
    if args.cumulative is None:
        raise DataError(
            f"Say whether the amounts in {args.file} are --cumulative or --incremental. That is "
            "never guessed, because incurred amounts can fall and increments can rise."
        )
    return bool(args.cumulative)


def chosen_models(names: Iterable[str], args: Namespace) -> dict[str, Spec]:
    """Return a spec for each model with the options that it takes, refusing one that none takes."""
    options = _given_options(args)
    specs = {name: _spec(name, options, args) for name in map(registry.find, names)}
    used = {key for spec in specs.values() for key in spec}
    if getattr(args, "bootstrap", None) is not None:
        used.add("method")
    known = {name: options_of(registry.load(name)) for name in specs}
    if selected := {k: x for k, x in options.items() if k not in used and k in selecting_options()}:
        # For a model that takes a pattern, these select the factors of the chain ladder behind it.
        for name, spec in specs.items():
            if "pattern" in known[name] and "pattern" not in spec:
                spec["pattern"] = {"model": "mack", **selected}
                used.update(selected)
    for key in [*options, *given(args, ON)]:
        if key not in used:
            hint = "" if key in args.model_flags else nearest(key, set().union(*known.values()))
            raise DataError(
                f"{key}= does not apply to the model {', '.join(specs)}.{hint} Leave it out, or "
                "choose another --model."
            )
    return specs


def _spec(name: str, options: dict[str, Any], args: Namespace) -> Spec:
    if name == "claims":
        raise DataError("That model is of claim records. Use the command triangle-glm claims.")
    model = registry.load(name)
    if model.needs_segment and args.paid is None:
        raise DataError(
            f"The model {name} fits several measures. Name them with --paid, and --incurred, --case "
            "or the counts."
        )
    if model.needs_portfolio and not getattr(args, "by", None):
        raise DataError(
            f"The model {name} fits several triangles together. Use reserve or backtest, and name "
            "the column that tells them apart with --by."
        )
    taken = options if takes_any_keyword(model) else options_of(model)
    spec = {key: value for key, value in options.items() if key in taken}
    for key, _ in option_errors(model, name, spec):
        raise DataError(f"The model {name} needs {flag(key)}.")
    spec["model"] = name
    return spec if args.on is None or model.needs_segment else spec | {"on": args.on}


def _given_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords given by their own flags and by ``--option``, with any files read."""
    options = given(args, args.model_flags)
    for key, value in args.option or ():
        if key in options:
            raise DataError(f"The option {key} is given twice. Leave one out.")
        options[key] = value
    for key in ("pattern", "factors"):
        # No pattern that has a name, such as chain_ladder, has a dot or a slash in it.
        if isinstance(path := options.get(key), str) and re.fullmatch(r"[^\[{].*[./\\].*", path):
            options |= _from_file(key, path, has_tail="tail" in options)
    return options


def _from_file(key: str, path: str, *, has_tail: bool) -> dict[str, Any]:
    """Return the options that a file of selected factors, or of a pattern, stands for."""
    from triangle_glm.readers.curves import read_pattern

    held = read_pattern(path)
    if key == "factors" and set(held) == {"factors"} and isinstance(held["factors"], dict):
        # With no grain, these are selections for the triangle's own ages, and may be a few.
        if "tail" in held["factors"]:
            if has_tail:
                raise DataError(f"{path} has a tail already. Leave out --tail.")
            held["tail"] = held["factors"].pop("tail")
        return held
    pattern = tg.Pattern.from_dict(held)
    if "grain" not in held and any(b - a == 1 for a, b in pairwise(pattern.ages)):
        raise DataError(
            f"The ages in {path} go up by 1, and a pattern's ages are in months. Write them as 12, "
            "24, 36, or if they are months, add the grain of the origins: Y, H, Q or M."
        )
    return {key: pattern}
