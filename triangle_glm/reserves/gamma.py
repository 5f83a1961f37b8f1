"""Gamma variates for many different shapes at once.

They are most of a chain-ladder bootstrap's cost. numpy runs the method of Marsaglia and Tsang
(2000) one variate at a time; its first attempt, run on whole arrays, is about twice as fast.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray


def standard_gamma(rng: np.random.Generator, shape: FloatArray) -> FloatArray:
    """Return gamma variates of unit scale. Rejected attempts and shapes below 1 go to numpy."""
    shapes = shape.ravel()
    small = shapes < 1
    if len(shapes) < 1000 or np.count_nonzero(small) > len(shapes) // 2:
        return rng.standard_gamma(shape)
    normal, uniform = _normals(rng, len(shapes)), rng.random(len(shapes), dtype=np.float32)
    centre = np.maximum(shapes, 1.0)
    centre -= 1 / 3
    root = normal / np.sqrt(9 * centre)
    root += 1
    cube = root * root
    cube *= root
    # The squeeze accepts over nine in ten without a logarithm, all of them with a positive cube.
    square = normal * normal
    doubtful = np.flatnonzero((uniform >= 1 - np.float32(0.0331) * square * square) | small)
    tried = cube[doubtful]
    with np.errstate(invalid="ignore", divide="ignore"):
        bound = square[doubtful] / 2 + centre[doubtful] * (1 - tried + np.log(tried))
        again = doubtful[~(np.log(uniform[doubtful]) < bound) | small[doubtful]]
    cube *= centre
    cube[again] = rng.standard_gamma(shapes[again])
    return cube.reshape(shape.shape)


def _normals(rng: np.random.Generator, count: int) -> FloatArray:
    """Box-Muller in single precision, which stops at 5.8 standard deviations (1 in 10**8)."""
    radius, angle = rng.random((2, (count + 1) // 2), dtype=np.float32)
    radius = np.sqrt(np.float32(-2) * np.log(1 - radius))
    angle *= np.float32(2 * np.pi)
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]
