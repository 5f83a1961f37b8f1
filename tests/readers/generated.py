"""Seeded sheets of several triangles, laid out as people lay them out, with their true amounts."""

import csv
import io
from typing import NamedTuple

import numpy as np

from tests.readers.workbooks import workbook

WORDS = ["One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight"]
ORIGINS = {
    "years": lambda i, n: 2025 - n + i,
    "AY": lambda i, n: f"AY{2025 - n + i}",
    "fiscal": lambda i, n: f"{2024 - n + i}/{25 - n + i}",
    "quarters": lambda i, n: f"{2021 + i // 4}Q{i % 4 + 1}",
    "counted back": lambda i, n: f"N-{n - 1 - i}".removesuffix("-0"),
    "numbered": lambda i, n: i + 1,
    "none": None,
}
AGES = {
    "months": lambda j: 12 * j + 12,
    "from 1": lambda j: j + 1,
    "from 0": lambda j: j,
    "Dev": lambda j: f"Dev {j + 1}",
    "words": lambda j: f"{WORDS[j - 1]} year{'s' * (j > 1)} later" if j else "Initial estimate",
}
TITLES = ["Motor", "Home", "Marine", "Liability"]


class Made(NamedTuple):
    data: bytes
    triangles: list
    cumulative: bool
    style: dict


def _amounts(rng, origins, ages, scale, cumulative):
    means = scale * rng.uniform(0.7, 1.3, (origins, 1)) * 0.6 ** np.arange(ages)
    values = np.ceil(means * rng.gamma(20, 1 / 20, means.shape))
    values = values.cumsum(axis=1) if cumulative else values
    values[np.add.outer(range(origins), range(ages)) >= origins] = np.nan
    return values


def _table(values, style, rng):
    """Return a triangle's rows of cells, its heading first."""
    count, width = values.shape
    origin, age = ORIGINS[style["origins"]], AGES[style["ages"]]
    rows = [["Year"] * bool(origin) + ["Premium"] * style["premium"] + [*map(age, range(width))]]
    for i, row in enumerate(values.tolist()):
        premium = [int(rng.uniform(3, 4) * np.nanmax(values))] * style["premium"]
        amounts = [style["future"] if np.isnan(x) else int(x) for x in row]
        rows.append(([origin(i, count)] if origin else []) + premium + amounts)
    if style["total"]:
        rows.append(["Total"] + [""] * style["premium"] + np.nansum(values, axis=0).tolist())
    return [list(line) for line in zip(*rows, strict=True)] if style["transposed"] else rows


def _factors(values, style):
    origin, age = ORIGINS[style["origins"]], AGES[style["ages"]]
    links = (values[:, 1:] / values[:, :-1]).round(3)[:-1].tolist()
    rows = [["", *(f"{age(j)}-{age(j + 1)}" for j in range(len(links[0])))]]
    for i, row in enumerate(links):
        rows.append([origin(i, len(values)), *("" if np.isnan(x) else x for x in row)])
    return rows


def _style(rng):
    def pick(options):
        return list(options)[rng.integers(len(options))]

    style = {"origins": pick(ORIGINS), "ages": pick(AGES), "blocks": pick([1, 2, 2, 3, 4])}
    labelled = style["origins"] != "none"
    if style["origins"] == "quarters" and style["ages"] in ("months", "words"):
        style["ages"] = "from 1"
    plain = style["origins"] in ("numbered", "none") and style["ages"].startswith("from")
    return style | {
        "across": pick([1, 1, 2, 4]),
        "gap": pick([0, 1, 2] if labelled else [1, 2]),
        "titled": pick([True, True, False]),
        "shared": labelled and pick([True, False, False]),
        "transposed": labelled and not plain and pick([True, False, False]),
        "premium": labelled and pick([True, False, False]),
        "total": labelled and pick([True, False, False]),
        "future": pick(["", "", "", 0, "-"]),
        "factors": labelled and style["ages"] in ("months", "from 1") and pick([True, False]),
        "scale": pick([8, 300, 2000, 45_000, 3e6]),
        "margin": pick([0, 0, 2]),
        "form": pick([",", ";", "\t", "xlsx"]),
    }


def sheet(seed):
    """Return a file of one to four triangles, stacked or side by side, which may share labels."""
    rng = np.random.default_rng(seed)
    style, cumulative = _style(rng), bool(rng.integers(3))
    origins = int(rng.integers(4, 9))
    ages = origins - int(rng.integers(2))
    cells, triangles, top, left, bottom = {}, [], style["margin"], style["margin"], 0

    def put(rows, top, left):
        cells.update({(top + i, left + j): x for i, r in enumerate(rows) for j, x in enumerate(r)})
        return top + len(rows), left + max(map(len, rows))

    for k in range(style["blocks"]):
        triangles.append(_amounts(rng, origins, ages, style["scale"], cumulative))
        rows = _table(triangles[-1], style, rng)
        beside = k % style["across"] > 0
        if k and not beside:
            top, left = bottom + style["gap"], style["margin"]
        if style["shared"] and beside:
            rows = [row[1:] for row in rows]
        elif style["shared"] and k and style["across"] == 1:
            rows = rows[1:]
        end, right = put([[TITLES[k]]] * style["titled"] + rows, top, left)
        bottom, left = max(bottom, end), right + style["gap"]
    if style["factors"] and cumulative:
        put(_factors(triangles[0], style), bottom + 1, style["margin"])
    height, width = np.max(list(cells), axis=0) + 1
    rows = [[cells.get((i, j), "") for j in range(width)] for i in range(height)]
    if style["form"] == "xlsx":
        data = workbook(Claims=[[None if x == "" else x for x in row] for row in rows])
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=style["form"]).writerows(rows)
        data = text.getvalue().encode()
    return Made(data, triangles, cumulative, style)
