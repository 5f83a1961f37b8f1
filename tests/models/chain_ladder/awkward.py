"""Triangles of every awkward shape, with exposure, for the link-ratio and credibility tests."""

import numpy as np

import triangle_glm as tg
from tests.reference import simulated_increments


def _triangle(values, cumulative=False, **options):
    triangle = tg.Triangle(values, cumulative=cumulative, **options)
    return triangle.with_exposure(np.linspace(1000, 3000, triangle.shape[0]))


def _blank(values, *places):
    values = values.copy()
    for place in places:
        values[place] = np.nan
    return values


def quarterly():
    values = simulated_increments(5, 12, steps=4).round() + 20
    return _triangle(values, ages=range(3, 37, 3), origins=range(2020, 2025))


_PAID = simulated_increments(6).round()
_TOTALS = _PAID.cumsum(axis=1)
AWKWARD = {
    "1x1": _triangle([[5]]),
    "2x2": _triangle([[5, 3], [6]]),
    "3x3": _triangle([[5, 3, 1], [6, 2], [7]]),
    "one origin": _triangle([[5, 3, 1]]),
    "one age": _triangle([[5], [3], [4]]),
    "full square": _triangle(np.arange(1, 17).reshape(4, 4)),
    "trapezoid": _triangle(simulated_increments(8, 4).round()),
    "unknown increment": _triangle(_blank(_PAID, (1, 2))),
    "unknown cumulative": _triangle(_blank(_TOTALS, (1, 2)), True),
    "unknown latest": _triangle(_blank(_TOTALS, (2, 3)), True),
    "unknown origin": _triangle(_blank(_TOTALS, 3), True),
    "no early history": _triangle(_blank(_TOTALS, (0, 0), (0, 1), (1, 0)), True),
    "excluded cell": _triangle(_PAID).exclude(cells=[(2, 2)]),
    "excluded diagonal": _triangle(_PAID).exclude(calendars=[6]),
    "all excluded": _triangle(_PAID).exclude(origins=range(1, 7)),
    "quarterly": quarterly(),
    "zero": _triangle(_PAID * 0),
    "constant": _triangle(_PAID * 0 + 4),
    "negative": _triangle(-_PAID),
    "zero first age": _triangle(_PAID * [0, 1, 1, 1, 1, 1]),
    "tiny": _triangle(_PAID * 1e-30),
    "huge": _triangle(_PAID * 1e40),
    "no exposure": _triangle(_PAID).with_exposure(0),
    "exposure by cell": _triangle(_PAID).with_exposure(1 + np.arange(36).reshape(6, 6) / 36),
}
