"""The command ``reserve``: one triangle, or with ``--by`` a portfolio."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import triangle_glm as tg
from triangle_glm.cli import answer, modelling, sources
from triangle_glm.cli.arguments import SWITCH, Table, add, given, literal, refuse
from triangle_glm.cli.console import Output
from triangle_glm.errors import DataError, TriangleError, collect_warnings, listing, note, relay

SUMMARY = "Estimate a reserve and its error from a triangle."

VIEWS: Table = {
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
    "next_period": {"type": float, "metavar": "EXPOSURE", "help": "also predict the next origin"},
    "leave_out": {
        "action": "append",
        "metavar": "KEY",
        "help": "a triangle of --by to leave out of the total on purpose; may be repeated",
    },
    "correlation": {
        "type": literal,
        "help": "between the triangles of --by: 0.25, a JSON matrix, or residuals to estimate it",
    },
}
_PORTFOLIO_VIEWS = ("correlation", "leave_out")


def add_flags(parser: ArgumentParser) -> None:
    sources.add_source(parser)
    modelling.add_model(parser)
    parser.set_defaults(model=None)
    parser.add_argument("--by", **sources.BY)
    add(parser, "what to give", answer.OUTPUT | answer.COVER | VIEWS)
    sources.add_reading(parser)
    modelling.add_options(parser)


def run(args: Namespace) -> Output:
    from triangle_glm.models.spec.reading import fits_together

    [(name, model)] = modelling.choose([args.model or "glm"], args).items()
    answer.check(args)
    if args.risk_margin is not None and args.discount is None:
        raise DataError(
            "--risk-margin is a present value. Add the risk-free rates with --discount."
        )
    apart = args.by and not fits_together(model)
    shown, record = _of_many(model, args) if apart else _of_one(model, args)
    return Output(shown, {"model": name, **record})


def _of_one(model: modelling.Spec, args: Namespace) -> Output:
    from triangle_glm.models.batch import valued

    reason = "is estimated by this model" if args.by else "has no effect without --by"
    refuse(args, ["correlation"], reason)
    if not args.by:
        refuse(args, ["leave_out"], reason)
    data = _book(args) if args.by else sources.load(args)
    fit = tg.from_spec(model, data).fit()
    if not hasattr(fit, "next_period"):
        refuse(args, ["next_period"], "needs --model a credibility model")
    if args.inflate is not None:
        refuse(args, ["run_off", "risk_margin"], "is of the amounts as fitted, without --inflate")
    given_back = answer.Answer(fit, args, ["earned", "basis", "estimator", *_of_bootstrap(model)])
    rates = (args.inflate, args.discount)
    if args.model is None:
        _add_range(given_back, model, data, args)
    on_basis, cover = fit.on_basis(args.basis), given(args, ("dev_periods", "earned"))
    if args.one_year:
        given_back.add("one_year", valued(on_basis.one_year(**cover), *rates))
    if args.run_off:
        given_back.add_table("run_off", "Run-off, not discounted", on_basis.run_off(**cover))
    if args.risk_margin is not None:
        terms = {"level": 0.995, "rate": args.discount}
        cost = None if args.risk_margin is True else args.risk_margin
        margin = on_basis.risk_margin(cost=cost, **terms, **cover)
        rule = margin.rule._asdict()
        facts = {"margin": float(margin), "rule": rule.pop("name"), **rule, **terms}
        given_back.add_facts("risk_margin", "Risk margin", facts)
    if args.next_period is not None:
        given_back.add("next_period", valued(fit.next_period(args.next_period), *rates))
    return given_back.finish()


def _add_range(given_back: answer.Answer, glm: modelling.Spec, data: Any, args: Namespace) -> None:
    """Add the range of the calibrated model, for the cells and the accidents that the GLM has."""
    from triangle_glm.models.batch import valued
    from triangle_glm.models.calibrated import JOINT, LINK_RATIO, calibrated_models
    from triangle_glm.models.spec.reading import EXCLUSIONS

    shared, on = {key: glm[key] for key in EXCLUSIONS if key in glm}, glm.get("on", "paid")
    cover = {"dev_periods": args.dev_periods or "auto", "earned": args.earned}
    for name in calibrated_models(data) if on in ("paid", "incurred") else [LINK_RATIO]:
        spec = shared | ({"on": on} if "on" in glm and name != JOINT else {})
        try:
            with collect_warnings(quiet=True) as caught:
                fit = tg.from_spec({"model": name, **spec}, data).fit()
                reserve = fit.reserve(**cover, basis=on if name == JOINT else None)
                reserve = valued(reserve, args.inflate, args.discount)
        except TriangleError as error:
            note(f"--model {name} gives no range: {error}")
        else:
            new = (x for x in caught if x not in args.raised)
            relay(x.reworded(f"The range: {x}") for x in new)
            return given_back.add_range(name, reserve)


def _of_many(model: modelling.Spec, args: Namespace) -> Output:
    from triangle_glm.reporting.records import portfolio_record

    single = ["report", "summary", "checks", *(x for x in VIEWS if x not in _PORTFOLIO_VIEWS)]
    refuse(args, [*single, *_of_bootstrap(model)], sources.ONE_TRIANGLE)
    book = _book(args)
    options = given(args, ("correlation", "dev_periods", "earned", "basis", "inflate", "discount"))
    total = book.total(model, **options)
    output = Output([total], portfolio_record(total))
    if args.bootstrap is not None:
        sample = book.bootstrap(model, args.bootstrap, seed=args.seed, **options)
        output.shown.append(sample)
        output.record["bootstrap"] = portfolio_record(sample)
    return output


def _book(args: Namespace) -> tg.Portfolio:
    book = sources.load_portfolio(args)
    if not args.leave_out:
        return book
    note(f"Left out on purpose: {listing(args.leave_out, most=20)}.")
    return book.drop(args.leave_out)


def _of_bootstrap(model: modelling.Spec) -> list[str]:
    """``--method`` belongs to the model if it takes one, and otherwise to the bootstrap."""
    return [] if "method" in model else ["method"]
