"""The summaries of many fits: a portfolio's total, a back-test and a comparison."""

from __future__ import annotations

import pandas as pd

from triangle_glm.evaluation.backtesting import Backtest
from triangle_glm.evaluation.comparison import Comparison
from triangle_glm.reporting.formats import amount_format, blank_or, fact, label, share
from triangle_glm.reporting.summaries import heading, risk_table
from triangle_glm.reporting.tables import Table, TextSummary
from triangle_glm.reserves.aggregate import PortfolioSample, PortfolioTotal

_MOST_NOTES = 20


def portfolio_summary(total: PortfolioTotal) -> TextSummary:
    table = total.table
    write = amount_format([total.total, total.se])
    amounts = [*zip(_names(table), table["reserve"], table["se"], strict=True)]
    rows = [
        (name, blank_or(reserve, write), blank_or(se, write), _cv(reserve, se))
        for name, reserve, se in (*amounts, ("Total", total.total, total.se))
    ]
    tables = [Table("", (heading(table.index), "Reserve", "S.e.", "CV"), rows, total=True)]
    if isinstance(total, PortfolioSample):
        tables.append(risk_table(total, write))
    kind = "bootstrap" if isinstance(total, PortfolioSample) else "analytic errors"
    return TextSummary(f"Portfolio, {kind}", tables, [*total._notes, *_row_notes(table)])


def backtest_summary(test: Backtest) -> TextSummary:
    table = test.table
    write = amount_format(table[["outcome", "predicted"]])
    if len(table) == 1:
        row = table.iloc[0]
        facts = {
            "Cells scored": fact(int(row["cells"])),
            "Outcome": write(row["outcome"]),
            "Predicted": write(row["predicted"]),
            "Predicted less outcome": write(test.bias),
            "Standard error": write(row["se"]),
            "Percentile of the outcome": share(row["percentile"]),
            "Inside the 90% interval": "yes" if test.coverage(0.9) else "no",
            "CRPS": write(test.crps),
        }
        notes = ["One outcome says little about an interval: back-test a portfolio for that."]
    else:
        write = amount_format([test.bias, test.rmse])
        facts = {
            "Triangles": fact(len(table)),
            "Failures": fact(test.failures),
            "Inside the 50% interval": share(test.coverage(0.5)),
            "Inside the 90% interval": share(test.coverage(0.9)),
            "Above the 99.5% quantile": share(test.exceedance(0.995)),
            "KS distance": f"{test.ks:.3f} (5% critical value {test.ks_critical:.3f})",
            "Bias (predicted less outcome)": write(test.bias),
            "Root mean square error": write(test.rmse),
            "CRPS": write(test.crps),
            "CRPS over size": fact(test.relative_crps),
        }
        verdict = "do not fit" if test.ks > test.ks_critical else "are consistent with"
        notes = [f"At the 5% level the outcomes {verdict} the predicted distributions."]
    return TextSummary("Back-test", [Table("", (), [*facts.items()])], notes + _row_notes(table))


def comparison_summary(comparison: Comparison) -> TextSummary:
    table, names = comparison.table, _names(comparison.table)
    write = amount_format(table[["reserve", "se"]])
    rows = [
        (name, *(blank_or(value, write) for value in values), _cv(*values[:2]))
        for name, values in zip(names, table.iloc[:, :4].to_numpy(), strict=True)
    ]
    tables = [Table("", ("Model", "Reserve", "S.e.", "Process", "Estimation", "CV"), rows)]
    notes = []
    if comparison._understated:
        notes.append(
            f"The errors of {', '.join(map(label, comparison._understated))} take an estimated "
            "development pattern as known, so they are too small beside the others."
        )
    if "crps" in table:
        write = amount_format(table[["outcome", "predicted"]])
        formats = {"outcome": write, "predicted": write, "percentile": share, "crps": write}
        columns = [[blank_or(x, form) for x in table[name]] for name, form in formats.items()]
        header = ("Model", "Outcome", "Predicted", "Percentile", "CRPS")
        tables.append(Table("Hold-out", header, [*zip(names, *columns, strict=True)]))
        notes.append("A lower CRPS is better, but one hold-out is weak evidence.")
    return TextSummary("Comparison of models", tables, notes + _row_notes(table))


def _cv(reserve: float, se: float) -> str:
    return blank_or(se / abs(reserve), share) if reserve else ""


def _names(table: pd.DataFrame) -> list[str]:
    return [*map(label, table.index)]


def _row_notes(table: pd.DataFrame) -> list[str]:
    """Give the failures first, then the caveats, as far as there is room."""
    notes = [
        f"{name} {verb}: {line}"
        for column, verb in (("error", "failed"), ("warnings", "warned"))
        for name, text in zip(_names(table), table[column], strict=True)
        for line in (text or "").splitlines()
    ]
    if len(notes) > _MOST_NOTES:
        more = len(notes) - _MOST_NOTES
        notes[_MOST_NOTES:] = [f"{more:,} more are in the columns error and warnings of the table."]
    return notes
