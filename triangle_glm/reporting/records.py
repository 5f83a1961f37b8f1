"""Results as plain Python values, ready for JSON."""

from __future__ import annotations

from typing import Any

import pandas as pd

from triangle_glm._document import json_value, usable_levels
from triangle_glm.evaluation.backtest import Backtest
from triangle_glm.models.base import Results
from triangle_glm.portfolio import PortfolioSample, PortfolioTotal
from triangle_glm.reporting.reserve import total_row
from triangle_glm.reserves import Reserve, ReserveSample


def frame_records(frame: pd.DataFrame) -> Any:
    return json_value(frame.reset_index().to_dict("records"))


def reserve_record(reserve: Reserve) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": json_value(total_row(reserve)),
        "by_origin": frame_records(reserve.by_origin()),
        "by_calendar": frame_records(reserve.by_calendar()),
    }
    if isinstance(reserve, ReserveSample):
        record |= _draws_record(reserve) | {"adjustments": json_value(dict(reserve.adjustments))}
    return record


def parameter_records(fit: Results) -> Any:
    return frame_records(pd.DataFrame({"estimate": fit.params, "se": fit.bse}).rename_axis("name"))


def portfolio_record(total: PortfolioTotal) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": {"reserve": total.total, "se": json_value(total.se)},
        "failures": int(total.table["error"].notna().sum()),
        "by_triangle": _keyed_records(total.table),
    }
    return record | _draws_record(total) if isinstance(total, PortfolioSample) else record


def backtest_record(test: Backtest) -> dict[str, Any]:
    names = ("failures", "bias", "rmse", "crps", "relative_crps", "ks", "ks_critical")
    scores = {name: json_value(getattr(test, name)) for name in names}
    scores["coverage"] = {str(level): test.coverage(level) for level in (0.5, 0.9)}
    scores["exceedance"] = {"0.995": test.exceedance(0.995)}
    return {"scores": scores, "seed": test.seed, "by_triangle": _keyed_records(test.table)}


def _keyed_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Keep the user's key columns apart, since they may have any names."""
    keys, rows = frame_records(table[[]]), table.to_dict("records")
    return [{"key": key} | json_value(row) for key, row in zip(keys, rows, strict=True)]


def _draws_record(sample: ReserveSample | PortfolioSample) -> dict[str, Any]:
    levels = usable_levels(len(sample.draws))
    return {
        "draws": len(sample.draws),
        "seed": sample.seed,
        "quantiles": {str(level): sample.quantile(level) for level in levels},
        "tvar": {str(level): sample.tvar(level) for level in levels},
    }
