"""The report as one web page that needs no other file and runs no script."""

from __future__ import annotations

import base64
import struct
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.reporting.formats import amount_format, blank_or, label
from triangle_glm.reporting.report.contents import DPI, INFLUENCE, Contents, picture
from triangle_glm.reporting.summaries import calendar_table, frame_table
from triangle_glm.reporting.tables import Table, html_table
from triangle_glm.triangles import Triangle

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere }
h1 { margin: 0; line-height: 1.2 }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072b2 }
nav a { margin-right: 1rem; color: #005a8e; display: inline-block }
.figures { display: flex; flex-wrap: wrap; gap: .75rem; margin: 1.25rem 0 }
.figures div { flex: 1 1 10rem; background: #eef4f8; border-radius: 6px; padding: .6rem .9rem }
.figures dd { margin: 0; font-size: 1.5rem; font-weight: 600 }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem }
/* A shadow at the right edge shows that a table scrolls on. */
.table { overflow-x: auto; margin: 1rem 0;
         background: linear-gradient(to left, #fff 50%, #fff0) right / 48px 100% no-repeat local,
                     linear-gradient(to left, #0005, #0000) right / 18px 100% no-repeat }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; padding-bottom: .25rem; white-space: nowrap }
th, td { padding: .2rem .6rem; white-space: nowrap; vertical-align: top }
td[style*=left] { white-space: normal; min-width: 11rem }
tbody th { font-weight: normal; color: #4a5866 }
tbody tr:nth-child(even) { background: #1c253008 }
thead th { border-bottom: 1px solid #1c2530 }
tfoot th { border-top: 1px solid #1c2530 }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0 }
@media (max-width: 30rem) { table { font-size: 12px } th, td { padding: .2rem .35rem } }
@media print { nav { display: none } .table { overflow: visible } img, tr { break-inside: avoid } }
"""


def render(contents: Contents) -> bytes:
    sections = _sections(contents)
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = "".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items())
    body = "\n".join(
        f'<h2 id="{anchors[name]}">{name}</h2>\n' + "\n".join(parts)
        for name, parts in sections.items()
    )
    title = escape(contents.title)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
        f"{_text(contents.model)}<nav>{links}</nav>\n{_headline(contents)}\n"
        f"{_warnings(contents.warnings)}\n{body}\n</body></html>\n"
    ).encode(errors="backslashreplace")


def _sections(contents: Contents) -> dict[str, list[str]]:
    fit, reserve, sample = contents.fit, contents.reserve, contents.sample
    sections = {
        "Reserve": [_summary(reserve.summary())],
        "Cash flows": [
            html_table(calendar_table(reserve)),
            _image(reserve.plot_cash_flows, "Expected payments by calendar period"),
        ],
    }
    if sample is not None:
        sections["Bootstrap"] = [
            _summary(sample.summary()),
            _image(sample.plot_distribution, "The simulated distribution of the total"),
        ]
    return sections | {
        "Model": [
            _summary(fit.summary()),
            _image(
                partial(fit.plot_fan, dev_periods=contents.dev_periods),
                "Each origin's amounts to date and to come",
            ),
        ],
        "Diagnostics": [
            _frame("Checks", contents.checks),
            _image(fit.plot_diagnostics, "Standardised residuals"),
            _frame(INFLUENCE, contents.influence),
        ],
        "Data": _data(fit.triangle),
        "To repeat it": [html_table(Table("", (), [*contents.provenance.items()]))],
    }


def _headline(contents: Contents) -> str:
    reserve, sample = contents.reserve, contents.sample
    figures = {"Reserve": reserve.total, "Standard error": reserve.se}
    if sample is not None and len(sample.draws) >= 200:
        figures["99.5% quantile of the draws"] = sample.quantile(0.995)
    write = amount_format([*figures.values()])
    cards = "".join(
        f"<div><dt>{name}</dt><dd>{blank_or(value, write) or 'unknown'}</dd></div>"
        for name, value in figures.items()
    )
    return f'<dl class="figures">{cards}</dl>'


def _warnings(messages: list[str]) -> str:
    if not messages:
        return _text("No warnings were raised.")
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f'<h2>Warnings</h2><ul class="warnings">{items}</ul>'


def _data(triangle: Triangle) -> list[str]:
    parts = [
        _amounts("Cumulative", triangle.cumulative, triangle),
        _amounts(
            "Incremental (? unknown, * excluded from the fit)", triangle.incremental, triangle
        ),
    ]
    if triangle.exposure is not None:
        parts.append(_frame("Exposure", pd.DataFrame(triangle.exposure)))
    return parts


def _amounts(title: str, frame: pd.DataFrame, triangle: Triangle) -> str:
    values, write = frame.to_numpy(), amount_format(frame)
    marks = np.where(np.isnan(values), "?", np.where(triangle.arrays.excluded, "*", ""))
    marks[triangle.grid.future] = ""
    rows = [
        (label(origin), *(blank_or(x, write) + mark for x, mark in zip(row, own, strict=True)))
        for origin, row, own in zip(frame.index, values, marks, strict=True)
    ]
    return html_table(Table(title, ("Origin", *map(label, frame.columns)), rows))


def _summary(summary: Any) -> str:
    return "".join([*map(html_table, summary.sections), *map(_text, summary.notes)])


def _frame(title: str, frame: pd.DataFrame | str) -> str:
    return (
        _text(f"{title}. {frame}")
        if isinstance(frame, str)
        else html_table(frame_table(title, frame))
    )


def _image(draw: Callable[[], Any], description: str) -> str:
    png = picture(draw)
    if isinstance(png, str):
        return _text(f"{description}. {png}")
    width = struct.unpack(">I", png[16:20])[0] * 100 // DPI
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" width="{width}" src="{source}">'


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"
