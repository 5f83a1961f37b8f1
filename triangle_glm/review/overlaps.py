"""Signs that a review's total counts the same claims twice."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

from triangle_glm.errors import listing, warn
from triangle_glm.triangles.segment import Segment

_GROSS = {"gross", "brut", "brutto", "bruto", "lordo"}
_PART_OF_GROSS = {"net", "netto", "neto", "retained", "ceded", "recoveries", "reinsurance", "ri"}


def warn_of_overlaps(segments: Mapping[str, Segment]) -> None:
    """Warn of segments that are copies, the sum of the rest, or gross and net of one class."""
    latest = {name: data.paid.arrays.latest for name, data in segments.items()}
    paid = {name: float(amounts.sum()) for name, amounts in latest.items() if amounts.any()}
    whole = sum(paid.values())

    if copies := _alike((name, segments[name].paid.arrays.cumulative.tobytes()) for name in paid):
        warn(
            f"{listing(copies[0])} have the same paid amounts, which the total counts each time. "
            "Check the data of each.",
            stake=paid[copies[0][0]],
        )
    elif len(paid) > 2 and (sums := [x for x in paid if abs(2 * paid[x] - whole) < 1e-6 * whole]):
        warn(
            f"{sums[0]} has paid as much as all the other segments together. If it is their sum, "
            "the total counts everything twice: take it out.",
            stake=paid[sums[0]],
        )

    words = {name: set(re.findall(r"[^\W_]+", name.lower())) for name in segments}
    classes = _alike(
        (name, frozenset(own - _GROSS - _PART_OF_GROSS)) for name, own in words.items()
    )
    for names in classes:
        if all(any(words[name] & basis for name in names) for basis in (_GROSS, _PART_OF_GROSS)):
            warn(
                f"{listing(names)} seem to be one class before and after reinsurance, and the total "
                "adds them up. Give each basis a review of its own.",
                stake=min(paid.get(name, 0.0) for name in names),
            )
            break


def _alike(marked: Iterable[tuple[str, Hashable]]) -> list[list[str]]:
    """Return the groups of names that share a mark."""
    groups = defaultdict(list)
    for name, mark in marked:
        groups[mark].append(name)
    return [names for names in groups.values() if len(names) > 1]
