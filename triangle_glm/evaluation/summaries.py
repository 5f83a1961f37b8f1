"""The summaries of a back-test and of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from triangle_glm._display.summary import TextSummary
from triangle_glm._display.tables import Table
from triangle_glm._document import amount_format, blank_or, fact, label, share, variation
from triangle_glm.models.batch import row_lines

if TYPE_CHECKING:
    from triangle_glm.evaluation.backtest import Backtest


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
    return TextSummary("Back-test", [Table("", (), [*facts.items()])], notes + row_lines(table))


def comparison_summary(table: pd.DataFrame, notes: list[str]) -> TextSummary:
    names = [*map(label, table.index)]
    write = amount_format(table[["reserve", "se"]])
    rows = [
        (name, *(blank_or(value, write) for value in values), variation(*values[:2]))
        for name, values in zip(names, table.iloc[:, :4].to_numpy(), strict=True)
    ]
    tables = [Table("", ("Model", "Reserve", "S.e.", "Process", "Estimation", "CV"), rows)]
    if "crps" in table:
        write = amount_format(table[["outcome", "predicted"]])
        formats = {"outcome": write, "predicted": write, "percentile": share, "crps": write}
        columns = [[blank_or(x, form) for x in table[name]] for name, form in formats.items()]
        header = ("Model", "Outcome", "Predicted", "Percentile", "CRPS")
        tables.append(Table("Hold-out", header, [*zip(names, *columns, strict=True)]))
        notes = [*notes, "A lower CRPS is better, but one hold-out is weak evidence."]
    return TextSummary("Comparison of models", tables, notes + row_lines(table))
