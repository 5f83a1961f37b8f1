"""Results as plain Python values, ready for JSON."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._document import label, usable_levels
from triangle_glm.models.base import Results
from triangle_glm.portfolio import PortfolioSample, PortfolioTotal
from triangle_glm.reserves import Reserve, ReserveSample

if TYPE_CHECKING:
    from triangle_glm.evaluation.backtest import Backtest


def plain(value: Any) -> Any:
    """Return a JSON value: an unknown number is null, and a label that is no number is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if np.isfinite(float(value)) else None
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    return None if pd.isna(value) is True else label(value)


def frame_records(frame: pd.DataFrame) -> Any:
    return plain(frame.reset_index().to_dict("records"))


def total_row(reserve: Reserve) -> dict[str, float]:
    """Return the total under the column names of ``by_origin()``."""
    amounts, total = reserve.amounts(), reserve.total
    latest = amounts["paid" if "paid" in amounts else "latest"].sum()
    row = {"latest": float(latest), "reserve": total, "ultimate": float(amounts["ultimate"].sum())}
    if not reserve.has_error:
        return row
    se = reserve.se
    return row | {
        "se": se,
        "process_se": reserve.process_se,
        "estimation_se": reserve.estimation_se,
        "cv": se / abs(total) if total else np.nan if se else 0.0,
    }


def reserve_record(reserve: Reserve) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": plain(total_row(reserve)),
        "by_origin": frame_records(reserve.by_origin()),
        "by_calendar": frame_records(reserve.by_calendar()),
    }
    if isinstance(reserve, ReserveSample):
        record |= _draws_record(reserve) | {"adjustments": plain(dict(reserve.adjustments))}
    return record


def parameter_records(fit: Results) -> Any:
    return frame_records(pd.DataFrame({"estimate": fit.params, "se": fit.bse}).rename_axis("name"))


def portfolio_record(total: PortfolioTotal) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": {"reserve": total.total, "se": plain(total.se)},
        "failures": int(total.table["error"].notna().sum()),
        "by_triangle": _keyed_records(total.table),
    }
    return record | _draws_record(total) if isinstance(total, PortfolioSample) else record


def backtest_record(test: Backtest) -> dict[str, Any]:
    names = ("failures", "bias", "rmse", "crps", "relative_crps", "ks", "ks_critical")
    scores = {name: plain(getattr(test, name)) for name in names}
    scores["coverage"] = {str(level): test.coverage(level) for level in (0.5, 0.9)}
    scores["exceedance"] = {"0.995": test.exceedance(0.995)}
    return {"scores": scores, "seed": test.seed, "by_triangle": _keyed_records(test.table)}


def _keyed_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Keep the user's key columns apart, since they may have any names."""
    keys, rows = frame_records(table[[]]), table.to_dict("records")
    return [{"key": key} | plain(row) for key, row in zip(keys, rows, strict=True)]


def _draws_record(sample: ReserveSample | PortfolioSample) -> dict[str, Any]:
    levels = usable_levels(len(sample.draws))
    return {
        "draws": len(sample.draws),
        "seed": sample.seed,
        "quantiles": {str(level): sample.quantile(level) for level in levels},
        "tvar": {str(level): sample.tvar(level) for level in levels},
    }
