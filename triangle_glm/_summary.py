"""A document as the statsmodels `Summary` that ``summary()`` returns, with LaTeX and CSV.

Importing statsmodels takes longer than most fits, so code that only prints uses the `Document`.
"""

from __future__ import annotations

import csv
import io
import re

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from triangle_glm._document import Document

_LATEX = str.maketrans(
    {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {character: "\\" + character for character in "&%$#_{}"}
)
# The start of a cell that a spreadsheet would run as a formula, unless the cell is a number.
_FORMULA = re.compile(r"\A(?![-+]?[\d,.]+(e[-+]?\d+)?%?\Z)(?=\s*[-+=@])")


class DocumentSummary(Summary):  # type: ignore[misc]
    """The stock class neither escapes labels nor wraps notes, so its renderers are replaced."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document = document
        self.extra_txt = "\n".join(document.notes) or None
        self.tables = [
            SimpleTable(
                [row[1:] for row in table.lines[table.header :]],
                headers=table.lines[0][1:] if table.header else None,
                stubs=[row[0] for row in table.lines[table.header :]],
                title=table.title,
            )
            for table in document.tables
        ]

    def as_text(self) -> str:
        return self.document.as_text()

    __repr__ = as_text

    def as_html(self) -> str:
        return self.document.as_html()

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{self.document.title.translate(_LATEX)}}}"]
        for table in self.document.tables:
            rows = [" & ".join(x.translate(_LATEX) for x in row) + r" \\" for row in table.lines]
            columns = "".join("l" if worded else "r" for worded in table.worded)
            title = [table.title.translate(_LATEX) + r"\par\noindent"] if table.title else []
            body = [r"\hline", *table.ruled(rows, r"\hline"), r"\hline"]
            parts.append(
                "\n".join([*title, rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])
            )
        parts += [note.translate(_LATEX) for note in self.document.notes]
        return "\n\n\\medskip\\noindent\n".join(parts)

    def as_csv(self) -> str:
        rows = [[self.document.title]]
        for table in self.document.tables:
            rows += [[table.title], *table.lines]
        rows += [[note] for note in self.document.notes]
        stream = io.StringIO()
        csv.writer(stream).writerows([_FORMULA.sub("'", cell) for cell in row] for row in rows)
        return stream.getvalue()
