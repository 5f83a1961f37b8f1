"""The ``triangle-glm`` command."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import triangle_glm as tg
from triangle_glm import _flags as flags
from triangle_glm.errors import DataError, TriangleError, collect_warnings
from triangle_glm.models.batch import valued
from triangle_glm.reporting import records, report

_OTHER_MODELS = ", ".join(name for name in flags.MODELS if name != "glm")
_COMPARED = ("mack", "glm", "lognormal", "kalman_link_ratio")
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
_SCORING = ("holdout", "distribution", "draws", "seed")


class Output(NamedTuple):
    """A command's answer: what to print for people, and what to print as JSON."""

    shown: list[Any]
    record: dict[str, Any]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _add_command(commands: Any, name: str, run: Any, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    return parser


def _add_triangle(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="a text, Excel or Parquet file")
    source.add_argument("--example", choices=tg.datasets.sources(), help="a bundled triangle")
    kind = parser.add_mutually_exclusive_group()
    for name, value, meaning in (
        ("--cumulative", True, "the amounts are totals to date"),
        ("--incremental", False, "the amounts are those of each period"),
    ):
        kind.add_argument(name, dest="cumulative", action="store_const", const=value, help=meaning)
    flags.add_flags(parser, "reading the file (needed only where it is ambiguous)", flags.READING)
    flags.add_flags(parser, "leaving increments out of the fit", flags.EXCLUDING)
    flags.add_flags(parser, "model options", flags.MODELLING)


def _add_valuation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dev-periods", type=int, metavar="N", help="project a tail to N periods")
    parser.add_argument("--inflate", type=float, metavar="RATE", help="future inflation, as 0.03")
    parser.add_argument("--discount", type=float, metavar="RATE", help="discount rate, as 0.03")
    parser.add_argument("--bootstrap", type=int, metavar="N", help="also simulate N outcomes")
    parser.add_argument("--seed", type=int, metavar="S", help="seed of the simulation")
    parser.add_argument("--summary", help="also print the model's estimates", **_SWITCH)
    parser.add_argument("--report", metavar="OUT", help="write a report, .html or .xlsx")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="glm", help=f"glm (default), {_OTHER_MODELS}")
    parser.add_argument(
        "--by", type=flags.names, metavar="COLUMNS", help="one triangle for each company,line"
    )


def _add_scoring(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--holdout", type=int, metavar="K", help="diagonals to hold out")
    parser.add_argument("--distribution", help="normal, lognormal_ultimate, bootstrap, ...")
    parser.add_argument("--draws", type=int, default=10_000, metavar="N", help="of a bootstrap")
    parser.add_argument("--seed", type=int, metavar="S", help="seed of the simulation")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="triangle-glm", description="Claims reserves with prediction errors.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {tg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    reserve = _add_command(commands, "reserve", _reserve, "Estimate a reserve and its error.")
    _add_triangle(reserve)
    _add_model(reserve)
    _add_valuation(reserve)
    reserve.add_argument("--estimator", help="of lognormal: unbiased, ml, predictive, first_order")
    reserve.add_argument("--one-year", help="also give the one-year result", **_SWITCH)
    reserve.add_argument(
        "--correlation", type=flags.literal, metavar="R", help="between the triangles of --by"
    )

    compare = _add_command(commands, "compare", _compare, "Set several models side by side.")
    _add_triangle(compare)
    compare.add_argument(
        "--model",
        "--models",
        type=flags.names,
        action="extend",
        help=f"several, as in the default {','.join(_COMPARED)}",
    )
    compare.add_argument("--dev-periods", type=int, metavar="N", help="project a tail to N periods")
    _add_scoring(compare)

    backtest = _add_command(commands, "backtest", _backtest, "Score a model on held-out data.")
    _add_triangle(backtest)
    _add_model(backtest)
    _add_scoring(backtest)
    return parser


def _hints(args: argparse.Namespace) -> dict[str, Any]:
    if args.cumulative is None:
        raise DataError(
            f"Say whether the amounts in {args.file} are --cumulative or --incremental. That is "
            "never guessed, because incurred amounts can fall and increments can rise."
        )
    return {"cumulative": args.cumulative, **flags.given(args, flags.READING)}


def _triangle(args: argparse.Namespace) -> tg.Triangle:
    if args.example:
        if hints := flags.given(args, flags.READING):
            raise DataError(f"{flags.flag(next(iter(hints)))} applies to a FILE, not to --example.")
        triangle = tg.datasets.load(args.example)
    else:
        triangle = tg.read_triangle(args.file, **_hints(args))
        _say(str(triangle.source), args)
    excluded = {
        k.removeprefix("exclude_"): v for k, v in flags.given(args, flags.EXCLUDING).items()
    }
    return triangle.exclude(**excluded) if excluded else triangle


def _portfolio(args: argparse.Namespace) -> tg.Portfolio:
    if args.example:
        raise DataError("--by applies to a FILE with a row for each cell, not to --example.")
    for keyword in flags.given(args, flags.EXCLUDING):
        raise DataError(f"{flags.flag(keyword)} applies to one triangle, so not with --by.")
    book = tg.Portfolio.from_file(args.file, by=list(args.by), **_hints(args))
    _say(str(book.source), args)
    return book


def _reserve(args: argparse.Namespace) -> Output:
    [(name, model)] = flags.choose_models([args.model], args).items()
    _needs(args, "seed", "bootstrap")
    _needs(args, "correlation", "by")
    output = _reserve_many(model, args) if args.by else _reserve_one(model, args)
    return Output(output.shown, {"model": name, **output.record})


def _reserve_one(model: Any, args: argparse.Namespace) -> Output:
    _check_report(args)
    return _analysed(model(_triangle(args)).fit(), args)


def _check_report(args: argparse.Namespace) -> None:
    if args.report is None:
        return
    report.check_path(args.report)
    exist = args.file and os.path.exists(args.file) and os.path.exists(args.report)
    if exist and os.path.samefile(args.file, args.report):
        raise DataError(f"--report would overwrite the data in {args.file}. Choose another name.")


def _analysed(fit: Any, args: argparse.Namespace) -> Output:
    """Show the reserve, bootstrap and one-year result that were asked for, and write the report."""
    options = flags.given(args, ("dev_periods", "estimator"))
    if "method" not in fit.model._given[1]:
        options |= flags.given(args, ["method"])
    analysis = report.analyse(fit, args.bootstrap, args.seed, args.inflate, args.discount, options)
    output = Output([analysis.reserve], records.reserve_record(analysis.reserve))
    extras = {"bootstrap": analysis.sample}
    if getattr(args, "one_year", None):
        if not hasattr(fit, "one_year"):
            raise DataError("--one-year needs --model mack or one of the credibility models.")
        extras["one_year"] = valued(fit.one_year(), args.inflate, args.discount)
    for name, reserve in extras.items():
        if reserve is not None:
            output.shown.append(reserve)
            output.record[name] = records.reserve_record(reserve)
    if getattr(args, "summary", None):
        output.shown.insert(0, fit.summary())
    if args.report is not None:
        report.save(analysis, args.report, args.raised, command=args.typed)
    return output


def _reserve_many(model: Any, args: argparse.Namespace) -> Output:
    for keyword in flags.given(args, ("report", "one_year", "estimator", "summary")):
        raise DataError(f"{flags.flag(keyword)} applies to one triangle, so not with --by.")
    if args.method is not None and "method" not in model.keywords:
        raise DataError("With --by every model has its default bootstrap. Leave out --method.")
    book = _portfolio(args)
    options = flags.given(args, ("correlation", "dev_periods", "inflate", "discount"))
    total = book.total(model, **options)
    output = Output([total], records.portfolio_record(total))
    if args.bootstrap is not None:
        sample = book.bootstrap(model, args.bootstrap, seed=args.seed, **options)
        output.shown.append(sample)
        output.record["bootstrap"] = records.portfolio_record(sample)
    return output


def _compare(args: argparse.Namespace) -> Output:
    models = flags.choose_models(args.model or _COMPARED, args)
    options = flags.given(args, (*_SCORING, "dev_periods"))
    comparison = tg.compare(_triangle(args), models, **options)
    record = {"seed": comparison.seed, "models": records.frame_records(comparison.table)}
    return Output([comparison], record)


def _backtest(args: argparse.Namespace) -> Output:
    [(name, model)] = flags.choose_models([args.model], args).items()
    data = _portfolio(args) if args.by else _triangle(args)
    test = tg.backtest(data, model, **flags.given(args, _SCORING))
    return Output([test], {"model": name, **records.backtest_record(test)})


def _needs(args: argparse.Namespace, keyword: str, other: str) -> None:
    if getattr(args, keyword) is not None and getattr(args, other) is None:
        raise DataError(
            f"{flags.flag(keyword)} has no effect without {flags.flag(other)}. Add that, or leave "
            "it out."
        )


def _say(message: str, args: argparse.Namespace) -> None:
    print(flags.in_flags(message, set(vars(args))), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0, or 2 for bad input."""
    args = _parser().parse_args(argv)
    args.typed = shlex.join(["triangle-glm", *(sys.argv[1:] if argv is None else argv)])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with collect_warnings(quiet=True) as messages:
            args.raised = messages
            shown, record = args.run(args)
            if args.json:
                record = {"format_version": records.FORMAT_VERSION, **record, "warnings": messages}
                text = json.dumps(record, indent=2, allow_nan=False)
            else:
                text = "\n\n".join(map(str, shown))
        for message in messages:
            _say(f"warning: {message}", args)
        print(text, flush=True)
    except TriangleError as error:
        _say(f"error: {error}", args)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as head, has seen enough; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
