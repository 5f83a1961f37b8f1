"""The commands and their flags.

A table maps a Python keyword to the settings of its flag: ``dev_grain`` is ``--dev-grain``, unless the
settings have other ``spellings``. A flag that was not used is None. The flags of a model are not listed
here, since they follow from its declared options. Nothing heavy is imported until a model is named, so
that ``--help`` answers at once.
"""

from __future__ import annotations

from argparse import (
    SUPPRESS,
    Action,
    ArgumentParser,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Iterable, Mapping
from contextlib import suppress
from textwrap import fill
from typing import Any, NamedTuple, NoReturn

from triangle_glm._options import Option, options_of
from triangle_glm._version import __version__
from triangle_glm.cli.console import (
    bounds,
    cells,
    column_or_numbers,
    conditions,
    flag,
    literal,
    names,
    setting,
)
from triangle_glm.errors import DataError
from triangle_glm.models import registry

Flags = dict[str, dict[str, Any]]

COMPARED = ("mack", "glm", "lognormal", "kalman_link_ratio")
FILE_ONLY = "applies to a FILE, not to --example"
ONE_TRIANGLE = "applies to one triangle, not to those of --by"
SWITCH: dict[str, Any] = {"action": "store_const", "const": True}


class _Where(Action):
    """Gather the conditions of every use of the flag; a column named twice has both values."""

    def __call__(self, parser: Any, args: Any, values: Any, option: Any = None) -> None:
        where = args.where = args.where or {}
        for name, value in values:
            pair = [where[name], value] if name in where else []
            negated = [x["not"] for x in pair if isinstance(x, dict) and "not" in x]
            if len(negated) == 1:
                parser.error(f"--where has both = and != for {name}. Keep one.")
            both = [x for own in negated or pair for x in (own if isinstance(own, list) else [own])]
            where[name] = {"not": both} if negated else both or value


READING: Flags = {
    "origin": {"metavar": "COLUMN", "help": "column of origin periods or accident dates"},
    "dev": {"metavar": "COLUMN", "help": "column of ages"},
    "valuation": {"metavar": "COLUMN", "help": "column of valuation dates"},
    "date": {"metavar": "COLUMN", "help": "column of payment dates"},
    "value": {"metavar": "COLUMN", "help": "column of amounts"},
    "exposure": {
        "type": column_or_numbers,
        "help": "column of premiums, a JSON list by origin, or a table: "
        "file=premium.csv,origin=year,value=earned",
    },
    "exposure_earned": {
        "action": BooleanOptionalAction,
        "help": "an unfinished period's exposure is that earned so far (default: as it is headed)",
    },
    "underwriting": {
        "action": BooleanOptionalAction,
        "help": "the origins are underwriting periods (default: as they are headed)",
    },
    "grain": {"metavar": "Y|H|Q|M", "help": "length of an origin period"},
    "dev_grain": {"metavar": "Y|H|Q|M", "help": "length of a development period"},
    "as_of": {"metavar": "DATE", "help": "ignore what came after this date or period"},
    "valued_at": {"metavar": "DATE", "help": "of a last diagonal that covers part of a period"},
    "year_end": {"type": int, "metavar": "MONTH", "help": "last month of the year, 1 to 12"},
    "layout": {"help": "wide, transposed, grid or long"},
    "sheet": {"help": "name of the worksheet, or its position from 0"},
    "cell_range": {"metavar": "A4:G10", "help": "the block of cells to read"},
    "encoding": {"help": "of a text file, such as cp1252"},
    "separator": {"metavar": "CHARACTER", "help": "between the fields of a text file"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, '.' or ','"},
    "dayfirst": {"action": BooleanOptionalAction, "help": "01/02/2024 is 1 February"},
    "missing": {"help": "blank or absent past cells are: unknown or zero"},
    "zeros": {"help": "zeros below the diagonal are: future or data"},
    "dash": {"help": "a dash in a cell is: zero or unknown"},
    "ratio_to": {
        "type": literal,
        "metavar": "COLUMN",
        "help": "the cells are ratios to this premium",
    },
    "add_up": {
        **SWITCH,
        "help": "add the rows of each cell, such as payments by lag; or duplicated transactions",
    },
    "year_length": {
        "type": float,
        "metavar": "365",
        "help": "dates are numbers, so many to a year",
    },
    "without_prior": {**SWITCH, "help": "leave a row such as Prior out of the reserve"},
    "where": {
        "type": conditions,
        "action": _Where,
        "metavar": "COLUMN=VALUE",
        "help": "read only these rows; COLUMN!=VALUE leaves rows out, and COLUMN= is a blank; "
        "may be repeated",
    },
    "claim": {
        "metavar": "COLUMN",
        "help": "column of claim numbers, for counts, balances and layers",
    },
    "layer": {
        "type": bounds,
        "metavar": "FROM,TO",
        "help": "of each claim: 0,100000 or 100000,inf",
    },
}
EXCLUDING: Flags = {
    "exclude_cells": {"type": cells, "metavar": "ORIGIN:AGE,...", "help": "as 2019:24,2020:12"},
    "exclude_links": {
        "type": cells,
        "metavar": "ORIGIN:AGE,...",
        "help": "link ratios, each by the age at which it starts, as 2019:12 or 2019:12-24",
    },
    "exclude_origins": {"type": names, "metavar": "ORIGINS", "help": "as 2019,2020"},
    "exclude_calendars": {"type": names, "metavar": "PERIODS", "help": "diagonals, as 2020,2021"},
}

MEASURES: Flags = {
    "paid": {"metavar": "NAME", "help": "the column, sheet or block of paid amounts"},
    "incurred": {"metavar": "NAME", "help": "that of paid plus case reserves"},
    "case": {"metavar": "NAME", "help": "that of case reserves, in place of --incurred"},
    "case_balance": {
        "metavar": "COLUMN",
        "help": "each claim's case reserve after a transaction, where --case is its change",
    },
    "reported_count": {"metavar": "NAME", "help": "that of the numbers of claims reported"},
    "closed_count": {"metavar": "NAME", "help": "that of the numbers of claims closed"},
}
ON: Flags = {
    "on": {
        "choices": [name for name in MEASURES if name != "case_balance"],
        "metavar": "MEASURE",
        "help": "what a model of one triangle fits: paid (default), incurred, reported_count, ...; "
        "the reserve of incurred is the IBNR, without the case reserves",
    }
}

BY: dict[str, Any] = {
    "type": names,
    "metavar": "COLUMNS",
    "help": "a triangle for each group, as company,line; or 'sheet' for each sheet or block",
}
DRAFTING: Flags = {
    "by": {**BY, "help": "a segment for each group of rows, as company,line"},
    "leave_out": {"type": names, "metavar": "NAMES", "help": "classes to leave out, as net,ceded"},
    "distinct": {**SWITCH, "help": "the tables are separate classes, though that does not show"},
    "premium": {"metavar": "FILE", "help": "a table of premiums by origin, and by line"},
}
OUTPUT: Flags = {
    "dev_periods": {
        "type": literal,
        "metavar": "N",
        "help": "project a tail out to N periods in all; auto goes on until nothing is open",
    },
    "inflate": {
        "type": literal,
        "metavar": "RATE",
        "help": "future inflation: 0.03, or a JSON list",
    },
    "discount": {
        "type": literal,
        "metavar": "RATE",
        "help": "0.03, a JSON list of spot rates, or a file of terms in years and their rates; "
        "the nominal table is printed first",
    },
    "bootstrap": {"type": int, "metavar": "N", "help": "also simulate N outcomes"},
    "seed": {"type": int, "metavar": "S", "help": "seed of the simulation"},
    "summary": {**SWITCH, "help": "also give the model's estimates"},
    "checks": {**SWITCH, "help": "also test the model's assumptions"},
    "report": {"metavar": "OUT", "help": "write a report to OUT.html or OUT.xlsx"},
}

COVER: Flags = {
    "earned": {
        "action": BooleanOptionalAction,
        "help": "in mid-period, reserve only accidents up to the valuation; or whole origins",
    },
    "earned_shares": {
        "dest": "earned",
        "type": literal,
        "metavar": "SHARES",
        "help": "for underwriting years, the earned shares, such as 2023=0.9,2024=0.4",
    },
    "basis": {"help": "of a model of both: paid (default), or incurred for the IBNR"},
}
FUTURE: Flags = {
    "future_trend": {
        "type": float,
        "metavar": "RATE",
        "help": "of a formula: the annual calendar trend after the valuation, in place of its own",
    },
    "future_trend_se": {"type": float, "metavar": "SE", "help": "the standard error of that rate"},
}
VIEWS: Flags = FUTURE | {
    "estimator": {"help": "of lognormal: unbiased (default), ml, predictive or first_order"},
    "one_year": {**SWITCH, "help": "also give the one-year claims development result (CDR)"},
    "run_off": {**SWITCH, "help": "also give the one-year error of each future year"},
    "risk_margin": {
        "type": float,
        "nargs": "?",
        "const": True,
        "metavar": "COST",
        "help": "also give the risk margin, by the EU rule or at this cost; needs --discount",
    },
    "next_period": {
        "type": float,
        "metavar": "EXPOSURE",
        "help": "also predict the next origin, from a credibility model",
    },
    "leave_out": {
        "action": "append",
        "metavar": "KEY",
        "help": "a triangle of --by to leave out on purpose, since there is no total while one fails; "
        "may be repeated",
    },
    "correlation": {
        "type": literal,
        "help": "between the triangles of --by: 0.25, a JSON matrix, or residuals to estimate it",
    },
}
SCORING: Flags = {
    "holdout": {"type": int, "metavar": "K", "help": "the number of diagonals to hold out"},
    "distribution": {"help": "of the prediction: normal, lognormal_ultimate, bootstrap, ..."},
    "draws": {"type": int, "metavar": "N", "help": "of a bootstrap (default: 10000)"},
    "seed": OUTPUT["seed"],
}
COMPARING = SCORING | {"dev_periods": OUTPUT["dev_periods"]} | COVER
_ANY_MODEL: Flags = {
    "method": {
        "help": "of --bootstrap: residual, parametric or refit; of empirical_bayes: reml or modal"
    },
    "option": {
        "type": setting,
        "action": "append",
        "metavar": "KEY=VALUE",
        "help": "any keyword of the model, such as one whose flag the command uses itself; the value "
        "is read as JSON if it can be; may be repeated",
    },
}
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
RECORDS: Flags = {
    "claim": {"metavar": "COLUMN", "help": "claim numbers (default: claim)"},
    "accident": {"metavar": "COLUMN", "help": "accident dates (default: accident)"},
    "reported": {"metavar": "COLUMN", "help": "dates of notification (default: report)"},
    "date": {"metavar": "COLUMN", "help": "dates of payments and revisions (default: date)"},
    "paid": {"metavar": "COLUMN", "help": "amounts paid on those dates (default: paid)"},
    "case": {"metavar": "COLUMN", "help": "case estimates outstanding after them (default: none)"},
    "case_movement": {"metavar": "COLUMN", "help": "or the changes in those estimates"},
    "count": {"metavar": "COLUMN", "help": "numbers of claims, for grouped records"},
    "cumulative": {**SWITCH, "help": "the paid amounts are each claim's total to date"},
    "grain": {"metavar": "Y|H|Q|M", "help": "length of a period (default: Y)"},
} | {name: READING[name] for name in _FILE_HINTS}

TREATY: Flags = {
    "share": {"type": float, "help": "the part kept after a quota share, as 0.7"},
    "retention": {"type": float, "help": "the most paid on one claim"},
}

SIDE: Flags = {"ceded": {**SWITCH, "help": "reserve what the reinsurers pay, not what is kept"}}


# The commands


class Command(NamedTuple):
    """One command of the program.

    Attributes
    ----------
    function : str
        The one that runs it, as ``module:name`` within this package.
    flags : dict
        Its tables of flags, by their title in the help.
    example : dict, optional
        The settings of ``--example``, for a command that takes either that or a FILE.
    cumulative : str, optional
        For a command that has ``--cumulative`` and ``--incremental``, the end of their help.
    renamed : mapping
        The Python keywords whose flags have other names.
    """

    summary: str
    function: str
    flags: dict[str, Flags]
    usage: str | None = None
    example: dict[str, Any] | None = None
    cumulative: str | None = None
    renamed: Mapping[str, str] = {}


_READING_TITLE = "reading the file (needed only where it is ambiguous)"
_FILE = {"spellings": ["file"], "metavar": "FILE", "help": "a text, Excel or Parquet file"}
_FORCE = {**SWITCH, "help": "replace the output if it exists"}
_OUTPUT_FILE = {"spellings": ["-o", "--output"], "metavar": "REVIEW"}


def _fitting(summary: str, function: str, output: Flags, **model: Any) -> Command:
    """Describe a command that fits models to triangles, given the settings of its ``--model``."""
    flags = {
        "": {"model": model},
        "what to give": output,
        "reading several measures, as a segment": MEASURES | ON,
        _READING_TITLE: READING,
        "leaving link ratios or cells out of the fit": EXCLUDING,
        "options of any model": _ANY_MODEL,
    }
    usage = "%(prog)s FILE (--cumulative | --incremental) [options]"
    example = {"metavar": "NAME", "help": "a bundled triangle, such as taylor_ashe"}
    return Command(summary, function, flags, usage, example, cumulative="")


def _opening(review: str, previous: str) -> Flags:
    """Return the flags of a command that opens a review file, given the help of two of them."""
    return {
        "review": {"spellings": ["review"], "metavar": "REVIEW", "help": review},
        "previous": {"metavar": "RECORD", "help": previous},
        "allow_data": {
            "action": "append",
            "metavar": "DIR",
            "help": "let the review read data in DIR as well as in its own folder; may be repeated",
        },
    }


_FITTING_COMMANDS = {
    "reserve": _fitting(
        "Estimate a reserve and its error from a triangle.",
        "fitting:reserve",
        {"by": BY} | OUTPUT | COVER | VIEWS,
        help="by default glm, with a range from a model whose intervals hold",
    ),
    "compare": _fitting(
        "Set several models of one triangle side by side.",
        "fitting:compare",
        COMPARING,
        spellings=["--model", "--models"],
        type=names,
        action="extend",
        help=f"several, with commas (default: {','.join(COMPARED)}); an option goes to each that "
        "takes it",
    ),
    "backtest": _fitting(
        "Score a model on held-out diagonals.",
        "fitting:backtest",
        {"by": BY} | SCORING,
        default="glm",
        help="by default glm",
    ),
}
_COMMANDS = _FITTING_COMMANDS | {
    "claims": Command(
        "Reserve reported and unreported claims from records.",
        "fitting:claims",
        {"what to give": OUTPUT, "reading the records": RECORDS, "reinsurance": TREATY | SIDE},
        usage="%(prog)s FILE [options]",
        example={"action": "store_true", "help": "invented records to try it on"},
        # --report writes a file, so advice about the keyword report= must name another flag.
        renamed={"report": "reported"},
    ),
    "inspect": Command(
        "List the triangles in a file, and the flags that read each.",
        "inspect:run",
        {
            "": {"file": _FILE, "by": {**BY, "help": "a table's keys, as company,line"}},
            _READING_TITLE: READING,
        },
        usage="%(prog)s FILE [options]",
        cumulative=", if you know",
    ),
    "review": Command(
        "Keep a review's judgements in one file: draft it, run it, roll it forward.", "", {}
    ),
}
_REVIEW_COMMANDS = {
    "init": Command(
        "Write a commented first draft for a file of data.",
        "review:init",
        {
            "": {
                "output": {**_OUTPUT_FILE, "default": "review.toml", "help": "the draft"},
                "force": _FORCE,
            },
            "choosing the segments": DRAFTING,
            _READING_TITLE: MEASURES | READING,
        },
        usage="%(prog)s (FILE | --example) [-o REVIEW] [options]",
        example={**SWITCH, "help": "made-up data of three lines, at three dates"},
        cumulative=", unless the file says so",
    ),
    "run": Command(
        "Work out the figures of a review.",
        "review:run",
        {
            "": {
                **_opening(
                    "a review file, or a saved record", "explain the change since this record"
                ),
                "report": {
                    "action": "append",
                    "metavar": "FILE",
                    "help": "write a pack, .xlsx or .html; may be repeated",
                },
                "save": {"metavar": "RECORD", "help": "write a JSON record that stands alone"},
                "force": {**SWITCH, "help": "let --save replace another valuation's record"},
                "workers": {"type": int, "metavar": "N", "help": "run the segments in N processes"},
            }
        },
    ),
    "roll": Command(
        "Carry a review's judgements to new data.",
        "review:roll",
        {
            "": {
                **_opening("last time's review file", "take the old data from this record"),
                "data": {
                    "required": True,
                    "action": "append",
                    "metavar": "NEW",
                    "help": "the new file, or a folder of files with the old names, or "
                    "SEGMENT=FILE for each",
                },
                "output": {**_OUTPUT_FILE, "required": True, "help": "the new review"},
                "force": _FORCE,
            },
            "dating the new data": {key: READING[key] for key in ("as_of", "valued_at")},
        },
    ),
    "open": Command(
        "Make a review's selections by clicking, on a local web page.",
        "review:serve",
        {
            "": {
                **_opening("a review file", "show this record's figures too"),
                "port": {
                    "type": int,
                    "default": 0,
                    "metavar": "N",
                    "help": "by default a free one",
                },
                "no_browser": {"action": "store_true", "help": "only print the address"},
            }
        },
    ),
}


# The parser


def _add_table(group: Any, table: Flags) -> None:
    for keyword, settings in table.items():
        others = dict(settings)
        group.add_argument(*others.pop("spellings", [flag(keyword)]), **others)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")

    def add_flags(self, title: str, table: Flags) -> None:
        """Add the flags of a table, under a title in the help if it has one."""
        _add_table(self.add_argument_group(title) if title else self, table)

    def add_options(self, models: Iterable[str]) -> None:
        """Add a flag for each option of some models, unless the command has one of that name."""
        offered = ["method"] if "--method" in self._option_string_actions else []
        for model in models:
            options = model_options(model).items()
            own = {key: x for key, x in options if flag(key) not in self._option_string_actions}
            self.add_flags(f"options of {model}", {key: _settings(x) for key, x in own.items()})
            offered += [key for key, _ in options if key in own or key in FUTURE]
        self.set_defaults(model_flags=offered)


def selecting_options() -> dict[str, Option]:
    """Return the options that select the factors of a chain ladder."""
    options = options_of(registry.load("mack")).items()
    return {key: option for key, option in options if option.group == "averaging"}


def model_options(name: str) -> dict[str, Option]:
    """Return a model's options. One that takes a pattern may also select the factors behind it."""
    options = options_of(registry.load(name))
    if "pattern" not in options:
        return options
    return options | {key: x for key, x in selecting_options().items() if key not in options}


def _settings(option: Option) -> dict[str, Any]:
    """Return the settings of an option's flag."""
    text = (option.help or option.label).replace("%", "%%")
    if isinstance(option.default, bool):
        return {"action": BooleanOptionalAction, "help": text}
    if option.default is not None and not option.required:
        text += f" Default: {option.default!r}."
    reader = {"formula": str, "names": names}.get(option.kind, literal)
    return {"type": reader, "help": text}


def _list_of_models() -> str:
    others = [name for name in registry.names() if name not in (*registry.USUAL, "claims")]
    usual = [f"  {name:22}{summary}" for name, summary in registry.USUAL.items()]
    more = fill(", ".join(others), 78, initial_indent="  ", subsequent_indent="  ")
    hint = (
        "A model's own flags, such as --formula, are listed by: --model NAME --help\n"
        "For a model that takes a --pattern, --factors, --last and --average select\n"
        "the factors of a chain ladder on the same triangle, whose pattern is used."
    )
    return "\n".join(["the usual models:", *usual, "", "other models:", more, "", hint])


def _add_command(group: Any, name: str, command: Command) -> None:
    parser = group.add_parser(
        name,
        help=command.summary,
        description=command.summary,
        usage=command.usage,
        allow_abbrev=False,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.set_defaults(function=command.function, renamed=command.renamed)
    parser.add_argument("--json", action="store_true", default=SUPPRESS, help="print only JSON")
    if command.example is not None:
        sources = {"file": {**_FILE, "nargs": "?"}, "example": command.example}
        _add_table(parser.add_mutually_exclusive_group(required=True), sources)
    if (remark := command.cumulative) is not None:
        kinds = {
            "cumulative": {**SWITCH, "help": f"the amounts are totals to date{remark}"},
            "incremental": {
                **SWITCH,
                "dest": "cumulative",
                "const": False,
                "help": f"the amounts are those of each period{remark}",
            },
        }
        _add_table(parser.add_mutually_exclusive_group(), kinds)
    for title, table in command.flags.items():
        parser.add_flags(title, table)


def build() -> tuple[_Parser, dict[str, _Parser]]:
    """Return the parser, with no model's flags yet, and the parser of each command."""
    parser = _Parser(prog="triangle-glm", description="Claims reserves with prediction errors.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.set_defaults(json=False, status=0)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        _add_command(commands, name, command)
    actions = commands.choices["review"].add_subparsers(
        dest="action", required=True, metavar="ACTION"
    )
    for name, command in _REVIEW_COMMANDS.items():
        _add_command(actions, name, command)
    return parser, commands.choices


def parse(words: list[str]) -> Namespace:
    """Parse a command line, with the flags of the models that it names."""
    parser, commands = build()
    name = words[0] if words else ""
    if name == "claims":
        commands[name].add_options(["claims"])
    elif name in _FITTING_COMMANDS:
        # Only here, since the list searches the installed packages for their models.
        commands[name].description = f"{_COMMANDS[name].summary}\n\n{_list_of_models()}"
        commands[name].add_options(_models_needed(name, commands[name], words[1:]))
    return parser.parse_args(words)


def _models_needed(command: str, parser: _Parser, words: list[str]) -> list[str]:
    """Return the models whose flags are needed to read some words.

    A flag that none of the chosen models has brings in all the others, so that it can be refused by
    name. Importing them takes seconds.
    """
    first_pass = _Parser(parser.prog, add_help=False, allow_abbrev=False)
    first_pass.add_argument("--model", "--models", type=names, action="extend")
    chosen = first_pass.parse_known_args(words)[0].model
    typed = {word.partition("=")[0] for word in words if word.startswith("--")}
    unknown = typed - parser._option_string_actions.keys()
    models = []
    for model in chosen or (COMPARED if command == "compare" else ["glm"]):
        with suppress(DataError):
            if chosen or unknown:
                unknown -= {
                    flag(f"{no}{key}") for key in model_options(model) for no in ("", "no_")
                }
                models.append(model)
    return [*models, *(x for x in registry.OWN if x != "claims")] if unknown else models
