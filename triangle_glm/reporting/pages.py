"""Web pages from templates, in which all text is escaped.

A page's template extends ``frame.html`` and calls the macros of ``parts.html``. The macro ``part``
writes a `Table`, a `Picture`, a `Listing`, a `HeatMap` or a paragraph of text.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from triangle_glm._display.tables import Table
from triangle_glm.reporting.pictures import Picture


class Card(NamedTuple):
    """A headline figure, already written, with a few words under it."""

    name: str
    value: str
    remark: str = ""


class Listing(NamedTuple):
    """Named lines in a fixed-width font, such as those of a recipe."""

    lines: Mapping[str, str]


class HeatMap(NamedTuple):
    """What `exhibit.heat_map` returns, in which it has escaped every label."""

    html: str


def render(template: str, **values: Any) -> bytes:
    """Fill a template of this package."""
    return _environment().get_template(template).render(values).encode(errors="backslashreplace")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("triangle_glm.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.tests["table"] = lambda part: isinstance(part, Table)
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    environment.tests["listing"] = lambda part: isinstance(part, Listing)
    environment.tests["heat_map"] = lambda part: isinstance(part, HeatMap)
    return environment
