"""The constants that make many segments' histories likeliest.

The likelihood is that of `equation`, summed over sigma. With S the covariance of a segment's
responses and ``a = inv(S) @ (responses - mean)``, its slope in anything that S depends on is
``sum(Q * dS) / 2``, where Q is the posterior mean over sigma of ``a a' - inv(S)``, and its slope in
the coefficients is the regressors times the mean of a. A normal penalty about the starting
constants keeps a small portfolio's estimates sensible, and fades as the portfolio grows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from triangle_glm._typing import FloatArray
from triangle_glm.errors import warn
from triangle_glm.models.joint.equation import SCORES, Effects, Regime
from triangle_glm.models.joint.history import History, Observations
from triangle_glm.models.joint.prior import NAMES, RANGES, Constants, Prior
from triangle_glm.triangles.grid import Grid

_LOGS = ("pattern", "calendar", "noise", "noise_spread")
_LOGITS = ("origin_correlation", "age_correlation", "calendar_correlation")
# The standard deviation of the penalty, on the scale on which each constant is searched.
_DOUBTS = {
    **dict.fromkeys(("level", "early"), 0.5),
    **dict.fromkeys(("case", "gap", "maturity", "case_power", "exposure_power"), 0.2),
    **dict.fromkeys(_LOGS, 0.5),
    **dict.fromkeys(_LOGITS, 1.0),
}
_EDGE = 1e-3


def log_likelihood(
    data: Observations, own: Constants, grid: Grid
) -> tuple[float, dict[str, float]]:
    """Return one segment's log likelihood, and its slopes on the scales of the search."""
    effects = Effects(own, grid)
    regime, steps = Regime(data, effects), data.steps
    total = float(np.logaddexp.reduce(regime.log_joint))
    weights, solved = np.exp(regime.log_joint - total), regime.components / regime.variances
    # The diagonal of a a' - inv(S) by sigma, on the components.
    excess = solved**2 - 1 / regime.variances

    def turned(weights: FloatArray) -> FloatArray:
        inner = (solved.T * weights) @ solved
        np.fill_diagonal(inner, weights @ excess)
        return np.asarray(regime.turn.T @ inner @ regime.turn)

    whole = turned(weights)
    noise = turned(weights * regime.sigmas**2).diagonal() * regime.scale**2
    pattern, calendar = (whole * part(steps, steps) for part in (effects.pattern, effects.calendar))

    def by_lag(products: FloatArray, times: np.ndarray, correlation: float) -> float:
        return float((products * np.abs(times[:, None] - times)).sum() * (1 - correlation) / 2)

    coefficients = data.regressors.T @ (regime.turn.T @ (weights @ solved))
    slopes = dict(zip(Constants._fields, coefficients, strict=False))
    slopes["case_power"], slopes["exposure_power"] = -noise @ data.log_sizes
    return total, slopes | {
        "pattern": pattern.sum(),
        "origin_correlation": by_lag(pattern, steps.origin, own.origin_correlation),
        "age_correlation": by_lag(pattern, steps.step, own.age_correlation),
        "calendar": calendar.sum(),
        "calendar_correlation": by_lag(calendar, steps.diagonal, own.calendar_correlation),
        "noise": noise.sum(),
        "noise_spread": own.noise_spread
        * (weights * SCORES * regime.sigmas**2)
        @ excess.sum(axis=1),
    }


def searched(name: str, value: float) -> float:
    """Put a constant on the scale of the search."""
    if name in _LOGITS:
        return float(logit(np.clip(value, _EDGE, 1 - _EDGE)))
    return float(np.log(max(value, _EDGE))) if name in _LOGS else value


def natural(name: str, value: float) -> float:
    """Undo `searched`, keeping to the range that ``prior=`` takes."""
    value = expit(value) if name in _LOGITS else np.exp(min(value, 5)) if name in _LOGS else value
    return float(np.clip(value, *RANGES[name]))


def _learn_equation(
    equation: str, start: Constants, data: Sequence[tuple[Observations, Grid]]
) -> Constants:
    from scipy.optimize import minimize

    names = [name for name in NAMES[equation] if name in _DOUBTS]
    centre = np.array([searched(name, getattr(start, name)) for name in names])
    precision = np.array([_DOUBTS[name] ** -2 for name in names])

    def constants(move: FloatArray) -> Constants:
        point = zip(names, centre + move, strict=True)
        return start._replace(**{name: natural(name, value) for name, value in point})

    def evaluate(move: FloatArray) -> tuple[float, FloatArray]:
        own = constants(move)
        parts = [log_likelihood(observations, own, grid) for observations, grid in data]
        return sum(x for x, _ in parts), np.array([[x[name] for name in names] for _, x in parts])

    # The scatter of the segments' slopes estimates the curvature, which makes the search short.
    slopes = evaluate(np.zeros(len(names)))[1]
    slopes -= slopes.mean(axis=0)
    root = np.linalg.cholesky(np.linalg.inv(slopes.T @ slopes + np.diag(precision)))

    def loss(scores: FloatArray) -> tuple[float, FloatArray]:
        move = root @ scores
        value, slopes = evaluate(move)
        return precision @ move**2 / 2 - value, root.T @ (precision * move - slopes.sum(axis=0))

    found = minimize(
        loss, np.zeros(len(names)), jac=True, method="L-BFGS-B", options={"gtol": 0.02}
    )
    if np.abs(found.jac).max() > 0.5:
        warn(
            f"The search for the {equation} constants stopped short of the best. Check that every "
            "segment has real case reserves, and back-test the prior before you use it."
        )
    return constants(root @ found.x)


def learn(histories: Sequence[History], start: Prior) -> Prior:
    """Return the prior that the histories support, starting from and leaning on ``start``."""
    grids = [history.grid for history in histories]
    by_equation = zip(*(history.observations() for history in histories), strict=True)
    return Prior._make(
        _learn_equation(equation, constants, list(zip(data, grids, strict=True)))
        for equation, constants, data in zip(Prior._fields, start, by_equation, strict=True)
    )
