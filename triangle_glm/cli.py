"""The ``triangle-glm`` command."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import triangle_glm as tg
from triangle_glm import _flags as flags
from triangle_glm.errors import DataError, TriangleError, collect_warnings
from triangle_glm.reporting.records import FORMAT_VERSION, reserve_record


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
    flags.add_flags(parser, "model options", flags.MODELLING)


def _add_valuation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dev-periods", type=int, metavar="N", help="project a tail to N periods")
    parser.add_argument("--inflate", type=float, metavar="RATE", help="future inflation, as 0.03")
    parser.add_argument("--discount", type=float, metavar="RATE", help="discount rate, as 0.03")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="triangle-glm", description="Claims reserves with prediction errors.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {tg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    reserve = _add_command(commands, "reserve", _reserve, "Estimate a reserve and its error.")
    _add_triangle(reserve)
    reserve.add_argument("--model", default="glm", help=f"one of {', '.join(flags.MODELS)}")
    _add_valuation(reserve)
    reserve.add_argument("--bootstrap", type=int, metavar="N", help="also simulate N outcomes")
    reserve.add_argument("--seed", type=int, metavar="S", help="seed of the simulation")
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
        return tg.datasets.load(args.example)
    triangle = tg.read_triangle(args.file, **_hints(args))
    if triangle.source is not None:
        _say(str(triangle.source), args)
    return triangle


def _valued(reserve: Any, args: argparse.Namespace) -> Any:
    if args.inflate is not None:
        reserve = reserve.inflate(args.inflate)
    return reserve if args.discount is None else reserve.discount(args.discount)


def _reserve(args: argparse.Namespace) -> Output:
    model = flags.choose_models([args.model], args)[args.model]
    if args.seed is not None and args.bootstrap is None:
        raise DataError("--seed has no effect without --bootstrap N. Add that, or leave it out.")
    fit = model(_triangle(args)).fit()
    reserve = _valued(fit.reserve(dev_periods=args.dev_periods), args)
    output = Output([reserve], {"model": args.model, **reserve_record(reserve)})
    if args.bootstrap is not None:
        sample = fit.bootstrap(args.bootstrap, seed=args.seed, dev_periods=args.dev_periods)
        sample = _valued(sample, args)
        output.shown.append(sample)
        output.record["bootstrap"] = reserve_record(sample)
    return output


def _say(message: str, args: argparse.Namespace) -> None:
    print(flags.in_flags(message, set(vars(args))), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0, or 2 for bad input."""
    args = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with collect_warnings(quiet=True) as messages:
            shown, record = args.run(args)
            if args.json:
                record = {"format_version": FORMAT_VERSION, **record, "warnings": messages}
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
