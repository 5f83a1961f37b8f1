"""The command ``backtest``: a model scored on held-out diagonals."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import triangle_glm as tg
from triangle_glm.cli import modelling, sources
from triangle_glm.cli.answer import OUTPUT
from triangle_glm.cli.arguments import Table, add, given
from triangle_glm.cli.console import Output

SUMMARY = "Score a model on held-out diagonals."

SCORING: Table = {
    "holdout": {"type": int, "metavar": "K", "help": "the number of diagonals to hold out"},
    "distribution": {"help": "of the prediction: normal, lognormal_ultimate, bootstrap, ..."},
    "draws": {"type": int, "metavar": "N", "help": "of a bootstrap (default: 10000)"},
    "seed": OUTPUT["seed"],
}


def add_flags(parser: ArgumentParser) -> None:
    sources.add_source(parser)
    modelling.add_model(parser)
    parser.add_argument("--by", **sources.BY)
    add(parser, "what to give", SCORING)
    sources.add_reading(parser)
    modelling.add_options(parser)


def run(args: Namespace) -> Output:
    from triangle_glm.reporting.records import backtest_record

    [(name, model)] = modelling.choose([args.model], args).items()
    data = sources.load_portfolio(args) if args.by else sources.load(args)
    test = tg.backtest(data, model, **given(args, SCORING))
    return Output([test], {"model": name, **backtest_record(test)})
