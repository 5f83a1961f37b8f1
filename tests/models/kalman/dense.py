"""The Kalman models as dense generalised least squares, with covariances written cell by cell."""

from types import SimpleNamespace

import numpy as np

import triangle_glm as tg
from tests.reference import simulated_increments


def shared(position, first):
    """The number of steps that two walks have in common, if the first is taken at ``first``."""
    return np.maximum(np.minimum.outer(position, position) - first + 1, 0)


def dummies(position):
    return position[:, None] == np.arange(1, position.max() + 1)


def chain_ladder(i, j, calendar, variances):
    rows = (i > 0)[:, None] if "row" in variances else dummies(i)
    columns = (j > 0)[:, None] if "column" in variances else dummies(j)
    walks = {"row": shared(i, 2), "column": shared(j, 2), "calendar": shared(calendar, 1)}
    # A step in the slope after diagonal t adds to each later diagonal by its distance from t.
    hinges = np.maximum(calendar[:, None] - np.arange(1, calendar.max()), 0)
    walks["trend"] = hinges @ hinges.T
    covariance = sum(variances.get(name, 0) * walk for name, walk in walks.items())
    drift = [calendar] if "trend" in variances and {"row", "column"} & set(variances) else []
    return np.column_stack([np.ones(len(i)), rows, columns, *drift]), covariance


def hoerl(i, j, calendar, variances):
    curve = np.column_stack([np.ones(len(i)), np.log(j + 1), j])
    steps = variances.get("steps")
    if steps is None:
        steps = np.diag([variances[name] for name in ("row", "log", "linear")])
    return curve, shared(i, 1) * (curve @ steps @ curve.T)


def lattice(i, j, calendar, variances):
    """Run the two recursions on the loadings of independent shocks."""
    shocks = iter(np.eye(2 * len(i)))
    down, along = np.sqrt([variances["row"], variances["column"]])
    h, v = np.zeros((2, i.max() + 1, j.max() + 1, 2 * len(i)))
    for a, b in zip(i, j, strict=True):
        if a == 0 or (a, b) == (1, 0):
            continue
        first, second = down * next(shocks), along * next(shocks)
        if a == 1 or b == 0:
            h[a, b] = v[a, b] = (h[a, b - 1] if b else h[a - 1, b]) + (first + second) / 2
        else:
            h[a, b], v[a, b] = h[a - 1, b] + first, v[a, b - 1] + second
    loading = (h + v)[i, j]
    return np.column_stack([np.ones(len(i)), dummies(j), 2 * (i > 0)]), loading @ loading.T


def solve(form, triangle, variances, ages=None):
    """Return the likelihood, the linear predictors and the predictive moments of the reserve."""
    grid = triangle.grid.extended(ages)
    i, j = (index.ravel() for index in np.indices(grid.shape))
    exposure = np.ones(len(i)) if triangle.exposure is None else triangle.exposure.to_numpy()[i]
    amounts = np.full(grid.shape, np.nan)
    amounts[:, : triangle.shape[1]] = triangle.incremental.where(triangle.status == "observed")
    logs, noise = np.log(amounts.ravel() / exposure), variances["observation"]
    seen, future = ~np.isnan(logs), grid.future.ravel()

    design, prior = form(i, j, grid.steps * i + j, variances)
    x, y = design[seen], logs[seen]
    inverse = np.linalg.inv(prior[seen][:, seen] + noise * np.eye(len(y)))
    information, gain = x.T @ inverse @ x, prior[:, seen] @ inverse
    params = np.linalg.solve(information, x.T @ inverse @ y)
    left, residuals = design - gain @ x, y - x @ params
    mean = design @ params + gain @ residuals
    covariance = prior - gain @ prior[seen] + left @ np.linalg.solve(information, left.T)
    determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]

    joint = covariance[future][:, future] + noise * np.eye(future.sum())
    cells = exposure[future] * np.exp(mean[future] + np.diag(joint) / 2)
    pairs, member = np.outer(cells, cells) * np.expm1(joint), np.eye(grid.shape[0])[i[future]]
    return SimpleNamespace(
        llf=-(len(y) * np.log(2 * np.pi) + determinants + residuals @ inverse @ residuals) / 2,
        mean=mean.reshape(grid.shape),
        variance=np.diag(covariance).reshape(grid.shape),
        future_mean=mean[future],
        future_covariance=joint,
        cells=cells,
        reserve=cells @ member,
        se=np.sqrt(np.diag(member.T @ pairs @ member)),
        total_se=np.sqrt(pairs.sum()),
    )


def simulate(form, size, variances, seed):
    """Return a triangle drawn from a model, and the true sum of its future cells."""
    rng = np.random.default_rng(seed)
    i, j = (index.ravel() for index in np.indices((size, size)))
    covariance = form(i, j, i + j, variances)[1] + variances["observation"] * np.eye(len(i))
    logs = (
        7 + np.log(j + 1) - 4 * j / size + np.linalg.cholesky(covariance) @ rng.normal(size=len(i))
    )
    past = np.where(i + j < size, np.exp(logs), np.nan).reshape(size, size)
    return tg.Triangle(past, cumulative=False), np.exp(logs)[i + j >= size].sum()


def shapes():
    holed = simulated_increments(8, seed=2)
    holed[[0, 1, 3, 4], [0, 3, 0, 2]] = np.nan
    quarterly = simulated_increments(4, seed=3, steps=4)
    return {
        "taylor_ashe": tg.datasets.load("taylor_ashe"),
        "de_vylder": tg.datasets.load("de_vylder"),
        "trapezoid": tg.Triangle(simulated_increments(9, 5, seed=1), cumulative=False),
        "holes": tg.Triangle(holed, cumulative=False),
        "excluded": tg.datasets.load("taylor_ashe").exclude(cells=[(4, 4)], calendars=[6]),
        "quarterly": tg.Triangle(
            quarterly, cumulative=False, origins=range(2020, 2024), ages=range(3, 51, 3)
        ),
    }


def _ladder(**walks):
    return tg.KalmanChainLadder, {"dynamic": tuple(walks)}, chain_ladder, walks


VARIANTS = {
    "static": _ladder(),
    "rows": _ladder(row=0.03),
    "columns": _ladder(column=0.2),
    "both": _ladder(row=0.03, column=0.2),
    "calendar": _ladder(calendar=0.02),
    "all": _ladder(row=0.03, column=0.2, calendar=0.02),
    "smooth trend": _ladder(trend=0.002),
    "local linear trend": _ladder(row=0.03, calendar=0.02, trend=0.002),
    "hoerl": (tg.KalmanHoerl, {}, hoerl, {"row": 0.03, "log": 0.002, "linear": 1e-5}),
    "lattice": (tg.KalmanLattice, {}, lattice, {"row": 0.01, "column": 0.004}),
}


def variant(name):
    """Return a model of a triangle at given variances, its dense form, and those variances."""
    model, options, form, walks = VARIANTS[name]
    variances = {"observation": 0.08, **walks}
    return (lambda triangle: model(triangle, variances=variances, **options)), form, variances
