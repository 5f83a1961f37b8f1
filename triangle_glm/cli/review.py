"""``triangle-glm review``: draft a review file, run it, and roll it forward."""

from __future__ import annotations

import os
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any

from triangle_glm._files import resolved, write_atomically
from triangle_glm.cli import workbench
from triangle_glm.cli.arguments import FILE, SWITCH, add, given, refuse, shell_line
from triangle_glm.cli.console import Output, complain
from triangle_glm.cli.reading import READING
from triangle_glm.cli.sources import FILE_ONLY, MEASURES
from triangle_glm.errors import DataError

SUMMARY = "Keep a review's judgements in one file: draft it, run it, roll it forward."

_HINTS = MEASURES | READING
_ALLOW_DATA: dict[str, Any] = {
    "action": "append",
    "metavar": "DIR",
    "help": "let the review read data in DIR as well as in its own folder; may be repeated",
}
_FORCE: dict[str, Any] = {**SWITCH, "help": "replace the output if it exists"}


def add_flags(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, work: Any, summary: str) -> ArgumentParser:
        own = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(work=work)
        own.add_argument("--json", action="store_true", default=SUPPRESS, help="print only JSON")
        return own

    _init_flags(action("init", _init, "Write a commented first draft for a file of data."))
    _run_flags(action("run", _run, "Work out the figures of a review."))
    _roll_flags(action("roll", _roll, "Carry a review's judgements to new data."))
    workbench.add_flags(action("open", workbench.run, workbench.SUMMARY))
    for name in ("run", "roll", "open"):
        actions.choices[name].add_argument("--allow-data", **_ALLOW_DATA)


def run(args: Namespace) -> Output:
    return args.work(args)  # type: ignore[no-any-return]


def _init_flags(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s (FILE | --example) [-o REVIEW] [options]"
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", **FILE)
    source.add_argument("--example", **SWITCH, help="made-up data of three lines, at three dates")
    parser.add_argument("-o", "--output", default="review.toml", metavar="REVIEW", help="the draft")
    parser.add_argument("--force", **_FORCE)
    kind = parser.add_mutually_exclusive_group()
    for name, value in (("--cumulative", True), ("--incremental", False)):
        meaning = "one of these is needed, unless the file says which"
        kind.add_argument(name, dest="cumulative", action="store_const", const=value, help=meaning)
    add(parser, "reading the file (needed only where it is ambiguous)", _HINTS)


def _init(args: Namespace) -> Output:
    from triangle_glm.review import Review
    from triangle_glm.review.draft import draft
    from triangle_glm.review.example import write_book

    hints, file, written = given(args, ["cumulative", *_HINTS]), args.file, []
    _check_new(args, [] if args.example else [Path(file)])
    if args.example:
        refuse(args, _HINTS, FILE_ONLY)
        written = write_book(Path(os.path.expanduser(args.output)))
        file, hints = written[0], {"cumulative": True}
    review = Review(draft(file, args.output, **hints), args.output)
    write_atomically(args.output, review.text.encode())
    segments = {name: list(plan.methods) for name, plan in review.plan.segments.items()}
    lines = [f"Wrote {args.output}."]
    lines += [f"  {name}: {', '.join(methods)}" for name, methods in segments.items()]
    lines += [f"Wrote {path}." for path in written]
    lines.append(f"Next: {_next_run(args.output, [Path(file)])}")
    record = {"review": args.output, "segments": segments, "data": [*map(str, written or [file])]}
    return Output(["\n".join(lines)], record)


def _next_run(review: str, data: list[Path]) -> str:
    """Return the command that runs a review, allowing any folder of data outside its own."""
    home = resolved(Path(review).parent)
    folders = {resolved(file).parent for file in data}
    words = ["triangle-glm", "review", "run", review]
    for folder in sorted(x for x in folders if not x.is_relative_to(home)):
        words += ["--allow-data", str(folder)]
    return shell_line([*words, "--report", "review.html"])


def _check_new(args: Namespace, inputs: list[Path]) -> None:
    """Protect the inputs always, and a file that may hold judgements unless told otherwise."""
    from triangle_glm.review.data import check_output

    check_output(args.output, inputs)
    if Path(args.output).suffix.lower() == ".json":
        raise DataError(f"{args.output} is the name of a record. End a review file's in .toml.")
    if resolved(args.output).exists() and not args.force:
        raise DataError(
            f"{args.output} exists, and may hold judgements. Choose another name, or add --force."
        )


def _run_flags(parser: ArgumentParser) -> None:
    parser.add_argument("review", metavar="REVIEW", help="a review file, or a saved record")
    parser.add_argument(
        "--report",
        action="append",
        metavar="FILE",
        help="write a pack, .xlsx or .html; may be repeated",
    )
    parser.add_argument("--save", metavar="RECORD", help="write a JSON record that stands alone")
    parser.add_argument("--force", **SWITCH, help="let --save replace another valuation's record")
    parser.add_argument("--previous", metavar="RECORD", help="explain the change since this record")
    parser.add_argument("--workers", type=int, metavar="N", help="run the segments in N processes")


def _run(args: Namespace) -> Output:
    from triangle_glm.review import Review

    review, reports = Review.load(args.review), args.report or []
    _check_outputs(args, review.inputs)
    with _pool(args.workers) as executor:
        result = review.run(previous=args.previous, allow_data=args.allow_data, executor=executor)
    writes = [partial(result.report, path) for path in reports]
    if args.save and not result.errors:
        writes.append(partial(result.save, args.save, force=bool(args.force)))
    args.status = 2 if result.errors else 0
    # One file that cannot be written costs neither the others nor the figures.
    for write in writes:
        try:
            write()
        except DataError as error:
            complain(f"error: {error}", args)
            args.status = 2
    shown = [result, *[f"{args.save} was not written."] * bool(args.save and result.errors)]
    return Output(shown, result.to_dict() if args.json else {})


def _check_outputs(args: Namespace, inputs: Iterable[Path]) -> None:
    """Refuse what cannot be written before any work is spent on it."""
    from triangle_glm.reporting.report.write import check_path
    from triangle_glm.review.data import check_output
    from triangle_glm.review.record import check_record_path

    reports, taken = args.report or [], [*inputs, *map(Path, filter(None, [args.previous]))]
    for path in filter(None, [*reports, args.save]):
        check_output(path, taken)
    if args.save and resolved(args.save) in map(resolved, reports):
        raise DataError(f"--save and --report both name {args.save}. Give each its own file.")
    for path in reports:
        check_path(path)
    if args.save:
        check_record_path(args.save, force=bool(args.force))


def _pool(workers: int | None) -> Any:
    if workers is None:
        return nullcontext()
    from triangle_glm.cli.workers import pool

    return pool(workers)


def _roll_flags(parser: ArgumentParser) -> None:
    parser.add_argument("review", metavar="REVIEW", help="last time's review file")
    parser.add_argument(
        "--data",
        required=True,
        action="append",
        metavar="NEW",
        help="the new file, or a folder of files with the old names, or SEGMENT=FILE for each",
    )
    parser.add_argument("-o", "--output", required=True, metavar="REVIEW", help="the new review")
    parser.add_argument("--force", **_FORCE)
    parser.add_argument("--previous", metavar="RECORD", help="take the old data from this record")
    add(parser, "dating the new data", {key: READING[key] for key in ("as_of", "valued_at")})


def _roll(args: Namespace) -> Output:
    from triangle_glm.review import Review
    from triangle_glm.review.keys import dotted
    from triangle_glm.review.record import Record
    from triangle_glm.review.rolling import roll

    review = Review.load(args.review)
    record = args.previous or (args.review if review.path.suffix.lower() == ".json" else None)
    previous = None if record is None else Record.load(record)
    dates = given(args, ["as_of", "valued_at"])
    data, allowed = _new_data(args.data), args.allow_data
    rolled = roll(review, data, args.output, previous=previous, allow_data=allowed, **dates)
    _check_new(args, [*review.inputs, *rolled.files, Path(record or review.path)])
    write_atomically(args.output, rolled.review.text.encode())
    lines = [
        fill(line, 98, subsequent_indent="  ", break_on_hyphens=False) for line in rolled.lines
    ]
    lines.append(f"Next: {_next_run(args.output, rolled.files)}")
    judgements = [{"key": dotted(x.key), "kind": x.kind, "text": x.text} for x in rolled.carried]
    errors = [str(error) for error in rolled.errors]
    args.status = 2 if errors else 0
    answer = {"review": args.output, "judgements": judgements, "errors": errors}
    return Output(["\n".join([f"Wrote {args.output}.", *lines])], answer)


def _new_data(typed: list[str]) -> str | dict[str, str]:
    if len(typed) == 1 and ("=" not in typed[0] or os.path.exists(typed[0])):
        return typed[0]
    if not all("=" in text for text in typed):
        raise DataError("With several files, write each as --data SEGMENT=FILE.")
    return {name: file for name, _, file in (text.partition("=") for text in typed)}
