"""What a fit hands to its summary."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Description:
    """What a summary says: single statistics, titled tables and lines of text."""

    facts: dict[str, object] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def coefficient_table(params: pd.Series, bse: pd.Series, df: float | None = None) -> pd.DataFrame:
    """Return estimates with t tests on ``df`` degrees of freedom, or z tests, and 95% intervals."""
    from scipy import special

    letter, freedom = ("z", 1e12) if df is None else ("t", max(df, 1))
    ratio = params / bse.where(bse > 0)
    reach = special.stdtrit(freedom, 0.975) * bse
    columns = {"coef": params, "std err": bse, letter: ratio}
    columns[f"P>|{letter}|"] = 2 * special.stdtr(freedom, -ratio.abs())
    return pd.DataFrame(columns | {"[0.025": params - reach, "0.975]": params + reach})
