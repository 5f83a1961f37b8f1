"""A claim-level model's checked data and options, which it hands to its results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from triangle_glm._typing import FloatArray
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims.ledger import Ledger
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class Setup:
    """The records on whole periods, and the options of `ClaimsModel` as arrays."""

    ledger: Ledger
    grid: Grid
    basis: str
    counts: Callable[[Triangle], Any] | None
    exposure: FloatArray | None
    unexpired: FloatArray | None
    estimates: FloatArray | None
    parameters: Mapping[str, FloatArray] | None
