"""The data that a command works on: a file or an example, less what is excluded."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import triangle_glm as tg
from triangle_glm.cli.arguments import (
    FILE,
    Table,
    add,
    cells,
    flag,
    given,
    names,
    refuse,
)
from triangle_glm.cli.console import say
from triangle_glm.cli.reading import READING
from triangle_glm.errors import DataError, check_choice

FILE_ONLY = "applies to a FILE, not to --example"
ONE_TRIANGLE = "applies to one triangle, not to those of --by"


EXCLUDING: Table = {
    "exclude_cells": {"type": cells, "metavar": "ORIGIN:AGE,...", "help": "as 2019:24,2020:12"},
    "exclude_links": {
        "type": cells,
        "metavar": "ORIGIN:AGE,...",
        "help": "link ratios, each by the age at which it starts, as 2019:12 or 2019:12-24",
    },
    "exclude_origins": {"type": names, "metavar": "ORIGINS"},
    "exclude_calendars": {"type": names, "metavar": "PERIODS"},
}

MEASURES: Table = {
    "paid": {"metavar": "NAME", "help": "the column, sheet or block of paid amounts"},
    "incurred": {"metavar": "NAME", "help": "that of paid plus case reserves"},
    "case": {"metavar": "NAME", "help": "that of case reserves, in place of --incurred"},
    "reported_count": {"metavar": "NAME", "help": "that of the numbers of claims reported"},
    "closed_count": {"metavar": "NAME", "help": "that of the numbers of claims closed"},
}
ON: Table = {
    "on": {
        "choices": list(MEASURES),
        "metavar": "MEASURE",
        "help": "what a model of one triangle fits: paid (default), incurred, reported_count, ...",
    }
}

BY: dict[str, Any] = {
    "type": names,
    "metavar": "COLUMNS",
    "help": "a triangle for each group, as company,line; or 'sheet' for each sheet or block",
}


def add_source(parser: ArgumentParser) -> None:
    """Add the file or example, and whether its amounts are cumulative."""
    parser.usage = "%(prog)s FILE (--cumulative | --incremental) [options]"
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", **FILE)
    source.add_argument("--example", metavar="NAME", help="a bundled triangle, such as taylor_ashe")
    kind = parser.add_mutually_exclusive_group()
    for name, value, meaning in (
        ("--cumulative", True, "the amounts are totals to date"),
        ("--incremental", False, "the amounts are those of each period"),
    ):
        kind.add_argument(name, dest="cumulative", action="store_const", const=value, help=meaning)


def add_reading(parser: ArgumentParser) -> None:
    """Add the flags that say which data to take from the source."""
    add(parser, "reading several measures, as a segment", MEASURES | ON)
    add(parser, "reading the file (needed only where it is ambiguous)", READING)
    add(parser, "leaving link ratios or cells out of the fit", EXCLUDING)


def load(args: Namespace) -> Any:
    """Return the triangle or segment that the flags describe."""
    data: Any
    if args.example:
        # --exposure names a column, but it may also hold the numbers themselves.
        numbers = isinstance(args.exposure, list | dict)
        own = ["valued_at", *["exposure", "exposure_earned"] * numbers]
        refuse(args, [key for key in (*READING, *MEASURES, *ON) if key not in own], FILE_ONLY)
        check_choice("example", args.example, tg.datasets.sources())
        data = tg.datasets.load(args.example)
        if args.valued_at is not None:
            data = data.valued_at(args.valued_at)
        if numbers:
            data = data.with_exposure(args.exposure, earned=args.exposure_earned)
    elif measures := _measures(args):
        data = tg.read_segment(args.file, cumulative=kind(args), **measures, **given(args, READING))
        for line in dict.fromkeys(str(x.source) for x in data.measures.values() if x.source):
            say(line, args)
    else:
        data = tg.read_triangle(args.file, cumulative=kind(args), **given(args, READING))
        say(str(data.source), args)
    if excluded := given(args, EXCLUDING):
        data = data.exclude(**{k.removeprefix("exclude_"): v for k, v in excluded.items()})
    return data


def load_portfolio(args: Namespace) -> tg.Portfolio:
    """Return a triangle for each group of ``--by``."""
    if args.example:
        refuse(args, ["by"], FILE_ONLY)
    refuse(args, EXCLUDING, ONE_TRIANGLE)
    hints = given(args, READING) | _measures(args)
    book = tg.Portfolio.from_file(args.file, by=args.by, cumulative=kind(args), **hints)
    say(str(book.source), args)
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


def kind(args: Namespace) -> bool:
    """Return whether the amounts are cumulative, which the user must have said."""
    if args.cumulative is None:
        raise DataError(
            f"Say whether the amounts in {args.file} are --cumulative or --incremental. That is "
            "never guessed, because incurred amounts can fall and increments can rise."
        )
    return bool(args.cumulative)
