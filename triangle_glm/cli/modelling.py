"""Choosing models from the registry, and giving each the options that it takes."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from functools import partial
from typing import Any

from triangle_glm.cli.arguments import SWITCH, Table, add, flag, given, literal, names, setting
from triangle_glm.errors import DataError, nearest
from triangle_glm.models import registry

# This model is of claim records, and has a command of its own.
_OF_RECORDS = "claims"

MODELLING: Table = {
    "formula": {"help": "terms of a formula model (default: 'row + column')"},
    "family": {"help": "poisson (default), gamma, inverse_gaussian, normal or tweedie"},
    "power": {"type": literal, "help": "the Tweedie variance power, or 'estimate'"},
    "weights": {"type": literal, "help": "prior weights, as a JSON list by origin or by cell"},
    "criterion": {"help": "of contingency_table: poisson, gamma, least_squares, zigzag, ..."},
    "c": {"type": float, "help": "the zigzag criterion's power"},
    "calibrate": {
        **SWITCH,
        "help": "scale the fit to the data's sum",
    },
    "nonpositive": {"help": "zero and negative increments: drop, shift, mixture, mixture_by_age"},
    "shift": {"type": float, "help": "the constant of --nonpositive shift"},
    "prior": {"type": literal, "help": 'an expected ratio, or JSON such as {"row": [0.3, 0.05]}'},
    "method": {
        "help": "of --bootstrap: residual, parametric or refit; of empirical_bayes: reml or modal"
    },
    "exchangeable": {
        "type": names,
        "metavar": "TERMS",
        "help": "of empirical_bayes, as row,column",
    },
    "dynamic": {
        "type": names,
        "metavar": "EFFECTS",
        "help": "of kalman: row,column,calendar or none",
    },
    "variances": {"type": literal, "help": 'JSON such as {"observation": 0.12, "row": 0.03}'},
    "alpha": {"type": int, "help": "Mack's weights: 0, 1 (default) or 2"},
    "sigma": {"help": "the last sigma: mack (default) or log-linear"},
    "last": {"type": int, "metavar": "N", "help": "use the link ratios of the last N periods"},
    "factors": {"type": literal, "help": "selected development factors, as JSON"},
    "tail": {"type": literal, "help": "a factor, exponential or inverse_power"},
    "tail_se": {"type": float, "help": "standard error of the tail factor"},
    "tail_sigma": {"type": float, "help": "the tail's sigma"},
    "tail_decay": {"type": float, "help": "ratio of each tail payment to the one before"},
    "tail_from": {"type": literal, "metavar": "AGE", "help": "fit the tail curve from this age"},
    "tail_attach": {"type": literal, "metavar": "AGE", "help": "use the tail curve from this age"},
    "pattern": {"type": literal, "help": "chain_ladder, additive, or shares as a JSON list"},
    "trend": {"type": float, "help": "Cape Cod's annual trend"},
    "decay": {"type": float, "help": "Cape Cod's weight on each further origin"},
    "iterations": {"type": int, "help": "of Benktander (default: 2)"},
    "concentration": {"type": float, "help": "of Hesselager and Witting's random pattern"},
    "mean": {"type": literal, "help": "of the credibility model's levels"},
    "covariance": {"type": literal, "help": "of those levels, as a JSON matrix"},
}

OPTION: Table = {
    "option": {
        "type": setting,
        "action": "append",
        "metavar": "KEY=VALUE",
        "help": "any keyword of the model, such as one from another package; may be repeated",
    }
}


def listed() -> str:
    """Name the models, those of other packages included."""
    return ", ".join(name for name in registry.names() if name != _OF_RECORDS)


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("--model", default="glm", help=f"one of {listed()} (default: glm)")


def add_options(parser: ArgumentParser) -> None:
    add(parser, "model options", MODELLING | OPTION)


def choose(chosen: Iterable[str], args: Namespace) -> dict[str, partial[Any]]:
    """Give each model the options that it takes, refusing one that none of them takes."""
    from triangle_glm.models.batch import own_options

    options, models, used = options_of(args, MODELLING), {}, set()
    if getattr(args, "bootstrap", None) is not None:
        used.add("method")
    for name in map(registry.find, chosen):
        if name == _OF_RECORDS:
            raise DataError("That model is of claim records. Use the command triangle-glm claims.")
        model = registry.load(name)
        own = own_options(model, options)
        for key, required in _keywords(model).items():
            if required and key not in own:
                raise DataError(f"The model {name} needs {_typed(key)}.")
        models[name], used = partial(model, **own), used | set(own)
    if unused := [key for key in options if key not in used]:
        known = [key for model in models.values() for key in _keywords(model.func)]
        raise DataError(
            f"{', '.join(map(_typed, unused))} does not apply to the model {', '.join(models)}."
            f"{'' if unused[0] in MODELLING else nearest(unused[0], known)} Leave it out, or "
            "choose another --model."
        )
    return models


def options_of(args: Namespace, table: Table) -> dict[str, Any]:
    """Return the keywords given by the flags of a table and by ``--option``."""
    options = given(args, table)
    for key, value in args.option or ():
        if key in options:
            raise DataError(f"The option {key} is given twice. Leave one out.")
        options[key] = value
    if "formula" in options:
        from triangle_glm.design.allowlist import check_untrusted

        check_untrusted(options["formula"])
    return options


def _keywords(model: type) -> dict[str, bool]:
    """Return a model's options, each with whether it must be given."""
    from inspect import signature

    _, *options = signature(model).parameters.values()
    named = (one for one in options if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD))
    return {one.name: one.default is one.empty for one in named}


def _typed(keyword: str) -> str:
    return flag(keyword) if keyword in MODELLING else f"--option {keyword}"
