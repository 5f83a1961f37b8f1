"""The public names, signatures and flags are pinned in data/api.txt.

A line there may be added, or gain an optional keyword. Run this module to rewrite the file.
"""

import inspect
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import triangle_glm as tg
from triangle_glm import _parser
from triangle_glm.models.base import Results

PINNED = Path(__file__).parent / "data" / "api.txt"
# What public calls return, besides results and reserves. Users never build these.
RETURNED = {"Backtest", "Comparison", "PortfolioTotal", "PortfolioSample", "LatticeAutoregression"}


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
                if not member.startswith("_"):
                    yield f"{name}.{member}", getattr(owner, member)


def public_objects():
    objects = {name: getattr(tg, name) for name in tg.__all__}
    objects |= {f"datasets.{name}": getattr(tg.datasets, name) for name in tg.datasets.__all__}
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


def interface():
    lines = [described(name, value) for name, value in sorted(public_objects().items())]
    [commands] = _parser.build()._subparsers._group_actions
    for command, parser in commands.choices.items():
        lines += [f"{command} {flag}" for flag in sorted(parser._option_string_actions)]
    return lines


CLASSES = returned_classes()


def test_the_public_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text().splitlines()


def has_example(name, value):
    """An override may rely on the example that it inherits, or on statsmodels' documentation."""
    owner, _, member = name.partition(".")
    bases = getattr(CLASSES.get(owner) or getattr(tg, owner), "__mro__", ()) if member else ()
    versions = [value, *(getattr(base, member) for base in bases if member in vars(base))]
    return any(
        ">>>" in (one.__doc__ or "") or one.__module__.startswith("statsmodels") for one in versions
    )


def test_every_public_function_and_class_has_an_example():
    callables = {name: value for name, value in public_objects().items() if callable(value)}
    assert [name for name, value in callables.items() if not has_example(name, value)] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
