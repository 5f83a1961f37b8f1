"""``triangle-glm inspect``: what a file holds, and the flags that read each part."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter
from textwrap import TextWrapper
from typing import Any

from triangle_glm.cli.console import Output, flags_for, given, in_flags, shell_line
from triangle_glm.cli.flags import READING
from triangle_glm.errors import DataError
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import Contents, FilePart

_INDENTED = TextWrapper(98, " " * 3, " " * 5, break_on_hyphens=False, break_long_words=False)


def run(args: Namespace) -> Output:
    reader = Reader(args.file)
    parts = reader.parts(given(args, ["cumulative", "by", *READING]))
    contents = Contents(reader.file.name, parts, parts)
    if len(parts) == 1 and parts[0].problem:
        raise DataError(parts[0].problem)
    counts = Counter(part.segment for part in parts if part.measure and part.triangle)
    segments = {name: own for name, own in contents.segments.items() if counts[name] > 1}
    shown = [f"{contents.name} holds {len(parts)} {'tables' if len(parts) > 1 else 'table'}."]
    shown += [_described(k, part) for k, part in enumerate(parts, 1)]
    shown += [
        f"The measures{name and f' of {name}'} together, as a segment:\n   {typed(keywords)}"
        for name, keywords in segments.items()
    ]
    if any("cumulative" in _guessed(part) for part in parts):
        shown.append("--cumulative or --incremental is suggested by the shape only. Check it.")
    record = {
        "file": contents.name,
        "parts": [_record(part) for part in parts],
        "segments": [
            {"name": name, "keywords": keywords, "flags": flags_for(keywords)}
            for name, keywords in segments.items()
        ],
    }
    # A file's own text must not steer a terminal.
    safe = ["".join(c if c.isprintable() or c == "\n" else " " for c in text) for text in shown]
    return Output(safe, record)


def typed(keywords: dict[str, Any]) -> str:
    return shell_line(flags_for(keywords))


def _guessed(part: FilePart) -> list[str]:
    return [name for question in part.questions for name in question.answers[0]]


def _described(number: int, part: FilePart) -> str:
    names = ", ".join(dict.fromkeys(title[:60] for title in part.titles[:3])) or "No title"
    if not part.is_claims:
        return f"{number}. {names}\n   not amounts of claims, so no total needs it"
    source = part.triangle.source if part.triangle else None
    facts = []
    if source is not None:
        kind = "".join(f"{name}, " for name in [part.measure] if name).replace("_", " ")
        facts.append(f"{kind}{source.layout}; {source.notes[0]}")
        facts += [f"premiums are there for {typed({'exposure': x})}" for x in source.exposures]
    if part.problem:
        facts.append(f"cannot be read yet: {part.problem}")
    facts += [f"warning: {caveat}" for caveat in part.caveats]
    facts += [f"check: {x.text}" for x in part.questions if "cumulative" not in x.answers[0]]
    wrapped = [_INDENTED.fill(in_flags(fact, {*READING, "by"})) for fact in facts]
    return "\n".join([f"{number}. {names}", *wrapped, f"   {typed(part.keywords)}"])


def _record(part: FilePart) -> dict[str, Any]:
    triangle = part.triangle
    return {
        "titles": part.titles,
        "segment": part.segment,
        "measure": part.measure,
        "source": None if triangle is None else str(triangle.source),
        "shape": None if triangle is None else triangle.shape,
        "keywords": part.keywords,
        "flags": flags_for(part.keywords),
        "guessed": _guessed(part),
        "questions": [x.text for x in part.questions],
        "is_claims": part.is_claims,
        "problem": part.problem,
        "warnings": part.caveats,
    }
