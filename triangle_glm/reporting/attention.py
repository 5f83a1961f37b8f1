"""What a reader must see before relying on a figure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from triangle_glm.models.hooks import LEVEL


class Concern(NamedTuple):
    """A warning or a failed check, under a heading that says which."""

    heading: str
    text: str


class Attention(NamedTuple):
    """The concerns about one fit, and a sentence that counts what was looked at."""

    concerns: list[Concern]
    tally: str


def attention(warnings: Iterable[str], checks: pd.DataFrame | str) -> Attention:
    """Gather the warnings and the failed rows of ``checks``, which may be why there are none."""
    concerns = [Concern("Warning", text) for text in dict.fromkeys(warnings)]
    count = len(concerns)
    warned = f"{count or 'No'} warning{' was' if count == 1 else 's were'} raised"
    if isinstance(checks, str) or checks["p_value"].isna().all():
        return Attention(concerns, f"{warned}, but the model's assumptions could not be checked.")
    made = checks[checks["p_value"].notna()]
    concerns += (failed := failed_checks(checks))
    tally = f"{len(failed) or 'None'} of {len(made)} checks failed at the {LEVEL:.0%} level"
    if len(made) < len(checks):
        tally += f"; {len(checks) - len(made)} could not be made"
    if count or not len(failed):
        tally = f"{warned}. {tally}"
    return Attention(concerns, f"{tally}.")


def failed_checks(checks: pd.DataFrame | str) -> list[Concern]:
    if isinstance(checks, str):
        return []
    rows = zip(checks.index, checks["verdict"], checks["p_value"], strict=True)
    return [
        Concern(f"Failed check: {name}", f"{verdict} (p = {p_value:.2g})")
        for name, verdict, p_value in rows
        if p_value <= LEVEL
    ]
