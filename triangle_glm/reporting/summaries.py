"""The summaries of a fit and of a reserve."""

from __future__ import annotations

from triangle_glm._display.summary import TextSummary, described
from triangle_glm.models.base import Results
from triangle_glm.reporting.tables import reserve_layout
from triangle_glm.reserves import Reserve


def fit_summary(fit: Results) -> TextSummary:
    description = fit.describe()
    facts = {"Triangle": fit.triangle.grid.describe()} | description.facts
    notes = [*description.notes, *fit.notes, *(f"Warning: {message}" for message in fit.warnings)]
    return described(fit.title, facts, description.tables, notes)


def reserve_summary(reserve: Reserve) -> TextSummary:
    layout = reserve_layout(reserve)
    return TextSummary(layout.title, layout.sections, layout.notes)
