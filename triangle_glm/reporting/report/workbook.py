"""The report as an Excel workbook."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from triangle_glm._display.tables import usable_levels
from triangle_glm.reporting.report.contents import INFLUENCE, Contents, or_reason
from triangle_glm.reporting.sheets import Book, Sheet
from triangle_glm.reporting.tables import with_total
from triangle_glm.reserves import Reserve, ReserveSample


def render(contents: Contents) -> bytes:
    book, fit = Book(), contents.fit
    front = book.sheet("Summary")
    book.sheet("By origin").table("", _with_discounted(contents, _by_origin))
    book.sheet(contents.words.flows).table(
        "", _with_discounted(contents, lambda x: x.by_calendar())
    )
    book.sheet("Future cells").table("", contents.reserve.cells)
    if contents.sample is not None:
        _bootstrap(book.sheet("Bootstrap"), contents.sample, contents.words.flows)
    _model(book.sheet("Model"), contents)

    sheet = book.sheet("Diagnostics")
    sheet.table("Checks", contents.checks)
    sheet.picture(contents.residual_plots())
    sheet = book.sheet("Influence")
    sheet.table(INFLUENCE, contents.influence)
    sheet.lines("", contents.influence_notes)
    book.sheet("Residuals").table("", or_reason(fit.residuals))
    for name, triangle in contents.triangles().items():
        book.sheet(f"Cumulative {name}").table("", triangle.cumulative)
        book.sheet(f"Incremental {name}").table("", triangle.incremental)
    if (exposure := contents.exposure()) is not None:
        book.sheet("Exposure").table("", exposure)
    _summary(front, contents)
    return book.content()


def _summary(sheet: Sheet, contents: Contents) -> None:
    about: list[tuple[str, object]] = [
        ("Model", contents.reserve.heading),
        ("Data", contents.fit.triangle.grid.describe()),
    ]
    for name, amount, remark in contents.headlines():
        about += [(name, amount), ("", remark)] if remark else [(name, amount)]
    sheet.pairs(contents.title, about)
    sheet.attention(contents.attention())
    sheet.pairs("Notes", enumerate(contents.notes(), start=1))
    sheet.pairs("To repeat it", contents.recipe.items())


def _bootstrap(sheet: Sheet, sample: ReserveSample, flows: str) -> None:
    levels = usable_levels(len(sample.draws))
    sheet.table("By origin", _by_origin(sample))
    risks = {"quantile": sample.quantile(levels), "tvar": sample.tvar(levels)}
    sheet.table("Total", pd.DataFrame(risks).rename_axis("level"))
    sheet.table(flows, sample.by_calendar())
    sheet.lines("", [f"{sample.heading}.", *sample.notes])


def _model(sheet: Sheet, contents: Contents) -> None:
    said = or_reason(contents.fit.describe, "The estimates")
    if isinstance(said, str):
        sheet.lines(contents.fit.title, [said])
        return
    sheet.pairs(contents.fit.title, said.facts.items())
    for title, frame in said.tables.items():
        sheet.table(title, frame)
    sheet.lines("", said.notes)


def _by_origin(reserve: Reserve) -> pd.DataFrame:
    return with_total(reserve, reserve.by_origin())


def _with_discounted(contents: Contents, table: Callable[[Reserve], pd.DataFrame]) -> pd.DataFrame:
    """Return a table of the nominal figures, with the present values beside them."""
    frame = table(contents.reserve)
    if contents.discounted is None:
        return frame
    present = table(contents.discounted)
    return frame.assign(discounted=present["reserve"], discounted_se=present["se"])
