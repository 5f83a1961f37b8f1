"""The triangles of the papers, which are stored in ``triangles.json``."""

from __future__ import annotations

import json
from functools import cache
from importlib import resources
from typing import Any

from triangle_glm.errors import check_choice
from triangle_glm.triangles.triangle import Triangle

__all__ = ["load", "sources"]


@cache
def _entries() -> dict[str, Any]:
    text = resources.files(__name__).joinpath("triangles.json").read_text("utf-8")
    return dict(json.loads(text))


def sources() -> dict[str, str]:
    """Return the name of each bundled triangle with the paper that it comes from.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> sorted(tg.datasets.sources())
    ['christofides_small', 'de_vylder', 'taylor_ashe', 'uk_motor']
    """
    return {name: entry["source"] for name, entry in _entries().items()}


def load(name: str) -> Triangle:
    """Return a bundled triangle, with origins and ages numbered as in its paper.

    Parameters
    ----------
    name : {"taylor_ashe", "uk_motor", "de_vylder", "christofides_small"}
        Only ``"taylor_ashe"`` carries an exposure.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> float(tg.datasets.load("taylor_ashe").latest.sum())
    34358090.0
    """
    check_choice("name", name, _entries())
    entry = _entries()[name]
    rows, first = entry["rows"], entry["first_origin"]
    return Triangle(
        rows,
        cumulative=False,
        origins=range(first, first + len(rows)),
        ages=range(first, first + len(rows[0])),
        exposure=entry.get("exposure"),
    )
