"""``triangle-glm inspect``: what a file holds, and the flags that read each part."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections import Counter
from textwrap import TextWrapper
from typing import TYPE_CHECKING, Any

from triangle_glm.cli.arguments import FILE, add, flag, given, shell_line
from triangle_glm.cli.console import Output, in_flags
from triangle_glm.cli.reading import READING
from triangle_glm.errors import DataError

if TYPE_CHECKING:
    from triangle_glm.readers.contents import Part

SUMMARY = "List the triangles in a file, and the flags that read each."
_INDENTED = TextWrapper(98, " " * 3, " " * 5, break_on_hyphens=False, break_long_words=False)


def add_flags(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument("file", metavar="FILE", help=FILE["help"])
    kind = parser.add_mutually_exclusive_group()
    for name, value in (("--cumulative", True), ("--incremental", False)):
        meaning = "if you know; else the titles and the shape suggest which"
        kind.add_argument(name, dest="cumulative", action="store_const", const=value, help=meaning)
    add(parser, "reading the file (needed only where it is ambiguous)", READING)


def run(args: Namespace) -> Output:
    from triangle_glm.readers.book import list_contents

    contents = list_contents(args.file, **given(args, ["cumulative", *READING]))
    parts = contents.parts
    if len(parts) == 1 and parts[0].problem:
        raise DataError(parts[0].problem)
    counts = Counter(part.segment for part in parts if part.measure and part.triangle)
    segments = {name: own for name, own in contents.segments.items() if counts[name] > 1}
    shown = [f"{contents.name} holds {len(parts)} table{'s' * (len(parts) > 1)}."]
    shown += [_described(k, part) for k, part in enumerate(parts, 1)]
    shown += [
        f"The measures{f' of {name}' * bool(name)} together, as a segment:\n   {typed(keywords)}"
        for name, keywords in segments.items()
    ]
    if any("cumulative" in part.guessed for part in parts):
        shown.append("--cumulative or --incremental is suggested by the shape only. Check it.")
    record = {
        "file": contents.name,
        "parts": [_record(part) for part in parts],
        "segments": [
            {"name": name, "keywords": keywords, "flags": words_of(keywords)}
            for name, keywords in segments.items()
        ],
    }
    # A file's own text must not steer a terminal.
    safe = ["".join(c if c.isprintable() or c == "\n" else " " for c in text) for text in shown]
    return Output(safe, record)


def words_of(keywords: dict[str, Any]) -> list[str]:
    """Return the words of the command line that stand for some reading keywords."""
    words = []
    for name, value in keywords.items():
        if name == "cumulative":
            words.append("--cumulative" if value else "--incremental")
        elif isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        else:
            text = _column_values(value) if name == "where" else str(value)
            words += [f"{flag(name)}={text}"] if text.startswith("-") else [flag(name), text]
    return words


def _column_values(where: dict[Any, Any]) -> str:
    pairs = [
        f"{name}!={x['not']}" if isinstance(x, dict) else f"{name}={x}" for name, x in where.items()
    ]
    plain = all(pair.count("=") == 1 and not set(pair) & set(",[<>") for pair in pairs)
    return ",".join(pairs) if plain else repr(where)


def typed(keywords: dict[str, Any]) -> str:
    return shell_line(words_of(keywords))


def _described(number: int, part: Part) -> str:
    source = part.triangle.source if part.triangle else None
    names = ", ".join(dict.fromkeys(title[:60] for title in part.titles[:3])) or "No title"
    facts = []
    if source is not None:
        kind = "".join(f"{name}, " for name in [part.measure] if name).replace("_", " ")
        facts.append(f"{kind}{source.layout}; {source.notes[0]}")
        facts += [f"premiums are there for {typed({'exposure': x})}" for x in source.exposures]
    if part.problem:
        facts.append(f"cannot be read yet: {part.problem}")
    facts += [f"warning: {caveat}" for caveat in part.caveats]
    guesses = {name: part.keywords[name] for name in part.guessed if name != "cumulative"}
    if guesses and source is not None:
        facts.append(f"check these, which the file does not settle: {typed(guesses)}")
    wrapped = [_INDENTED.fill(in_flags(fact, {*READING, "by"})) for fact in facts]
    return "\n".join([f"{number}. {names}", *wrapped, f"   {typed(part.keywords)}"])


def _record(part: Part) -> dict[str, Any]:
    triangle = part.triangle
    return {
        "titles": part.titles,
        "segment": part.segment,
        "measure": part.measure,
        "source": None if triangle is None else str(triangle.source),
        "shape": None if triangle is None else triangle.shape,
        "keywords": part.keywords,
        "flags": words_of(part.keywords),
        "guessed": part.guessed,
        "problem": part.problem,
        "warnings": part.caveats,
    }
