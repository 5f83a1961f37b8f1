"""The public names, signatures and flags are pinned in data/api.txt.

A call that gains a keyword gets a new line, and its old one must still hold. Run this module to add
what is new. Delete a line only for a break that the upgrade page lists.
"""

import argparse
import ast
import inspect
from functools import cache, reduce
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import pytest

import triangle_glm as tg
from triangle_glm.cli import flags as grammar
from triangle_glm.models import registry
from triangle_glm.models.base import Results

PINNED = Path(__file__).parent / "data" / "api.txt"
STUB = Path(tg.__file__).with_suffix(".pyi")
# What public calls return, besides results and reserves. Users never build these.
RETURNED = {
    "ReviewResult",
    "SegmentResult",
    "Backtest",
    "FormulaSearch",
    "Validation",
    "Comparison",
    "PortfolioTotal",
    "PortfolioSample",
    "LatticeAutoregression",
}

# What a model supplies. These are pinned, and shown by example, on the base classes alone.
HOOKS = {
    *("estimate", "title", "expected", "standardized", "project", "sampler", "describe"),
    *("linearize", "gradient", "panels", "own_checks", "future_cells"),
    *("bootstrap_methods", "predictive", "refits_quickly", "needs_segment"),
    *("needs_portfolio", "on_basis", "builds_on_latest", "covers_unexpired"),
    *("one_year_view", "check_reasonableness"),
}

INTERNAL = (
    "amounts",
    "analytic",
    "distribution_name",
    "matched",
    "mean",
    "means",
    "moments",
    "replace",
    "scaled",
)
# Fields through which the package's own modules talk. The manual leaves them out, and they may change.
UNPROMISED = {
    *("CredibilityReserve.variation", "Combination.future"),
    *(
        f"{owner}.{member}"
        for owner in ("Reserve", "Combination", "Selection")
        for member in INTERNAL
    ),
    *("SegmentResult.baseline", "SegmentResult.booking", "SegmentResult.data"),
    *("ReviewResult.record", "ReviewResult.close", "ReviewResult.history"),
    *(f"ManualResults.{member}" for member in ("bootstrap", "reserve", "run_off")),
}


def returned_classes():
    found = {}
    for module in walk_packages(tg.__path__, "triangle_glm."):
        if not module.name.endswith("__main__"):
            for name, value in vars(import_module(module.name)).items():
                own = inspect.isclass(value) and value.__module__ == module.name
                if own and (name in RETURNED or issubclass(value, Results | tg.Reserve)):
                    found[name] = value
    return {name: value for name, value in found.items() if name not in tg.__all__}


def members(name, owner):
    """Yield the public members that the package defines, each under the first class to have it."""
    for base in owner.__mro__:
        pinned_elsewhere = base is not owner and base.__name__ in (*tg.__all__, *CLASSES)
        if base.__module__.startswith("triangle_glm") and not pinned_elsewhere:
            for member in vars(base):
                inherited = member in HOOKS and base not in (tg.Model, tg.Results)
                # A model's options are pinned in its signature.
                is_option = member in getattr(owner, "__dataclass_fields__", ()) and issubclass(
                    owner, tg.Model
                )
                shared = is_option or f"{base.__name__}.{member}" in UNPROMISED
                if not (member.startswith("_") or inherited or shared):
                    yield f"{name}.{member}", getattr(owner, member)


def public_objects():
    objects = {name: getattr(tg, name) for name in tg.__all__}
    for home in tg._MODULES:
        objects |= {f"{home}.{x}": getattr(objects[home], x) for x in objects[home].__all__}
    for name, value in (objects | CLASSES).items():
        if inspect.isclass(value):
            objects |= dict(members(name, value))
    return objects


def described(name, value):
    built_by_us = name in ("Reserve", "ReserveSample", "Claims")
    if built_by_us or not callable(value) or name.endswith(("Error", "Warning")):
        return name
    signature = inspect.signature(value)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(plain)}"


def flags(parser, prefix=""):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from flags(inner, f"{prefix}{command} ")
        elif prefix:
            yield from (prefix + flag for flag in action.option_strings)


@cache
def commands():
    parser, each = grammar.build()
    each["claims"].add_options(["claims"])
    for name in ("reserve", "compare", "backtest"):
        each[name].add_options(model for model in registry.OWN if model != "claims")
    return sorted(flags(parser))


def interface():
    return [described(name, value) for name, value in sorted(public_objects().items())] + commands()


CLASSES = returned_classes()


def parameters(line):
    """Split a pinned signature into its positional and its keyword-only parameters."""
    spec = ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args
    named = [argument.arg for argument in spec.posonlyargs + spec.args]
    defaults = [None] * (len(named) - len(spec.defaults)) + spec.defaults
    keywords = zip(spec.kwonlyargs, spec.kw_defaults, strict=True)
    return (
        [(name, x and ast.unparse(x)) for name, x in zip(named, defaults, strict=True)],
        {argument.arg: x and ast.unparse(x) for argument, x in keywords},
    )


def still_holds(old, new):
    """Tell whether every call that suited the old line suits the new one."""
    if old == new or "(" not in old or "(" not in new:
        return old == new
    (placed, keywords), (now_placed, now_keywords) = parameters(old), parameters(new)
    added = [default for _, default in now_placed[len(placed) :]]
    added += [default for name, default in now_keywords.items() if name not in keywords]
    now = dict(now_placed) | now_keywords
    named = [name for name, _ in now_placed[: len(placed)]] == [name for name, _ in placed]
    # A required argument may gain a default; a default may not change.
    same = all(k in now and x in (None, now[k]) for k, x in (dict(placed) | keywords).items())
    return named and same and None not in added


def current(line):
    """Return today's line for a pinned name, which a class may now inherit."""
    name = line.partition("(")[0]
    if " " in name:
        return name if name in commands() else ""
    owner, *path = name.split(".")
    return described(name, reduce(getattr, path, CLASSES.get(owner) or getattr(tg, owner)))


def test_every_pinned_line_still_holds():
    lines = PINNED.read_text().splitlines()
    assert [line for line in lines if not still_holds(line, current(line))] == []


@pytest.mark.parametrize("new", ["f(a, *, c=2)", "f(b, *, c=1)", "f(a, *, c=1, d)", "f(a)"])
def test_a_changed_default_name_or_requirement_is_a_break(new):
    assert still_holds("f(a, *, c=1)", "f(a, b=0, *, d=2, c=1)")
    assert not still_holds("f(a, *, c=1)", new)


def unpinned():
    pinned = set(PINNED.read_text().splitlines())
    return [line for line in interface() if line not in pinned]


def test_nothing_is_public_without_being_pinned():
    assert unpinned() == []


def has_example(name, value):
    """An override may rely on the example that it inherits, or on statsmodels' documentation."""
    owner, _, member = name.partition(".")
    # The manual's page on writing a model is the example of its hooks and parts. Users build
    # neither exceptions nor the classes that calls return.
    if owner == "extending" or name.endswith("Error") or name in CLASSES:
        return True
    if member in HOOKS:
        return bool(value.__doc__)
    bases = getattr(CLASSES.get(owner) or getattr(tg, owner), "__mro__", ()) if member else ()
    versions = [value, *(getattr(base, member) for base in bases if member in vars(base))]
    return any(
        ">>>" in (one.__doc__ or "") or one.__module__.startswith("statsmodels") for one in versions
    )


def test_every_public_function_and_class_has_an_example():
    callables = {name: value for name, value in public_objects().items() if callable(value)}
    assert [name for name, value in callables.items() if not has_example(name, value)] == []


def stub():
    """Write out for type checkers the names that the package loads on first use."""
    lines = [f"from triangle_glm import {name} as {name}" for name in tg._MODULES]
    lines += [f"from {home} import {name} as {name}" for name, home in tg._LAZY.items()]
    heading = "# Written by `python -m tests.test_api`.\n# ruff: noqa: I001\n# fmt: off"
    return "\n".join([heading, *sorted(lines), "", "__version__: str", ""])


def test_type_checkers_see_every_public_name():
    assert STUB.read_text() == stub()


if __name__ == "__main__":
    STUB.write_text(stub())
    PINNED.write_text(PINNED.read_text() + "".join(f"{line}\n" for line in unpinned()))
