"""The coefficients that a formula gives to each origin, or to each age."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import IntArray
from triangle_glm.design.matrix import Design

SPELLINGS = {"row": ("row", "C(row)", "C(origin)"), "column": ("column", "C(column)", "C(dev)")}


@dataclass(frozen=True, eq=False)
class Family:
    """One coefficient of every level, such as each origin's slope.

    With ``contrasts`` the first level has no column, and the others are differences from it.
    ``name`` is the coefficient's name without the level.
    """

    name: str
    columns: IntArray
    contrasts: bool

    @property
    def levels(self) -> int:
        return len(self.columns) + self.contrasts


def families(design: Design, factor: str) -> list[Family]:
    """Return the families of ``"row"`` or ``"column"``, from patsy's names of the coefficients."""
    spellings = "|".join(map(re.escape, SPELLINGS[factor]))
    pattern = re.compile(rf"(?:^|(?<=:))(?:{spellings})\[(T\.)?.*?\](?=:|$)")
    found: dict[tuple[str, bool], list[int]] = {}
    for column, name in enumerate(design.names):
        if match := pattern.search(name):
            bare = name[: match.start()] + factor + name[match.end() :]
            found.setdefault((bare, bool(match[1])), []).append(column)
    return [Family(name, np.array(at), contrasts) for (name, contrasts), at in found.items()]
