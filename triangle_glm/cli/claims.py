"""The command ``claims``: reported and unreported claims, from their records."""

from __future__ import annotations

import os
from argparse import ArgumentParser, Namespace
from typing import Any

import triangle_glm as tg
from triangle_glm.cli import answer, modelling, sources
from triangle_glm.cli.arguments import FILE, SWITCH, Table, add, given, literal, refuse
from triangle_glm.cli.console import Output, say
from triangle_glm.errors import DataError
from triangle_glm.models import registry

SUMMARY = "Reserve reported and unreported claims from records."

RECORD_DEFAULTS: dict[str, Any] = {name: name for name in ("claim", "accident", "date", "paid")}
RECORD_DEFAULTS |= {"reported": "report", "grain": "Y"}
_FILE_HINTS = (
    "as_of",
    "year_end",
    "sheet",
    "cell_range",
    "encoding",
    "separator",
    "decimal",
    "dayfirst",
)
RECORDS: Table = {
    "claim": {"metavar": "COLUMN", "help": "claim numbers (default: claim)"},
    "accident": {"metavar": "COLUMN", "help": "accident dates (default: accident)"},
    "reported": {"metavar": "COLUMN", "help": "dates of notification (default: report)"},
    "date": {"metavar": "COLUMN", "help": "dates of payments and revisions (default: date)"},
    "paid": {"metavar": "COLUMN", "help": "amounts paid on those dates (default: paid)"},
    "case": {"metavar": "COLUMN", "help": "case estimates outstanding after them"},
    "case_movement": {"metavar": "COLUMN", "help": "or the changes in those estimates"},
    "count": {"metavar": "COLUMN", "help": "numbers of claims, for grouped records"},
    "cumulative": {**SWITCH, "help": "the paid amounts are each claim's total to date"},
    "grain": {"metavar": "Y|H|Q|M", "help": "length of a period (default: Y)"},
} | {name: sources.READING[name] for name in _FILE_HINTS}

TREATY: Table = {
    "share": {"type": float, "help": "the part kept after a quota share, as 0.7"},
    "retention": {"type": float, "help": "the most paid on one claim"},
}

SIDE: Table = {"ceded": {**SWITCH, "help": "reserve what the reinsurers pay, not what is kept"}}

MODELLING: Table = {
    "basis": {"help": "incurred (default with --case) or paid"},
    "counts": {"metavar": "MODEL", "help": "of the number of claims, such as poisson_gamma"},
    "exposure": {"type": literal, "help": "a JSON list by accident period (default: 1 each)"},
    "unexpired": {"type": literal, "help": "exposure still to run, for the part cbni"},
    "trend": {"type": float, "help": "annual growth of claim sizes (default: estimated)"},
    "tail": modelling.MODELLING["tail"],
    "tail_decay": modelling.MODELLING["tail_decay"],
    "parameters": {"type": literal, "help": "known severity and pattern, as JSON"},
}


def add_flags(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    # --report writes a file, so advice about the keyword report= must name another flag.
    parser.set_defaults(renamed={"report": "reported"})
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", **FILE)
    source.add_argument("--example", action="store_true", help="invented records to try it on")
    add(parser, "what to give", answer.OUTPUT)
    add(parser, "reading the records", RECORDS)
    add(parser, "reinsurance", TREATY | SIDE)
    add(parser, "model options", MODELLING)


def run(args: Namespace) -> Output:
    if args.report is not None and not os.path.splitext(args.report)[1]:
        raise DataError("--report names a file to write. For the column of dates use --reported.")
    answer.check(args)
    claims, options = _load(args), given(args, MODELLING)
    if args.counts is not None:
        options["counts"] = registry.load(args.counts)
    given_back = answer.Answer(tg.ClaimsModel(claims, **options).fit(), args)
    for part in ["rbns", "ibnr"] + ["cbni"] * (args.unexpired is not None):
        given_back.add(part, getattr(given_back.reserve, part))
    return given_back.finish()


def _load(args: Namespace) -> tg.Claims:
    if args.example:
        refuse(args, RECORDS, sources.FILE_ONLY)
        claims = tg.Claims.example()
    else:
        hints = RECORD_DEFAULTS | given(args, RECORDS)
        if args.count is not None and args.claim is None:
            del hints["claim"]
        claims = tg.Claims.from_records(args.file, report=hints.pop("reported"), **hints)
    say(repr(claims).strip("<>"), args)
    if not (treaty := given(args, TREATY)):
        refuse(args, SIDE, "has no effect without --share or --retention")
        return claims
    return claims.ceded(**treaty) if args.ceded else claims.net(**treaty)
