"""The ``triangle-glm`` command: its answer, its caveats and its exit status.

`flags` has the commands and their flags. The module that runs a command is imported only when it is
called, so that ``--help`` needs neither numpy nor pandas.
"""

from __future__ import annotations

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pkgutil import resolve_name
from textwrap import fill

from triangle_glm.cli import flags
from triangle_glm.cli.console import Output, for_command, print_error, shell_line, write_line
from triangle_glm.errors import (
    Caveat,
    TriangleError,
    advice_for,
    collect_caveats,
    notes_in,
    ranked,
    warnings_in,
)

FORMAT_VERSION = 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Return 0; 2 for input that is bad or too large; 1 if the answer cannot be printed; or 130 after
    Ctrl-C.
    """
    if argv is None:
        _defer_garbage_collection()
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return 130


def _defer_garbage_collection() -> None:
    """Make the garbage collector run less often, when the command is the whole process.

    Its passes while importing and at exit find almost nothing, and cost a quarter of a report.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _run(words: list[str]) -> int:
    args = flags.parse(words)
    args.typed = shell_line(["triangle-glm", *words])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        advice = advice_for("command", partial(for_command, args=args))
        with advice, collect_caveats(quiet=True) as args.raised:
            output = resolve_name(f"{__name__}.{args.function}")(args)
            reserve = output.record.get("total", {}).get("reserve") or 0
            warnings, notes = ranked(warnings_in(args.raised), reserve), notes_in(args.raised)
            text = _as_json(output, warnings, notes) if args.json else _as_text(output, notes)
    except TriangleError as error:
        print_error(f"error: {error}", args)
        return 2
    except MemoryError:
        print_error(
            "error: There is not enough memory for this. Use coarser periods, fewer draws or a "
            "simpler model, such as --model mack.",
            args,
        )
        return 2
    for message in warnings:
        print_error(f"warning: {message}", args)
    # A command that has an answer may still have failed in part.
    return _print(text, args) or args.status


def _as_json(output: Output, warnings: Sequence[Caveat], notes: Sequence[Caveat]) -> str:
    from triangle_glm._document import json_value

    every_note = list(dict.fromkeys([*output.record.get("notes", ()), *notes]))
    record = {key: value for key, value in output.record.items() if key != "notes"}
    record = {"format_version": FORMAT_VERSION, **record, "warnings": warnings, "notes": every_note}
    return json.dumps(json_value(record), indent=2, allow_nan=False)


def _as_text(output: Output, notes: Sequence[Caveat]) -> str:
    """Join what is shown, and end with the notes that no summary among it carries."""
    parts = [str(part) for part in output.shown]
    shown = {note for part in output.shown for note in getattr(part, "notes", ())}
    others = [fill(note, 78, subsequent_indent="  ") for note in notes if note not in shown]
    return "\n".join(["\n\n".join(parts), *others])


def _print(text: str, args: Namespace) -> int:
    try:
        write_line(text, sys.stdout)
    except BrokenPipeError:
        # The reader, such as head, has seen enough.
        return 0
    except OSError as error:
        print_error(
            f"error: The result cannot be written to standard output: {error.strerror}.", args
        )
        return 1
    return 0
