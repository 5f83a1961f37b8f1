"""The command line's flags for reading data and choosing a model, and the keywords behind them."""

from __future__ import annotations

import argparse
import inspect
import json
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import triangle_glm as tg
from triangle_glm.design.allowlist import check_untrusted
from triangle_glm.errors import DataError
from triangle_glm.models.batch import own_options

Table = dict[str, dict[str, Any]]
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}

COMPARED = ("mack", "glm", "lognormal", "kalman_link_ratio")
MODELS = {
    "glm": "GLM",
    "contingency_table": "ContingencyTable",
    "lognormal": "LogNormal",
    "bayes_lognormal": "BayesLogNormal",
    "empirical_bayes": "EmpiricalBayes",
    "kalman": "KalmanChainLadder",
    "kalman_hoerl": "KalmanHoerl",
    "kalman_lattice": "KalmanLattice",
    "kalman_link_ratio": "KalmanLinkRatio",
    "mack": "Mack",
    "hertig": "Hertig",
    "bornhuetter_ferguson": "BornhuetterFerguson",
    "cape_cod": "CapeCod",
    "benktander": "Benktander",
    "buhlmann_straub": "BuhlmannStraub",
    "hesselager_witting": "HesselagerWitting",
    "poisson_gamma": "PoissonGamma",
    "random_walk_credibility": "RandomWalkCredibility",
    "credibility": "Credibility",
}


def literal(text: str) -> Any:
    """Read a number, or a JSON list or object; anything else is text."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def column_or_numbers(text: str) -> Any:
    value = literal(text)
    return value if isinstance(value, list | dict) else text


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip() not in ("", "none"))


def cells(text: str) -> list[tuple[str, ...]]:
    pairs = [tuple(part.strip() for part in name.rsplit(":", 1)) for name in names(text)]
    if any(len(pair) != 2 for pair in pairs):
        raise argparse.ArgumentTypeError("write each cell as ORIGIN:AGE, as in 2019:24")
    return pairs


READING: Table = {
    "origin": {"metavar": "COLUMN", "help": "column of origin periods or accident dates"},
    "dev": {"metavar": "COLUMN", "help": "column of ages"},
    "valuation": {"metavar": "COLUMN", "help": "column of valuation dates"},
    "date": {"metavar": "COLUMN", "help": "column of payment dates"},
    "value": {"metavar": "COLUMN", "help": "column of amounts"},
    "exposure": {"type": column_or_numbers, "help": "column of premiums, or a JSON list by origin"},
    "grain": {"metavar": "Y|H|Q|M", "help": "length of an origin period"},
    "dev_grain": {"metavar": "Y|H|Q|M", "help": "length of a development period"},
    "as_of": {"metavar": "DATE", "help": "ignore what came after this date or period"},
    "year_end": {"type": int, "metavar": "MONTH", "help": "last month of the year, 1 to 12"},
    "layout": {"help": "wide, transposed, grid or long"},
    "sheet": {"help": "name of the worksheet, or its position from 0"},
    "cell_range": {"metavar": "A4:G10", "help": "the block of cells to read"},
    "encoding": {"help": "of a text file, such as cp1252"},
    "separator": {"metavar": "CHARACTER", "help": "between the fields of a text file"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, '.' or ','"},
    "dayfirst": {"action": argparse.BooleanOptionalAction, "help": "01/02/2024 is 1 February"},
    "missing": {"help": "blank or absent past cells are: unknown or zero"},
    "zeros": {"help": "zeros below the diagonal are: future or data"},
    "dash": {"help": "a dash in a cell is: zero or unknown"},
}

MODELLING: Table = {
    "formula": {"help": "terms of a formula model (default: 'row + column')"},
    "family": {"help": "poisson (default), gamma, inverse_gaussian, normal or tweedie"},
    "power": {"type": literal, "help": "the Tweedie variance power, or 'estimate'"},
    "weights": {"type": literal, "help": "prior weights, as a JSON list by origin or by cell"},
    "criterion": {"help": "of contingency_table: poisson, gamma, least_squares, zigzag, ..."},
    "c": {"type": float, "help": "the zigzag criterion's power"},
    "calibrate": {
        **_SWITCH,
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

EXCLUDING: Table = {
    "exclude_cells": {
        "type": cells,
        "metavar": "ORIGIN:AGE,...",
        "help": "as 2019:24,2020:12; a link ratio is named by the cell in which it ends",
    },
    "exclude_origins": {"type": names, "metavar": "ORIGINS"},
    "exclude_calendars": {"type": names, "metavar": "PERIODS"},
}

OUTPUT: Table = {
    "dev_periods": {"type": int, "metavar": "N", "help": "project a tail out to N periods in all"},
    "inflate": {
        "type": literal,
        "metavar": "RATE",
        "help": "future inflation: 0.03, or a JSON list",
    },
    "discount": {"type": literal, "metavar": "RATE", "help": "discount rate: 0.03, or a JSON list"},
    "bootstrap": {"type": int, "metavar": "N", "help": "also simulate N outcomes"},
    "seed": {"type": int, "metavar": "S", "help": "seed of the simulation"},
    "summary": {**_SWITCH, "help": "also give the model's estimates"},
    "checks": {**_SWITCH, "help": "also test the model's assumptions"},
    "report": {"metavar": "OUT", "help": "write a report to OUT.html or OUT.xlsx"},
}

TRIANGLE_OUTPUT: Table = {
    "estimator": {"help": "of lognormal: unbiased (default), ml, predictive or first_order"},
    "one_year": {**_SWITCH, "help": "also give the one-year claims development result"},
    "next_period": {"type": float, "metavar": "EXPOSURE", "help": "also predict the next origin"},
    "correlation": {
        "type": literal,
        "help": "between the triangles of --by: 0.25, or a JSON matrix",
    },
}

SCORING: Table = {
    "holdout": {"type": int, "metavar": "K", "help": "the number of diagonals to hold out"},
    "distribution": {"help": "of the prediction: normal, lognormal_ultimate, bootstrap, ..."},
    "draws": {"type": int, "metavar": "N", "help": "of a bootstrap (default: 10000)"},
    "seed": OUTPUT["seed"],
}

RECORD_DEFAULTS: dict[str, Any] = {name: name for name in ("claim", "accident", "date", "paid")}
RECORD_DEFAULTS |= {"reported": "report", "grain": "Y"}
_FILE_HINTS = (
    "as_of",
    "year_end",
    "sheet",
    "cell_range",
    "encoding",
    "separator",
    "decimal",
    "dayfirst",
)
RECORDS: Table = {
    "claim": {"metavar": "COLUMN", "help": "claim numbers (default: claim)"},
    "accident": {"metavar": "COLUMN", "help": "accident dates (default: accident)"},
    "reported": {"metavar": "COLUMN", "help": "dates of notification (default: report)"},
    "date": {"metavar": "COLUMN", "help": "dates of payments and revisions (default: date)"},
    "paid": {"metavar": "COLUMN", "help": "amounts paid on those dates (default: paid)"},
    "case": {"metavar": "COLUMN", "help": "case estimates outstanding after them"},
    "count": {"metavar": "COLUMN", "help": "numbers of claims, for grouped records"},
    "cumulative": {**_SWITCH, "help": "the paid amounts are each claim's total to date"},
    "grain": {"metavar": "Y|H|Q|M", "help": "length of a period (default: Y)"},
} | {name: READING[name] for name in _FILE_HINTS}

TREATY: Table = {
    "share": {"type": float, "help": "the part kept after a quota share, as 0.7"},
    "retention": {"type": float, "help": "the most paid on one claim"},
}

CLAIMS_MODELLING: Table = {
    "basis": {"help": "incurred (default with --case) or paid"},
    "counts": {"metavar": "MODEL", "help": "of the number of claims, such as poisson_gamma"},
    "exposure": {"type": literal, "help": "a JSON list by accident period (default: 1 each)"},
    "unexpired": {"type": literal, "help": "exposure still to run, for the part cbni"},
    "trend": {"type": float, "help": "annual growth of claim sizes (default: estimated)"},
    "tail": {"type": literal, "help": "a factor, or exponential"},
    "parameters": {"type": literal, "help": "known severity and pattern, as JSON"},
}


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def given(args: argparse.Namespace, table: Iterable[str]) -> dict[str, Any]:
    """Return the keywords of a table whose flags were used."""
    return {key: value for key in table if (value := getattr(args, key, None)) is not None}


def _model_name(typed: str) -> str:
    """Accept a model's name or its class's, in any letter case, with or without separators."""
    for name, class_name in MODELS.items():
        if re.sub(r"[-_ ]", "", typed).lower() in (name.replace("_", ""), class_name.lower()):
            return name
    raise DataError(f"There is no model {typed!r}. Choose one of {', '.join(MODELS)}.")


def choose_models(chosen: Iterable[str], args: argparse.Namespace) -> dict[str, partial[Any]]:
    """Give each model the options that it takes, refusing one that none of them takes."""
    options, models, used = given(args, MODELLING), {}, set()
    if getattr(args, "bootstrap", None) is not None:
        used.add("method")
    if "formula" in options:
        check_untrusted(options["formula"])
    for name in map(_model_name, chosen):
        model = getattr(tg, MODELS[name])
        own = own_options(model, options)
        for key, parameter in list(inspect.signature(model).parameters.items())[1:]:
            if parameter.default is parameter.empty and key not in own:
                raise DataError(f"The model {name} needs {flag(key)}.")
        models[name], used = partial(model, **own), used | set(own)
    if unused := [flag(key) for key in options if key not in used]:
        raise DataError(
            f"{', '.join(unused)} does not apply to the model {', '.join(models)}. Leave it out, "
            "or choose another --model."
        )
    return models


def in_flags(message: str, keywords: set[str]) -> str:
    """Rewrite the ``keyword=value`` advice of a message as the flag that a shell user would type."""

    def rewrite(match: re.Match[str]) -> str:
        keyword, value = match[1], match[2] or ""
        if keyword == "cumulative" and value:
            return "--cumulative" if value == "True" else "--incremental"
        if keyword not in keywords:
            return match[0]
        if value:
            return flag(keyword if value == "True" else f"no_{keyword}")
        return flag(keyword) + " " * bool(re.match(r"[\w'\"\[{(-]", message[match.end() :]))

    return re.sub(r"(?<![\w(.-])(\w+)=(?!=)(True|False)?", rewrite, message)
