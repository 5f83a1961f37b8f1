"""The pack as one web page: the booked figures and the concerns, and then each segment."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._display.tables import Table
from triangle_glm._document import amount_format
from triangle_glm.reporting import pages
from triangle_glm.reporting.pack import chapter, findings
from triangle_glm.reporting.pack.findings import Findings
from triangle_glm.review.results import ReviewResult

# Plots take most of a page's time and size, so only this many segments have them.
_MOST_PLOTTED = 6
_CONCERNS_SHOWN = 4


def render(result: ReviewResult) -> bytes:
    found = [Findings(segment) for segment in result.segments.values()]
    plotted = sorted(found, key=lambda x: -findings.size_of(x.segment))[:_MOST_PLOTTED]
    chapters = [chapter.of(own, plots=own in plotted) for own in found]
    about = [pages.Listing(findings.provenance(result))]
    return pages.render(
        "pack.html",
        title=result.plan.title,
        basis=findings.basis(result),
        date=result.date[:10],
        failed=bool(result.errors),
        figures=_cards(result),
        attention=findings.overall_attention(result, found),
        shown=max(_CONCERNS_SHOWN, len(result.errors)),
        waterfall=result.change and findings.waterfall(result.change),
        by_segment=_by_segment(result),
        overview=_overview(result, unplotted=len(found) > len(plotted)),
        chapters=chapters,
        closing={"Sources": [*about, pages.Listing({"The review file": result.text})]},
    )


def _cards(result: ReviewResult) -> list[pages.Card]:
    if (total := result.total) is None:
        return [pages.Card("Reserve", "No total", "the review has failed")]
    cards = chapter.cards(total, result.booked, [x.discount for x in result.plan.segments.values()])
    if (change := result.change) is not None:
        write, moved = amount_format([total.ultimate]), change.closing - change.opening
        earlier = change.experience + change.assumptions
        remark = f"{chapter.signed(earlier, write)} on last time's exposure"
        cards.append(pages.Card("Change in ultimates", chapter.signed(moved, write), remark))
    return cards


def _is_discounted(result: ReviewResult) -> bool:
    return any(plan.discount is not None for plan in result.plan.segments.values())


def _by_segment(result: ReviewResult) -> Table:
    names = {
        k: x for k, x in findings.FIGURES.items() if k != "discounted" or _is_discounted(result)
    }
    rows = {name: x.booking and x.total for name, x in result.segments.items()}
    return _by_name("Booked figures", rows, result.total, names, "failed")


def _by_name(
    title: str, rows: dict[str, Any], total: Any, names: dict[str, str], gap: str
) -> Table:
    """Write the named fields of each segment and of the total, and ``gap`` where there are none."""
    parts = [*rows.values(), total]
    amounts = np.array([[getattr(part, key, None) for key in names] for part in parts], float)
    kept = ~np.isnan(amounts).all(axis=0) | np.isnan(amounts).all()
    write = amount_format(amounts)
    lines = [
        [name, *(gap if part is None else "" if np.isnan(x) else write(x) for x in row)]
        for name, part, row in zip([*rows, "Total"], parts, amounts[:, kept], strict=True)
    ]
    return Table(title, ["Segment", *np.array(list(names.values()))[kept]], lines, total=True)


def _overview(result: ReviewResult, *, unplotted: bool) -> dict[str, list[Any]]:
    sections: dict[str, list[Any]] = {}
    if result.previous is not None:
        moves = dict.fromkeys(result.segments) | {k: x.total for k, x in result.changes.items()}
        sections["Change since last time"] = [
            _by_name("Ultimates", moves, result.change, findings.MOVEMENTS, "n/a"),
            "Experience is what last time's judgements make of the new data, assumptions are the "
            "change of judgement, and new exposure is the accidents since then.",
        ]
    if result.booked is not None and result.booked.has_error and len(result.segments) > 1:
        sections["Distribution of the total"] = chapter.distribution(
            result.quantiles, result.booked, result.sample, plots=True
        )
    notes: list[str] = [text for text in result.caveats if text.kind == "note"]
    notes += [f"Only the {_MOST_PLOTTED} largest segments have plots."] * unplotted
    return sections | ({"Notes": notes} if notes else {})
