"""Tables and notes as text, HTML, LaTeX or CSV, in each of which labels stay text."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from html import escape
from itertools import starmap

from triangle_glm._display.tables import Table

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}
_CELL = '<{0} style="text-align:{1}">{2}</{0}>'
_NUMBER = re.compile(r"[-+]?[\d,.]+(e[-+]?\d+)?%?")


class Layout:
    """Tables and notes under a title."""

    def __init__(self, title: str, sections: Sequence[Table], notes: Sequence[str]) -> None:
        self.title, self.notes = title, list(notes)
        self.sections = [section for section in sections if section.rows]

    def as_text(self) -> str:
        blocks = [_text(section) for section in self.sections]
        width = max([len(line) for block in blocks for line in block] + [40])
        lines = [*textwrap.wrap(self.title, max(width, 78)), "=" * width]
        for position, block in enumerate(blocks):
            lines += [""] * bool(position) + block
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, max(width, 78), subsequent_indent="  ")
        return "\n".join(lines)

    def as_html(self) -> str:
        tables = "".join(map(_html, self.sections))
        notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in self.notes)
        return (
            '<div class="summary tex2jax_ignore mathjax_ignore">'
            f"<p><b>{escape(self.title)}</b></p>{tables}{notes}</div>"
        )

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{_latex(self.title)}}}", *map(_tabular, self.sections)]
        return "\n\n\\medskip\\noindent\n".join([*parts, *map(_latex, self.notes)])

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = [[self.title]]
        for section in self.sections:
            rows += [[section.title], *section.lines]
        rows += [[note] for note in self.notes]
        stream = io.StringIO()
        csv.writer(stream).writerows([map(_inert, row) for row in rows])
        return stream.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


def _text(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table.lines, strict=True)]
    layout = "  ".join(
        f"{{:{'<' if worded else '>'}{width}}}"
        for worded, width in zip(table.worded, widths, strict=True)
    )
    lines = [layout.format(*row).rstrip() for row in table.lines]
    rule = "-" * max(map(len, lines))
    if table.total:
        lines.insert(-1, rule)
    if table.header:
        lines.insert(1, rule)
    return [table.title, *lines] if table.title else lines


def _html(table: Table) -> str:
    sides = ["left" if worded else "right" for worded in table.worded]

    def row(cells: Sequence[str], tag: str) -> str:
        tags = ["th", *[tag] * (len(cells) - 1)]
        parts = zip(tags, sides, map(escape, cells), strict=True)
        return f"<tr>{''.join(starmap(_CELL.format, parts))}</tr>"

    caption = f"<caption>{escape(table.title)}</caption>" if table.title else ""
    head = f"<thead>{row(table.header, 'th')}</thead>" if table.header else ""
    body = "".join(row(cells, "td") for cells in table.rows[: len(table.rows) - table.total])
    foot = f"<tfoot>{row(table.rows[-1], 'th')}</tfoot>" if table.total else ""
    return f'<div class="table"><table>{caption}{head}<tbody>{body}</tbody>{foot}</table></div>'


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _tabular(table: Table) -> str:
    rows = [" & ".join(map(_latex, row)) + r" \\" for row in table.lines]
    if table.total:
        rows.insert(-1, r"\hline")
    if table.header:
        rows.insert(1, r"\hline")
    columns = "".join("l" if worded else "r" for worded in table.worded)
    title = [_latex(table.title) + r"\par\noindent"] if table.title else []
    begin = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
    return "\n".join([*title, *begin, *rows, r"\hline", r"\end{tabular}"])


def _inert(cell: str) -> str:
    """Stop a spreadsheet from running a label as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
