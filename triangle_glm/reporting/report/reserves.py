"""The report of a reserve that has no one fit behind it: a selection, a scaled sample or a sum."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from triangle_glm._display.tables import frame_table
from triangle_glm._document import blank_or, label
from triangle_glm._files import write_atomically
from triangle_glm.errors import Caveats, collect_warnings
from triangle_glm.reporting import pages, pictures
from triangle_glm.reporting.attention import Attention, Concern
from triangle_glm.reporting.records import total_row
from triangle_glm.reporting.report.contents import Headline, or_reason
from triangle_glm.reporting.report.write import check_path
from triangle_glm.reporting.tables import (
    amounts_table,
    calendar_table,
    format_for,
    method_tables,
    origin_tables,
    with_total,
)
from triangle_glm.reporting.wording import words_for
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.booking import Selection
from triangle_glm.reserves.combining import Combination
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.reserve import distribution_name

# A sum of more lines than this has a row for each, and no section.
_MOST_SECTIONS = 20


@dataclass(frozen=True)
class _Booked:
    """A reserve as it was given, and ``final``, which is that after any discounting."""

    reserve: Reserve
    final: Reserve
    title: str
    level: float
    distribution: str | None
    raised: Caveats

    def headlines(self) -> list[Headline]:
        reserve, final = self.reserve, self.final
        total, words = with_total(reserve, reserve.by_origin()).iloc[-1], words_for(reserve.measure)
        names = {"latest": words.latest, "case": "Case reserves", "ibnr": "IBNR"}
        names |= {"reserve": words.reserve, "se": "Standard error", "ultimate": "Ultimate"}
        figures = [Headline(name, total[key]) for key, name in names.items() if key in total]
        if final is not reserve:
            basis = final.heading.removeprefix(f"{reserve.heading}, ")
            figures.append(Headline("Discounted", final.total, basis))
        if final.has_error:
            margin = final.risk_adjustment(self.level, distribution=self.distribution)
            kind = distribution_name(final, self.distribution)
            remark = f"to {100 * self.level:g}%, {kind}"
            figures.append(
                Headline("Risk adjustment", margin, remark + ", discounted" * final.discounted)
            )
        return figures

    def lines(self) -> pd.DataFrame | None:
        if not isinstance(self.final, Combination):
            return None
        level = self.level if self.final.has_error else None
        return self.final.by_line(level, distribution=self.distribution)

    def details(self) -> Iterator[tuple[str, Reserve]]:
        """Yield the lines that have a section of their own, under its name."""
        if isinstance(self.final, Combination) and len(self.final.parts) <= _MOST_SECTIONS:
            for k, (key, part) in enumerate(self.final.parts.items(), start=1):
                yield f"{k}. {label(key)}", part

    def attention(self) -> Attention:
        texts = [x for x in self.reserve.caveats if x.kind == "warning"] + self.raised
        concerns = [Concern("Warning", text) for text in dict.fromkeys(texts)]
        were = " was" if len(concerns) == 1 else "s were"
        tally = (
            f"{len(concerns) or 'No'} warning{were} raised. Each fit's own report has its checks."
        )
        return Attention(concerns, tally)


def report_reserve(
    reserve: Reserve,
    path: str | os.PathLike[str],
    title: str | None,
    discount: Any,
    level: float,
    distribution: str | None,
) -> None:
    check_path(path)
    level, title = (
        float(probabilities(level, "level")),
        "Claims reserve" if title is None else title,
    )
    with collect_warnings() as raised:
        final = reserve if discount is None else reserve.discount(discount)
        booked = _Booked(reserve, final, str(title), level, distribution, raised)
        render = _workbook if Path(path).suffix.lower() == ".xlsx" else _page
        write_atomically(path, render(booked))


def _page(booked: _Booked) -> bytes:
    reserve, final, words = booked.reserve, booked.final, words_for(booked.reserve.measure)
    sections: dict[str, list[Any]] = {}
    if (lines := booked.lines()) is not None:
        margins = lines.columns.intersection(["risk_adjustment", "diversified"]).tolist()
        sections["By line"] = [
            f"{final.heading}.",
            amounts_table(final, lines.drop(columns=margins)),
        ]
        if margins:
            sections["By line"].append(amounts_table(final, lines[["reserve", *margins]]))
    sections[words.reserve] = [*origin_tables(reserve), *reserve.notes]
    if isinstance(reserve, Selection):
        sections["Methods"] = _methods(reserve)
    flows = _plot(reserve.plot_cash_flows, "Expected amounts by calendar period")
    sections[words.flows] = [calendar_table(reserve), flows]
    if final is not reserve:
        sections["Discounted"] = [f"{final.heading}.", *origin_tables(final), calendar_table(final)]
    if final.has_error:
        draw = partial(final.plot_distribution, distribution=booked.distribution)
        sections["Distribution"] = [_plot(draw, "The distribution of the total")]
    for name, part in booked.details():
        methods = _methods(part) if isinstance(part, Selection) else []
        sections[name] = [f"{part.heading}.", *origin_tables(part), *part.notes, *methods]
    write = format_for(total_row(reserve))
    cards = [
        pages.Card(name, blank_or(x, write) or "unknown", on) for name, x, on in booked.headlines()
    ]
    return pages.render(
        "report.html",
        title=booked.title,
        model=reserve.heading,
        data=_valuation(reserve),
        figures=cards,
        sections=sections,
        attention=booked.attention(),
    )


def _methods(booked: Selection) -> list[Any]:
    plot = _plot(booked.plot_methods, "Each method's ultimate by origin")
    return [frame_table("", _models(booked)), plot, *method_tables(booked)]


def _models(booked: Selection) -> pd.DataFrame:
    work = booked.workings
    return pd.DataFrame({"on": work.measures, "model": work.titles}, booked.weights.columns)


def _plot(draw: Callable[..., Any], description: str) -> pictures.Picture | str:
    return or_reason(partial(pictures.of_axes, draw, description), description)


def _valuation(reserve: Reserve) -> str:
    return f"Valued at {reserve.future.grid.valuation_label()}"


def _workbook(booked: _Booked) -> bytes:
    from triangle_glm.reporting.sheets import Book

    book, reserve, final = Book(), booked.reserve, booked.final
    front = book.sheet("Summary")
    if (lines := booked.lines()) is not None:
        book.sheet("By line").table(final.heading, with_total(final, lines))
    for name, by in (("By origin", "by_origin"), (words_for(reserve.measure).flows, "by_calendar")):
        table = with_total(reserve, getattr(reserve, by)())
        if final is not reserve:
            table["discounted"] = with_total(final, getattr(final, by)())["reserve"].to_numpy()
        book.sheet(name).table("", table)
    book.sheet("Future cells").table("", reserve.cells)
    if isinstance(reserve, Selection):
        _weights(book.sheet("Methods"), reserve)
    for name, part in booked.details():
        sheet = book.sheet(name)
        sheet.table(part.heading, with_total(part, part.by_origin()))
        sheet.lines("", part.notes)
        if isinstance(part, Selection):
            _weights(sheet, part)
    about: list[tuple[str, object]] = [("Basis", reserve.heading), ("Data", _valuation(reserve))]
    for name, amount, remark in booked.headlines():
        about += [(name, amount), ("", remark)] if remark else [(name, amount)]
    front.pairs(booked.title, about)
    front.attention(booked.attention())
    front.pairs("Notes", enumerate(reserve.notes, start=1))
    return book.content()


def _weights(sheet: Any, booked: Selection) -> None:
    sheet.table("Methods", _models(booked))
    sheet.table("Weights", booked.weights)
