"""The command ``compare``: several models of one triangle, side by side."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import triangle_glm as tg
from triangle_glm.cli import modelling, sources
from triangle_glm.cli.answer import COVER, OUTPUT
from triangle_glm.cli.arguments import Table, add, given, names
from triangle_glm.cli.backtest import SCORING
from triangle_glm.cli.console import Output

SUMMARY = "Set several models of one triangle side by side."

_COMPARED = ("mack", "glm", "lognormal", "kalman_link_ratio")
_OPTIONS: Table = SCORING | {"dev_periods": OUTPUT["dev_periods"]} | COVER


def add_flags(parser: ArgumentParser) -> None:
    sources.add_source(parser)
    several = f"several of {modelling.listed()} (default: {','.join(_COMPARED)})"
    parser.add_argument("--model", "--models", type=names, action="extend", help=several)
    add(parser, "what to give", _OPTIONS)
    sources.add_reading(parser)
    modelling.add_options(parser)


def run(args: Namespace) -> Output:
    from triangle_glm.reporting.records import frame_records

    models = modelling.choose(args.model or _COMPARED, args)
    comparison = tg.compare(sources.load(args), models, **given(args, _OPTIONS))
    record = {"seed": comparison.seed, "models": frame_records(comparison.table)}
    return Output([comparison], record)
