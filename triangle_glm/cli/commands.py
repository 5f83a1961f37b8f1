"""The ``triangle-glm`` command."""

from __future__ import annotations

import json
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import triangle_glm as tg
from triangle_glm.cli import flags
from triangle_glm.cli import parser as grammar
from triangle_glm.errors import DataError, TriangleError, collect_warnings
from triangle_glm.models.batch import valued
from triangle_glm.reporting import records, report

_FILE_ONLY = "applies to a FILE, not to --example"
_ONE_TRIANGLE = "applies to one triangle, not to those of --by"


class Output(NamedTuple):
    """A command's answer: what to print for people, and what to print as JSON."""

    shown: list[Any]
    record: dict[str, Any]

    def add(self, name: str, reserve: Any) -> None:
        self.shown.append(reserve)
        self.record[name] = records.reserve_record(reserve)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0, or 2 for bad input."""
    args = grammar.build().parse_args(argv)
    args.typed = shlex.join(["triangle-glm", *(sys.argv[1:] if argv is None else argv)])
    run = {"reserve": _reserve, "compare": _compare, "backtest": _backtest, "claims": _claims}
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with collect_warnings(quiet=True) as args.raised:
            shown, record = run[args.command](args)
            if args.json:
                record = {
                    "format_version": records.FORMAT_VERSION,
                    **record,
                    "warnings": args.raised,
                }
                text = json.dumps(record, indent=2, allow_nan=False)
            else:
                text = "\n\n".join(map(str, shown))
        for message in args.raised:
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


def _reserve(args: Namespace) -> Output:
    [(name, model)] = flags.choose_models([args.model], args).items()
    _check_output(args)
    output = _reserve_many(model, args) if args.by else _reserve_one(model, args)
    return Output(output.shown, {"model": name, **output.record})


def _reserve_one(model: Any, args: Namespace) -> Output:
    _refuse(args, ["correlation"], "has no effect without --by")
    fit = model(_triangle(args)).fit()
    for view, owners in (("one_year", "mack or a"), ("next_period", "a")):
        if not hasattr(fit, view):
            _refuse(args, [view], f"needs --model {owners} credibility model")
    # --method belongs to the model if it takes one, and otherwise to the bootstrap.
    keywords = ["estimator"] if "method" in model.keywords else ["estimator", "method"]
    analysis, output = _analyse(fit, args, keywords)
    if args.one_year:
        view = fit.one_year(dev_periods=args.dev_periods)
        output.add("one_year", valued(view, args.inflate, args.discount))
    if args.next_period is not None:
        output.add(
            "next_period", valued(fit.next_period(args.next_period), args.inflate, args.discount)
        )
    _write_report(analysis, args)
    return output


def _reserve_many(model: Any, args: Namespace) -> Output:
    single = ["report", "summary", "checks", "estimator", "one_year", "next_period"]
    _refuse(args, single + ["method"] * ("method" not in model.keywords), _ONE_TRIANGLE)
    book = _portfolio(args)
    options = flags.given(args, ("correlation", "dev_periods", "inflate", "discount"))
    total = book.total(model, **options)
    output = Output([total], records.portfolio_record(total))
    if args.bootstrap is not None:
        sample = book.bootstrap(model, args.bootstrap, seed=args.seed, **options)
        output.shown.append(sample)
        output.record["bootstrap"] = records.portfolio_record(sample)
    return output


def _compare(args: Namespace) -> Output:
    models = flags.choose_models(args.model or flags.COMPARED, args)
    options = flags.given(args, (*flags.SCORING, "dev_periods"))
    comparison = tg.compare(_triangle(args), models, **options)
    record = {"seed": comparison.seed, "models": records.frame_records(comparison.table)}
    return Output([comparison], record)


def _backtest(args: Namespace) -> Output:
    [(name, model)] = flags.choose_models([args.model], args).items()
    data = _portfolio(args) if args.by else _triangle(args)
    test = tg.backtest(data, model, **flags.given(args, flags.SCORING))
    return Output([test], {"model": name, **records.backtest_record(test)})


def _claims(args: Namespace) -> Output:
    _check_output(args)
    if args.example:
        _refuse(args, flags.RECORDS, _FILE_ONLY)
        claims = tg.Claims.example()
    else:
        hints = flags.RECORD_DEFAULTS | flags.given(args, flags.RECORDS)
        if args.count is not None and args.claim is None:
            del hints["claim"]
        claims = tg.Claims.from_records(args.file, report=hints.pop("reported"), **hints)
    _say(repr(claims).strip("<>"), args)
    if treaty := flags.given(args, flags.TREATY):
        claims = claims.net(**treaty)
    options = flags.given(args, flags.CLAIMS_MODELLING)
    if args.counts is not None:
        options["counts"] = flags.choose_models([args.counts], Namespace()).popitem()[1].func
    analysis, output = _analyse(tg.ClaimsModel(claims, **options).fit(), args, [])
    for part in ["rbns", "ibnr"] + ["cbni"] * (args.unexpired is not None):
        output.add(part, getattr(analysis.reserve, part))
    _write_report(analysis, args)
    return output


def _analyse(fit: Any, args: Namespace, keywords: list[str]) -> tuple[report.Analysis, Output]:
    options = flags.given(args, ["dev_periods", *keywords])
    analysis = report.analyse(fit, args.bootstrap, args.seed, args.inflate, args.discount, options)
    shown = [fit.summary(), analysis.reserve] if args.summary else [analysis.reserve]
    output = Output(shown, records.reserve_record(analysis.reserve))
    if args.summary:
        output.record["params"] = records.parameter_records(fit)
    if args.checks:
        from triangle_glm.reporting.summaries import frame_summary

        checks = fit.checks()
        output.shown.append(frame_summary("Checks", checks))
        output.record["checks"] = records.frame_records(checks)
    if analysis.sample is not None:
        output.add("bootstrap", analysis.sample)
    return analysis, output


def _check_output(args: Namespace) -> None:
    if args.bootstrap is None:
        _refuse(args, ["seed"], "has no effect without --bootstrap N")
    if args.report is None:
        return
    if args.command == "claims" and not os.path.splitext(args.report)[1]:
        raise DataError("--report names a file to write. For the column of dates use --reported.")
    report.check_path(args.report)
    exist = args.file and os.path.exists(args.file) and os.path.exists(args.report)
    if exist and os.path.samefile(args.file, args.report):
        raise DataError(f"--report would overwrite the data in {args.file}. Choose another name.")


def _write_report(analysis: report.Analysis, args: Namespace) -> None:
    if args.report is not None:
        report.save(analysis, args.report, args.raised, command=args.typed)


def _triangle(args: Namespace) -> tg.Triangle:
    # --exposure is a hint if it names a column, but it may also hold the numbers themselves.
    numbers = args.exposure if isinstance(args.exposure, list | dict) else None
    hints = [key for key in flags.READING if key != "exposure" or numbers is None]
    if args.example:
        _refuse(args, hints, _FILE_ONLY)
        triangle = tg.datasets.load(args.example)
    else:
        triangle = tg.read_triangle(args.file, cumulative=_kind(args), **flags.given(args, hints))
        _say(str(triangle.source), args)
    if numbers is not None:
        triangle = triangle.with_exposure(numbers)
    excluded = flags.given(args, flags.EXCLUDING)
    if excluded:
        triangle = triangle.exclude(**{k.removeprefix("exclude_"): v for k, v in excluded.items()})
    return triangle


def _portfolio(args: Namespace) -> tg.Portfolio:
    if args.example:
        _refuse(args, ["by"], _FILE_ONLY)
    _refuse(args, flags.EXCLUDING, _ONE_TRIANGLE)
    hints = flags.given(args, flags.READING)
    book = tg.Portfolio.from_file(args.file, by=args.by, cumulative=_kind(args), **hints)
    _say(str(book.source), args)
    return book


def _kind(args: Namespace) -> bool:
    if args.cumulative is None:
        raise DataError(
            f"Say whether the amounts in {args.file} are --cumulative or --incremental. That is "
            "never guessed, because incurred amounts can fall and increments can rise."
        )
    return bool(args.cumulative)


def _refuse(args: Namespace, keywords: Iterable[str], reason: str) -> None:
    """Refuse flags that would otherwise be ignored."""
    for keyword in flags.given(args, keywords):
        raise DataError(f"{flags.flag(keyword)} {reason}. Leave it out.")


def _say(message: str, args: Namespace) -> None:
    if args.command == "claims":
        message = message.replace("report=", "reported=")
    print(flags.in_flags(message, set(vars(args))), file=sys.stderr)
