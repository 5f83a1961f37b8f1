"""Running a command: its answer, its caveats and its exit status."""

from __future__ import annotations

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from triangle_glm.cli import parser
from triangle_glm.cli.arguments import shell_line
from triangle_glm.cli.console import Output, complain, for_command, write_line
from triangle_glm.errors import Caveats, TriangleError, advice_for, collect_warnings, ranked

FORMAT_VERSION = 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Return 0; 2 for input that is bad or too large; 1 if the answer cannot be printed; or 130 after
    Ctrl-C.
    """
    if argv is None:
        _collect_seldom()
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return 130


def _collect_seldom() -> None:
    """Spare a process of our own the garbage collector's passes over the libraries it imports.

    Those made while importing and at exit find almost nothing, and cost a quarter of a report.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _run(words: list[str]) -> int:
    args = parser.build(only=words[:1]).parse_args(words)
    args.typed = shell_line(["triangle-glm", *words])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        flags = advice_for("command", partial(for_command, args=args))
        with flags, collect_warnings(quiet=True) as args.raised:
            output = args.run(args)
            args.raised[:] = ranked(args.raised, output.record.get("total", {}).get("reserve") or 0)
            text = (_as_json if args.json else _as_text)(output, args.raised)
    except TriangleError as error:
        complain(f"error: {error}", args)
        return 2
    except MemoryError:
        complain(
            "error: There is not enough memory for this. Use coarser periods, fewer draws or a "
            "simpler model, such as --model mack.",
            args,
        )
        return 2
    for message in args.raised:
        complain(f"warning: {message}", args)
    # A command that has an answer may still have failed in part.
    return _print(text, args) or getattr(args, "status", 0)


def _as_json(output: Output, raised: Caveats) -> str:
    notes = list(dict.fromkeys([*output.record.get("notes", ()), *raised.notes]))
    record = {key: value for key, value in output.record.items() if key != "notes"}
    record = {"format_version": FORMAT_VERSION, **record, "warnings": raised, "notes": notes}
    return json.dumps(record, indent=2, allow_nan=False)


def _as_text(output: Output, raised: Caveats) -> str:
    """Join what is shown, and end with the notes that no summary among it carries."""
    from textwrap import fill

    parts = [str(part) for part in output.shown]
    said = {note for part in output.shown for note in getattr(part, "notes", ())}
    notes = [fill(note, 78, subsequent_indent="  ") for note in raised.notes if note not in said]
    return "\n".join(["\n\n".join(parts), *notes])


def _print(text: str, args: Namespace) -> int:
    try:
        write_line(text, sys.stdout)
    except BrokenPipeError:
        # The reader, such as head, has seen enough.
        return 0
    except OSError as error:
        complain(f"error: The result cannot be written to standard output: {error.strerror}.", args)
        return 1
    return 0
