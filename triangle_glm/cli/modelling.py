"""Choosing models from the registry, and giving each the options that it takes."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import Any

from triangle_glm.cli import pattern_files
from triangle_glm.cli.arguments import SWITCH, Table, add, flag, given, literal, names, setting
from triangle_glm.errors import DataError, nearest
from triangle_glm.models import registry

# This model is of claim records, and has a command of its own.
_OF_RECORDS = "claims"
# For a model that takes a pattern, these choose the factors of the chain ladder that gives it.
_SELECTING = (
    *("factors", "last", "average", "drop_high", "drop_low", "drop_above", "drop_below"),
    *("preserve", "last_after_exclusions"),
)

Spec = dict[str, Any]

MODELLING: Table = {
    "formula": {"help": "of a GLM or lognormal model (default: 'row + column', the chain ladder)"},
    "family": {"help": "poisson (ODP, the default), gamma, inverse_gaussian, normal or tweedie"},
    "power": {"type": literal, "help": "the Tweedie variance power, or 'estimate'"},
    "weights": {"type": literal, "help": "prior weights, as a JSON list by origin or by cell"},
    "criterion": {"help": "of contingency_table: poisson, gamma, least_squares, zigzag, ..."},
    "c": {"type": float, "help": "the zigzag criterion's power"},
    "calibrate": {
        **SWITCH,
        "help": "scale the fit to the data's sum",
    },
    "nonpositive": {"help": "zero and negative increments: drop, shift, mixture, mixture_by_age"},
    "negatives": {"metavar": "FORMULA", "help": "of lognormal: terms for the negative increments"},
    "shift": {"type": float, "help": "the constant of --nonpositive shift"},
    "prior": {
        "type": literal,
        "help": "the a priori loss ratio (ELR); or of a regression, such as row=[0.3,0.05]",
    },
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
    "variances": {"type": literal, "help": "such as observation=0.12,row=0.03"},
    "alpha": {"type": literal, "help": "Mack's weights: 0, 1 (default), 2 or any other power"},
    "sigma": {"type": literal, "help": "the last sigma: mack (default), log-linear or a number"},
    "mse": {"help": "Mack's estimation error: mack (default) or independence"},
    "average": {"type": literal, "help": "volume (default), simple, regression or geometric"},
    "last": {"type": literal, "metavar": "N", "help": "use the link ratios of the last N periods"},
    "last_after_exclusions": {**SWITCH, "help": "count those N among the link ratios not excluded"},
    "drop_high": {
        "type": literal,
        "metavar": "N",
        "help": "leave out each step's N highest ratios",
    },
    "drop_low": {"type": literal, "metavar": "N", "help": "and its N lowest"},
    "drop_above": {"type": literal, "metavar": "RATIO", "help": "leave out link ratios above this"},
    "drop_below": {"type": literal, "metavar": "RATIO", "help": "and those below this"},
    "preserve": {"type": int, "metavar": "N", "help": "but keep at least N link ratios in a step"},
    "factors": {
        "type": literal,
        "help": "selected age-to-age factors (LDFs): a list, 12=1.9,24=1.2 by age, or a file",
    },
    "tail": {
        "type": literal,
        "help": "a tail factor, or a curve: exponential, inverse_power, weibull or bondy",
    },
    "tail_se": {"type": float, "help": "standard error of the tail factor"},
    "tail_sigma": {"type": float, "help": "the tail's sigma"},
    "tail_decay": {"type": float, "help": "ratio of each tail payment to the one before"},
    "tail_from": {"type": literal, "metavar": "AGE", "help": "fit the tail curve from this age"},
    "tail_attach": {"type": literal, "metavar": "AGE", "help": "use the tail curve from this age"},
    "curve": {"help": "Clark's growth curve: weibull (default) or loglogistic"},
    "form": {"help": "of Clark's model: ldf (default) or cape_cod"},
    "max_age": {"type": literal, "metavar": "AGE", "help": "cut Clark's curve off at this age"},
    "pattern": {
        "type": literal,
        "help": "chain_ladder, additive, shares as a JSON list, or a file",
    },
    "trend": {"type": float, "help": "annual trend of the loss ratio or of claim costs"},
    "future_trend": {
        "type": float,
        "help": "of bornhuetter_ferguson: the annual trend after the latest diagonal",
    },
    "decay": {"type": float, "help": "Cape Cod's weight on each further origin"},
    "iterations": {"type": int, "help": "of Benktander (default: 2)"},
    "concentration": {"type": float, "help": "of Hesselager and Witting's random pattern"},
    "credibility": {"type": literal, "help": "the weight on each origin's own experience"},
    "step_covariance": {
        "type": literal,
        "help": "of kalman_hoerl: how its curve moves between origins, as a JSON matrix",
    },
    "mean": {
        "type": literal,
        "help": "of credibility: the a priori claim frequency of each origin",
    },
    "covariance": {"type": literal, "help": "of those frequencies, as a JSON matrix"},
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
    parser.add_argument(
        "--model",
        default="glm",
        help=f"one of {listed()} (default: glm; reserve adds a range from the calibrated model)",
    )


def add_options(parser: ArgumentParser) -> None:
    add(parser, "model options", MODELLING | OPTION)


def choose(chosen: Iterable[str], args: Namespace) -> dict[str, Spec]:
    """Return a spec for each model with the options that it takes, refusing one that none takes."""
    options = options_of(args)
    specs = {name: _spec(name, options, args) for name in map(registry.find, chosen)}
    used = {key for spec in specs.values() for key in spec}
    if getattr(args, "bootstrap", None) is not None:
        used.add("method")
    if selected := {key: options[key] for key in _SELECTING if key in options and key not in used}:
        for name, spec in specs.items():
            if "pattern" in _keywords(name) and "pattern" not in spec:
                spec["pattern"], used = {"model": "mack", **selected}, used | set(selected)
    if args.on is not None and "on" not in used:
        raise DataError(
            f"--on does not apply to {', '.join(specs)}, of a whole segment. Leave it out."
        )
    if unused := [key for key in options if key not in used]:
        known = [key for name in specs for key in _keywords(name)]
        raise DataError(
            f"{', '.join(map(_typed, unused))} does not apply to the model {', '.join(specs)}."
            f"{'' if unused[0] in MODELLING else nearest(unused[0], known)} Leave it out, or "
            "choose another --model."
        )
    return specs


def _spec(name: str, options: dict[str, Any], args: Namespace) -> Spec:
    from triangle_glm.models.batch import own_options

    if name == _OF_RECORDS:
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
    spec = own_options(model, options) | {"model": name}
    for key, required in _keywords(name).items():
        if required and key not in spec:
            raise DataError(f"The model {name} needs {_typed(key)}.")
    return spec if args.on is None or model.needs_segment else spec | {"on": args.on}


def options_of(args: Namespace) -> dict[str, Any]:
    """Return the keywords given by their own flags and by ``--option``, with any files read."""
    options = given(args, MODELLING)
    for key, value in args.option or ():
        if key in options:
            raise DataError(f"The option {key} is given twice. Leave one out.")
        options[key] = value
    for key in options.keys() & registry.FORMULAS:
        from triangle_glm.design.formula import check_untrusted

        check_untrusted(options[key])
    return pattern_files.resolved(options)


def _keywords(name: str) -> dict[str, bool]:
    """Return a model's options, each with whether it must be given."""
    from inspect import signature

    _, *options = signature(registry.load(name)).parameters.values()
    named = (one for one in options if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD))
    return {one.name: one.default is one.empty for one in named}


def _typed(keyword: str) -> str:
    return flag(keyword) if keyword in MODELLING else f"--option {keyword}"
