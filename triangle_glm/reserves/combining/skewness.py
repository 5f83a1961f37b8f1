"""The third moment of a sum of skewed, correlated lines (Dal Moro and Krvavych 2017).

A line's standardised error is taken as ``a Z + b (Z**2 - 1)`` of a normal ``Z``. It has variance 1
and skewness ``g`` if ``a**2 + 2 b**2 = 1`` and ``6 b - 4 b**3 = g``. Two lines whose normals have the
correlation ``r`` have themselves ``a a' r + 2 b b' r**2``, which is solved for ``r``. With ``s`` the
standard errors, ``v = s a`` and ``Q = diag(s b)``, the sum is a quadratic form in normals, and its
third moment is ``6 v' r Q r v + 8 trace((Q r)**3)``.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray

# The skewness of a squared normal, which is the most that the form can have.
_MOST = np.sqrt(8)


def third_moment(errors: FloatArray, skewness: FloatArray, correlation: FloatArray | None) -> float:
    """Return that of the sum, given the correlation of the lines' outcomes; None is independence."""
    if correlation is None:
        return float(skewness @ errors**3)
    reached = np.clip(skewness, -_MOST, _MOST)
    square = np.sqrt(2) * np.sin(np.arcsin(reached / _MOST) / 3)
    linear = np.sqrt(np.maximum(1 - 2 * square**2, 1e-12))
    first, second = np.outer(linear, linear), 2 * np.outer(square, square)
    root = np.sqrt(np.maximum(first**2 + 4 * second * correlation, 0.0))
    # Lines of unlike skewness cannot be tied perfectly, and are then tied as closely as they can be.
    normals = np.clip(2 * correlation / (first + root), -1.0, 1.0)
    spread, curved = normals @ (errors * linear), (errors * square)[:, None] * normals
    joint = 6 * (errors * square) @ spread**2 + 8 * np.sum((curved @ curved) * curved.T)
    return float(joint + (skewness - reached) @ errors**3)
