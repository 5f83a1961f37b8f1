"""The record of how a triangle was read."""

from __future__ import annotations

from dataclasses import dataclass

from triangle_glm.errors import listing


@dataclass(frozen=True)
class Source:
    """How a file was read. Its ``str`` says so in one line.

    Attributes
    ----------
    name : str
        The file, with the sheet if it is a workbook.
    layout : str
        Such as ``"wide by age"`` or ``"long by valuation"``.
    grain, dev_grain : str
        Lengths of the origin and development periods.
    set_aside : tuple of str
        The titles, totals, other rows and other columns that are not part of the triangle.
    exposures : tuple of str
        Columns that look like premiums or exposures. None is attached unless ``exposure=`` names it.
    notes : tuple of str
        What the triangle covers, the columns used, and what was assumed.
    cumulative : bool or None
        Whether the file's amounts were read as totals to date.
    titles : tuple of str
        The words that name the amounts: their column's, their block's and their sheet's.
    """

    name: str
    layout: str
    grain: str
    dev_grain: str
    set_aside: tuple[str, ...] = ()
    exposures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cumulative: bool | None = None
    titles: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [f"Read {self.name} as {self.layout}", *self.notes]
        if self.set_aside:
            parts.append(f"set aside: {listing(self.set_aside, most=8)}")
        if self.exposures:
            offers = " or ".join(f"exposure={name!r}" for name in self.exposures)
            parts.append(f"not used, but available with {offers}")
        # A file's own text must not break the line or steer a terminal.
        return "".join(c if c.isprintable() else " " for c in "; ".join(parts)) + "."
