"""The methods of paid with incurred or counts, on ten-year squares drawn as each one assumes."""

from functools import partial

import numpy as np

import triangle_glm as tg
from benchmarks.intervals.glm import FUTURE, SIZE

STEPS = np.arange(SIZE - 1)


def munich(rng, exposure):
    """Draw factors that follow paid over incurred, with Quarg and Mack's lambdas of 0.6 and 0.4.

    The mean and spread of that ratio at each age are those of a large population of origins.
    """
    volume = np.append(exposure, np.exp(rng.normal(0, 0.4, 500)))
    incurred = 1e4 * volume
    ages = [np.stack([incurred * rng.normal(0.4, 0.04 / np.sqrt(volume)), incurred])]
    lambdas = np.array([[0.6], [0.4]])
    for step in STEPS:
        own, other = ages[-1], ages[-1][::-1]
        gap = (other - own * (other.sum(axis=1) / own.sum(axis=1))[:, None]) / np.sqrt(own)
        scores = lambdas * gap / gap.std(axis=1, keepdims=True)
        scores += np.sqrt(1 - lambdas**2) * rng.normal(size=own.shape)
        factor = 1 + np.array([[0.8], [0.2]]) * 0.55**step
        ages.append(factor * own + np.array([[6], [4]]) * 0.7**step * np.sqrt(own) * scores)
    return np.stack(ages, axis=2)[:, :SIZE]


def chain(rng, exposure):
    """Draw paid forwards from its first amount, and incurred backwards from the ultimate."""
    paid = rng.normal(0.8 * 0.55**STEPS, 0.08 * 0.7**STEPS, (SIZE, SIZE - 1))
    paid = np.column_stack([np.log(1e4 * exposure), paid]).cumsum(axis=1)
    incurred = rng.normal(0.2 * 0.55**STEPS, 0.06 * 0.7**STEPS, (SIZE, SIZE - 1))
    to_come = np.column_stack([incurred[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(SIZE)])
    return np.exp([paid, paid[:, -1:] - to_come])


def run_off(rng, exposure):
    """Draw ratios to the opening case reserve; what is paid is partly not kept."""
    paid = rng.gamma(25, 0.5 / 25, (SIZE, SIZE - 1))
    kept = rng.gamma(36, 0.6 / 36, paid.shape) * (paid / 0.5) ** -0.3
    case = np.column_stack([1e4 * exposure, kept]).cumprod(axis=1)
    paid = np.column_stack([5e3 * exposure, paid * case[:, :-1]]).cumsum(axis=1)
    return paid, paid + case


def claims(rng, exposure):
    """Draw Poisson reports, close 45% of the open claims a year, and pay gamma amounts on closing."""
    age = np.arange(SIZE)
    new = rng.poisson(1000 * np.outer(exposure, 0.3**age))
    closed, still_open = np.zeros((2, SIZE, SIZE), dtype=int)
    for j in age:
        waiting = still_open[:, j - 1] + new[:, j]
        closed[:, j] = rng.binomial(waiting, 0.45)
        still_open[:, j] = waiting - closed[:, j]
    severity = 100 * (1 + age / 2) * 1.05 ** np.add.outer(age, age)
    paid = rng.gamma(closed / 2, 2 * severity).cumsum(axis=1)
    return paid, paid + 1.5 * severity * still_open, new.cumsum(axis=1), closed.cumsum(axis=1)


def covered(model, squares, basis, runs, seed):
    """Return the share of outcomes inside the default 90% interval, of the fits not refused."""
    rng, inside = np.random.default_rng(seed), []
    for _ in range(runs):
        amounts = squares(rng, np.exp(rng.normal(0, 0.4, SIZE)))
        past = (tg.Triangle(np.where(FUTURE, np.nan, x), cumulative=True) for x in amounts)
        # These squares have variances in proportion to the square of the case reserve.
        options = {"average": "simple"} if model is tg.CaseOutstanding else {}
        try:
            low, high = model(tg.Segment(*past), **options).fit().reserve(basis=basis).interval(0.9)
        except tg.ModelError:
            continue
        increments = np.diff(amounts[int(basis == "incurred")], prepend=0)
        inside.append(low <= increments[FUTURE].sum() <= high)
    if len(inside) < runs:
        print(f"{runs - len(inside)} fits of the next are refused.")
    return np.mean(inside)


MODELS = {
    tg.Munich: munich,
    tg.PaidIncurredChain: chain,
    tg.CaseOutstanding: run_off,
    tg.FrequencySeverity: claims,
}
CASES = {
    f"{model.__name__}, {basis}": partial(covered, model, squares, basis)
    for model, squares in MODELS.items()
    for basis in ("paid", "incurred")
}
