"""The document model behind every summary, report, pack and workbench view.

A `Document` is a title and a tree of sections. A section holds parts of four kinds: a `Table`, a
`Figure`, a list of `Facts`, and text, which is a plain string. Parts hold numbers at full precision
together with their formats, so one document can be rendered in several ways:

============================ ===========================================
Text                         `Document.as_text`
HTML, for a notebook         `Document.as_html`
HTML, as a stand-alone page  `Document.as_page`
JSON, for the workbench      `Table.as_json`
statsmodels, LaTeX and CSV   `triangle_glm._summary.DocumentSummary`
Excel                        `triangle_glm.reporting.excel.ExcelBook.write`
============================ ===========================================

Every renderer treats the user's text as text: a label such as ``<script>`` or ``=1+1`` is never
markup or a formula. Any layer may import this module, which needs nothing heavier than pandas.
"""

from __future__ import annotations

import base64
import numbers
import platform
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
import pandas as pd

from triangle_glm._version import __version__
from triangle_glm.timeline.periods import show

Format = Callable[[float], str]

# The heading of each column of a reserve's tables, in the order in which they are shown.
HEADINGS = {
    "latest": "Latest",
    "case": "Case",
    "ibnr": "IBNR",
    "discount": "Discount",
    "reserve": "Reserve",
    "discounted": "Discounted",
    "ultimate": "Ultimate",
    "exposure": "Exposure",
    "loss_ratio": "Loss ratio",
    "se": "S.e.",
    "process_se": "Process",
    "estimation_se": "Estimation",
    "cv": "CV",
    "risk_adjustment": "Risk adjustment",
    "diversified": "Diversified",
}

_CONFIDENCE_LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)
# XML cannot hold control characters, or the bytes of a name that is not UTF-8.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

# Formats


def amount_format(values: Any) -> Format:
    """Choose one format for a set of amounts: thousands marked, decimals only where they matter."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes)]
    largest = sizes.max(initial=0.0)
    if largest >= 1e15 or 0 < largest < 1e-6:
        return "{:.4g}".format
    whole = largest >= 1000 or not (sizes % 1).any()
    decimals = 0 if whole else 3 - int(np.floor(np.log10(largest)))
    return f"{{:z,.{decimals}f}}".format


def share(value: float) -> str:
    return f"{value:.1%}"


def percent(value: float) -> str:
    """Format a weight or a confidence level without trailing zeros, as in 60% or 99.5%."""
    return f"{100 * value:.4g}%"


def blank_or(value: float, write: Format) -> str:
    """Format a number, or return an empty string if it is NaN."""
    return "" if value != value else write(value)


def fact(value: object) -> str:
    """Format a single statistic."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    if not np.isfinite(number):
        return "n/a"
    whole = isinstance(value, numbers.Integral) or 1e4 <= abs(number) < 1e15
    return f"{number:,.0f}" if whole else f"{number:.5g}"


def label(value: object) -> str:
    """Format a label, or the parts of a key."""
    return ", ".join(map(show, value)) if isinstance(value, tuple) else show(value)


def json_value(value: Any) -> Any:
    """Return a JSON value: an unknown number is null, and a label that is no number is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        # Adding zero turns -0.0 into 0.0.
        return float(value) + 0.0 if np.isfinite(float(value)) else None
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [json_value(item) for item in value]
    if isinstance(value, dict):
        return {str(key): json_value(item) for key, item in value.items()}
    return None if pd.isna(value) is True else label(value)


def printable(text: str) -> str:
    """Replace the characters that a workbook or a plot cannot hold by Python's escapes."""
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _default_format(column: pd.Series) -> Format:
    """Choose a column's format from its name, its type and its size."""
    if column.dtype.kind != "f":
        return fact
    if column.name == "cv":
        return share
    if column.name in ("t", "z"):
        return "{:z.2f}".format
    sizes = np.abs(column.to_numpy())
    largest = sizes.max(where=np.isfinite(sizes), initial=0.0)
    plain = 0.01 <= largest < 100 or str(column.name).startswith("P>")
    return "{:z.4f}".format if plain else amount_format(column)


# Parts


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame with its formats. The index labels the rows, and an unknown value is blank.

    Attributes
    ----------
    formats : callable or dict
        One format for all the columns, or some by column. The rest are chosen from their values.
    headings : dict, optional
        The columns to print, in order, each with its heading. A workbook has the whole frame under
        its own column names.
    footer : int
        The number of last rows, such as a total, that are set apart.
    header : bool
        False for a list of names and values.
    marks : ndarray of str, optional
        Text that follows each value, such as an asterisk. It has the shape of the frame.
    shades, struck : ndarray, optional
        For a heat map in HTML: each cell's grade from -3 to 3, and whether it is struck out.
    link : str
        In HTML, each row's label leads to this address followed by the row's number.
    """

    frame: pd.DataFrame
    title: str = ""
    formats: Format | Mapping[Any, Format] = field(default_factory=dict)
    headings: Mapping[Any, str] | None = None
    footer: int = 0
    header: bool = True
    marks: np.ndarray | None = None
    shades: np.ndarray | None = None
    struck: np.ndarray | None = None
    link: str = ""

    @cached_property
    def cells(self) -> np.ndarray:
        """The text of every cell of the frame."""
        cells = np.full(self.frame.shape, "", dtype=object)
        values = self.frame.to_numpy(dtype=object)
        known = pd.notna(values)
        for k, name in enumerate(self.frame.columns):
            write = self.formats if callable(self.formats) else self.formats.get(name)
            write = write or _default_format(self.frame.iloc[:, k])
            cells[known[:, k], k] = [write(value) for value in values[known[:, k], k]]
        return cells if self.marks is None else cells + self.marks

    @cached_property
    def lines(self) -> list[list[str]]:
        """The printed rows, from the header if there is one. Each starts with its label."""
        cells, names = self.cells, map(label, self.frame.columns)
        corner = ", ".join(str(name) for name in self.frame.index.names if name is not None)
        if self.headings is not None:
            cells = cells[:, [self.frame.columns.get_loc(name) for name in self.headings]]
            corner = corner[:1].upper() + corner[1:]
        rows = [
            [label(key), *row] for key, row in zip(self.frame.index, cells.tolist(), strict=True)
        ]
        header = [corner, *(names if self.headings is None else self.headings.values())]
        return [header, *rows] if self.header else rows

    @property
    def worded(self) -> list[bool]:
        """For each printed column, whether it holds labels or sentences, which align left."""
        return [
            position == 0 or not self.header or " " in "".join(column[1:])
            for position, column in enumerate(zip(*self.lines, strict=True))
        ]

    def cut(self, rows: Any, columns: slice) -> Table:
        """Return some of the rows and columns, by position."""
        arrays = {name: getattr(self, name) for name in ("marks", "shades", "struck")}
        kept = {name: x[rows, columns] for name, x in arrays.items() if x is not None}
        return replace(self, frame=self.frame.iloc[rows, columns], **kept)

    def ruled(self, lines: list[str], rule: str) -> list[str]:
        """Put a rule under the header and above the footer of this table's rendered lines."""
        if self.footer:
            lines.insert(-self.footer, rule)
        if self.header:
            lines.insert(1, rule)
        return lines

    def as_text(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*self.lines, strict=True)]
        layout = "  ".join(
            f"{{:{'<' if worded else '>'}{width}}}"
            for worded, width in zip(self.worded, widths, strict=True)
        )
        lines = [layout.format(*row).rstrip() for row in self.lines]
        lines = self.ruled(lines, "-" * max(map(len, lines)))
        return [self.title, *lines] if self.title else lines

    def as_json(self) -> dict[str, Any]:
        end = len(self.lines) - self.footer
        return {"headings": self.lines[0], "rows": self.lines[1:end], "footer": self.lines[end:]}


@dataclass(frozen=True)
class Facts:
    """Named values.

    Attributes
    ----------
    style : str
        On a page they are a ``"table"``, the ``"cards"`` of headline figures, a ``"subtitle"``
        without the names, a ``"listing"`` in a fixed-width font, or the box of ``"attention"``.
    write : callable
        The format of the values that are not text.
    remarks : dict
        A few words under some of the cards, by name.
    note : str
        A closing sentence.
    """

    pairs: Sequence[tuple[str, Any]]
    title: str = ""
    style: Literal["table", "cards", "subtitle", "listing", "attention"] = "table"
    write: Format = fact
    remarks: Mapping[str, str] = field(default_factory=dict)
    note: str = ""

    @property
    def table(self) -> Table:
        texts = [x if isinstance(x, str) else self.write(x) for _, x in self.pairs]
        frame = pd.DataFrame({"value": texts}, [name for name, _ in self.pairs])
        return Table(frame, self.title, header=False)


@dataclass(frozen=True)
class Figure:
    """A plot as a PNG file, with its alternative text and its size in CSS pixels."""

    png: bytes
    description: str
    width: int
    height: int


Part = Table | Facts | Figure | str

# Documents


@dataclass(eq=False, repr=False)
class Section:
    """Parts under a heading, followed by any subsections. Empty ones, None and False are dropped.

    Attributes
    ----------
    title : str
        On a page, a section without one continues the section before.
    sheet : str
        The sheet of a workbook that takes the parts, if it is not named after the title.
    folded : bool
        On a page it opens at a click, and is printed only then.
    """

    title: str
    parts: Sequence[Part | Literal[False] | None] = ()
    sections: Sequence[Section] = ()
    sheet: str = ""
    folded: bool = False

    def __post_init__(self) -> None:
        self.parts = [part for part in self.parts if _has_content(part)]
        self.sections = [section for section in self.sections if section.parts or section.sections]

    def walk(self) -> Iterator[Section]:
        """Yield this section and all those below it, in reading order."""
        yield self
        for section in self.sections:
            yield from section.walk()


def _has_content(part: object) -> bool:
    if isinstance(part, Facts):
        return bool(part.pairs or part.note)
    return len(part.frame) > 0 if isinstance(part, Table) else bool(part)


class Document(Section):
    """A section that stands alone. Inside another document it is a chapter.

    A summary is a document of tables, facts and text, with no subsections.
    """

    @property
    def tables(self) -> list[Table]:
        tabular = (part for part in self.parts if isinstance(part, Table | Facts))
        return [part.table if isinstance(part, Facts) else part for part in tabular]

    @property
    def notes(self) -> list[str]:
        return [part for part in self.parts if isinstance(part, str)]

    def as_text(self) -> str:
        """Return the title, the tables between rules, and the notes under them."""
        body = "\n\n".join("\n".join(table.as_text()) for table in self.tables).split("\n")
        rule = "=" * max(40, *map(len, body))
        width = max(len(rule), 78)
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes]
        body = body if self.tables else []
        return "\n".join([*textwrap.wrap(self.title, width), rule, *body, rule, *notes])

    def as_html(self) -> str:
        """Return a fragment that needs no style sheet."""
        return str(_templates().get_template("summary.html").render(document=self))

    def as_page(self) -> bytes:
        """Return a web page that needs no other file and runs no script."""
        page: str = _templates().get_template("page.html").render(document=self)
        return page.encode(errors="backslashreplace")

    __repr__ = as_text
    _repr_html_ = as_html


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("triangle_glm"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.tests["chapter"] = lambda section: isinstance(section, Document)
    environment.filters["kind"] = lambda part: type(part).__name__
    return environment


# Tables that several layers print


def described(
    title: str,
    facts: Mapping[str, object],
    frames: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
) -> Document:
    """Return a summary of single statistics, titled frames and notes."""
    tables = [Table(frame, name) for name, frame in frames.items()]
    return Document(title, [Facts(list(facts.items())), *tables, *notes])


@cache
def software_versions() -> dict[str, str]:
    """Return the versions of the package, of Python and of the libraries that compute its figures."""
    libraries = {x: version(x) for x in ("numpy", "scipy", "pandas", "statsmodels", "patsy")}
    return {"triangle_glm": __version__, "python": platform.python_version(), **libraries}


def usable_levels(draws: int) -> list[float]:
    """Return the customary confidence levels beyond which at least one draw is expected."""
    return [level for level in _CONFIDENCE_LEVELS if (1 - level) * draws > 1 - 1e-9]


def risk_table(sample: Any, write: Format, title: str = "") -> Table:
    """Return the quantiles and tail values at risk of anything that has draws."""
    levels = usable_levels(len(sample.draws))
    rows = [(sample.quantile(level), sample.tvar(level)) for level in levels]
    frame = pd.DataFrame(rows, pd.Index(map(percent, levels), name="level"), ["quantile", "tvar"])
    return Table(frame, title, write, {"quantile": "Quantile", "tvar": "Tail value at risk"})


def error_table(frame: pd.DataFrame, write: Format, footer: int = 0) -> Table:
    """Return the ``reserve`` and ``se`` of each row with their coefficient of variation.

    The columns ``process_se`` and ``estimation_se`` are shown if the frame has them.
    """
    frame = frame.assign(cv=frame["se"] / frame["reserve"].abs().replace(0, np.nan))
    shown = ("reserve", "se", "process_se", "estimation_se", "cv")
    headings = {key: HEADINGS[key] for key in shown if key in frame}
    formats = dict.fromkeys(headings, write) | {"cv": share}
    return Table(frame[list(headings)], "", formats, headings, footer)
