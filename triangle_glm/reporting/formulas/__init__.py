"""The live sheets of a review's workbook, in which the booked figures are formulas on the data.

Each calculation here repeats one of the package's as spreadsheet formulas. A formula is a `terms.Term`,
which has its own value, so it is compared with the package's figure before it is written. Where they
differ, as under an option that the formulas cannot express, the sheet shows the package's figure as a
grey value and says so. A new option of a model therefore needs no change here.

`patterns` writes link ratios, factors and tails, `methods` the data and the projections, and `booking`
the selection, the cash flows, the close and the summary.
"""
