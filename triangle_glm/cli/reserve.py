"""The command ``reserve``: one triangle, or with ``--by`` a portfolio."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import triangle_glm as tg
from triangle_glm.cli import answer, modelling, sources
from triangle_glm.cli.arguments import SWITCH, Table, add, given, literal, refuse
from triangle_glm.cli.console import Output

SUMMARY = "Estimate a reserve and its error from a triangle."

VIEWS: Table = {
    "estimator": {"help": "of lognormal: unbiased (default), ml, predictive or first_order"},
    "one_year": {**SWITCH, "help": "also give the one-year claims development result"},
    "next_period": {"type": float, "metavar": "EXPOSURE", "help": "also predict the next origin"},
    "correlation": {
        "type": literal,
        "help": "between the triangles of --by: 0.25, or a JSON matrix",
    },
}


def add_flags(parser: ArgumentParser) -> None:
    sources.add_source(parser)
    modelling.add_model(parser)
    parser.add_argument("--by", **sources.BY)
    add(parser, "what to give", answer.OUTPUT | answer.COVER | VIEWS)
    sources.add_reading(parser)
    modelling.add_options(parser)


def run(args: Namespace) -> Output:
    [(name, model)] = modelling.choose([args.model], args).items()
    answer.check(args)
    shown, record = _of_many(model, args) if args.by else _of_one(model, args)
    return Output(shown, {"model": name, **record})


def _of_one(model: modelling.Spec, args: Namespace) -> Output:
    from triangle_glm.models.batch import valued

    refuse(args, ["correlation"], "has no effect without --by")
    fit = tg.from_spec(model, sources.load(args)).fit()
    for view, owners in (("one_year", "mack or a"), ("next_period", "a")):
        if not hasattr(fit, view):
            refuse(args, [view], f"needs --model {owners} credibility model")
    given_back = answer.Answer(fit, args, ["earned", "basis", "estimator", *_of_bootstrap(model)])
    rates = (args.inflate, args.discount)
    if args.one_year:
        cover = given(args, ("dev_periods", "earned"))
        given_back.add("one_year", valued(fit.on_basis(args.basis).one_year(**cover), *rates))
    if args.next_period is not None:
        given_back.add("next_period", valued(fit.next_period(args.next_period), *rates))
    return given_back.finish()


def _of_many(model: modelling.Spec, args: Namespace) -> Output:
    from triangle_glm.reporting.records import portfolio_record

    single = ["report", "summary", "checks", "estimator", "one_year", "next_period"]
    refuse(args, [*single, *_of_bootstrap(model)], sources.ONE_TRIANGLE)
    book = sources.load_portfolio(args)
    options = given(args, ("correlation", "dev_periods", "earned", "basis", "inflate", "discount"))
    total = book.total(model, **options)
    output = Output([total], portfolio_record(total))
    if args.bootstrap is not None:
        sample = book.bootstrap(model, args.bootstrap, seed=args.seed, **options)
        output.shown.append(sample)
        output.record["bootstrap"] = portfolio_record(sample)
    return output


def _of_bootstrap(model: modelling.Spec) -> list[str]:
    """``--method`` belongs to the model if it takes one, and otherwise to the bootstrap."""
    return [] if "method" in model else ["method"]
