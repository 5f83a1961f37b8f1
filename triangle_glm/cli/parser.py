"""The command line's grammar: its commands, and which flags each takes."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

import triangle_glm as tg
from triangle_glm.cli import flags

_MODELS = ", ".join(flags.MODELS)
_TRIANGLE_USAGE = "%(prog)s FILE (--cumulative | --incremental) [options]"
_FILE: dict[str, Any] = {"nargs": "?", "metavar": "FILE", "help": "a text, Excel or Parquet file"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="triangle-glm", description="Claims reserves with prediction errors.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {tg.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    reserve = _command(commands, "reserve", "Estimate a reserve and its error from a triangle.")
    _add_triangle(reserve)
    _add_model(reserve)
    _add(reserve, "what to give", flags.OUTPUT | flags.TRIANGLE_OUTPUT)

    compare = _command(commands, "compare", "Set several models of one triangle side by side.")
    _add_triangle(compare)
    several = f"several of {_MODELS} (default: {','.join(flags.COMPARED)})"
    compare.add_argument("--model", "--models", type=flags.names, action="extend", help=several)
    _add(compare, "what to give", flags.SCORING | {"dev_periods": flags.OUTPUT["dev_periods"]})

    backtest = _command(commands, "backtest", "Score a model on held-out diagonals.")
    _add_triangle(backtest)
    _add_model(backtest)
    _add(backtest, "what to give", flags.SCORING)

    for command in (reserve, compare, backtest):
        _add(command, "reading the file (needed only where it is ambiguous)", flags.READING)
        _add(command, "leaving increments out of the fit", flags.EXCLUDING)
        _add(command, "model options", flags.MODELLING)

    claims = _command(commands, "claims", "Reserve reported and unreported claims from records.")
    source = claims.add_mutually_exclusive_group(required=True)
    source.add_argument("file", **_FILE)
    source.add_argument("--example", action="store_true", help="invented records to try it on")
    _add(claims, "what to give", flags.OUTPUT)
    _add(claims, "reading the records", flags.RECORDS)
    _add(claims, "reinsurance", flags.TREATY)
    _add(claims, "model options", flags.CLAIMS_MODELLING)
    return parser


def _command(commands: Any, name: str, summary: str) -> Any:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        usage="%(prog)s FILE [options]" if name == "claims" else _TRIANGLE_USAGE,
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    return parser


def _add(parser: argparse.ArgumentParser, title: str, table: flags.Table) -> None:
    group = parser.add_argument_group(title)
    for keyword, options in table.items():
        group.add_argument(flags.flag(keyword), **options)


def _add_triangle(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", **_FILE)
    source.add_argument("--example", choices=tg.datasets.sources(), help="a bundled triangle")
    kind = parser.add_mutually_exclusive_group()
    for name, value, meaning in (
        ("--cumulative", True, "the amounts are totals to date"),
        ("--incremental", False, "the amounts are those of each period"),
    ):
        kind.add_argument(name, dest="cumulative", action="store_const", const=value, help=meaning)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="glm", help=f"one of {_MODELS} (default: glm)")
    parser.add_argument(
        "--by",
        type=flags.names,
        metavar="COLUMNS",
        help="a triangle for each group, as company,line",
    )
