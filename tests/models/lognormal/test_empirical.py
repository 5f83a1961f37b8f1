import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered, future, log_means, logs, simulated
from triangle_glm._linalg import psd_root


def restricted(y, fixed, covariance):
    """Return minus twice the restricted log likelihood, from the cells' whole covariance."""
    inverse = np.linalg.inv(covariance)
    information = fixed.T @ inverse @ fixed
    rest = y - fixed @ np.linalg.solve(information, fixed.T @ inverse @ y)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return determinants + rest @ inverse @ rest


def test_reml_agrees_with_statsmodels_mixed_model():
    triangle = altered({})
    y, past = logs(triangle)
    origin, dev = np.nonzero(past)
    with np.errstate(all="ignore"), pytest.warns(Warning, match="boundary"):
        peer = sm.MixedLM(y, np.eye(10)[dev], origin).fit(method="bfgs", gtol=1e-9)
    fit = tg.EmpiricalBayes(triangle, exchangeable="row").fit()
    assert_allclose(fit.variances, [peer.scale, peer.cov_re[0, 0]], rtol=1e-4)
    assert_allclose(fit.residuals("log").to_numpy()[past], peer.resid, atol=1e-5)


def random_curves(size=12, seed=2):
    rng, dev = np.random.default_rng(seed), np.arange(size)
    basis = np.column_stack([np.ones(size), np.log1p(dev), dev])
    curves = rng.normal([6, 1.5, -0.5], [0.3, 0.15, 0.04], (size, 3))
    values = np.exp(curves @ basis.T + 0.05 * rng.standard_normal((size, size)))
    return tg.Triangle(np.where(future(size), np.nan, values), cumulative=False), basis


@pytest.mark.parametrize("case", ["crossed", "curves"])
def test_reml_is_at_the_peak_and_predicts_as_dense_kriging_does(case):
    triangle, basis = random_curves()
    weights, (y, past) = np.linspace(1, 3, 12), logs(triangle)
    origin, dev = np.indices(past.shape).reshape(2, -1)
    if case == "curves":
        formula, factors, fixed = "row * hoerl(dev)", ["row"], basis[dev]
        random = (np.eye(12)[origin][:, :, None] * fixed[:, None]).reshape(144, -1)
    else:
        formula, factors, fixed = "row + column", ["row", "column"], np.ones((144, 1))
        random = np.hstack([np.eye(12)[origin], np.eye(12)[dev]])
    fit = tg.EmpiricalBayes(triangle, formula, exchangeable=factors, weights=weights).fit()
    roots = [psd_root(fit.effect_covariance[factor].to_numpy()) for factor in factors]
    seen, rng = past.ravel(), np.random.default_rng(0)

    def covariance(step=0.0):
        moved = [root * (1 + step * rng.standard_normal(root.shape)) for root in roots]
        effects = block_diag(*(np.kron(np.eye(12), root @ root.T) for root in moved))
        noise = fit.scale * (1 + step * rng.standard_normal()) / weights[origin]
        return random @ effects @ random.T + np.diag(noise)

    peak, *near = (
        restricted(y, fixed[seen], covariance(step)[seen][:, seen]) for step in [0] + [1e-3] * 20
    )
    assert peak < min(near)
    whole, size = covariance(), fixed.shape[1]
    system = np.block(
        [[whole[seen][:, seen], fixed[seen]], [fixed[seen].T, np.zeros((size, size))]]
    )
    cross = np.vstack([whole[seen][:, ~seen], fixed[~seen].T])
    solved = np.linalg.solve(system, cross)
    errors = whole[~seen][:, ~seen] - cross.T @ solved
    mean = np.exp(y @ solved[:-size] + np.diag(errors) / 2)
    expected = [mean.sum(), mean @ np.expm1(errors) @ mean]
    assert_allclose([fit.reserve().total, fit.reserve().msep], expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["reml", "modal"])
@pytest.mark.parametrize(
    ("factors", "formulas"),
    [
        (("row", "column"), ["row + column", "0 + row + column", "C(dev) + C(origin)"]),
        ("row", ["row * hoerl(dev)", "0 + row + row:hoerl(dev)", "hoerl(dev) * row"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The standard error is.*times Mack's")
def test_the_coding_of_the_formula_does_not_matter(method, factors, formulas):
    first, *others = (
        tg.EmpiricalBayes(random_curves()[0], formula, exchangeable=factors, method=method).fit()
        for formula in formulas
    )
    for other in others:
        assert_allclose(other.reserve().by_origin(), first.reserve().by_origin(), rtol=1e-5)


def test_reml_recovers_planted_variances():
    rng, found = np.random.default_rng(1), []
    for _ in range(40):
        noise = 0.2 * rng.standard_normal((10, 10)) + 0.4 * rng.standard_normal((10, 1))
        values = np.where(future(10), np.nan, np.exp(log_means(10)[0] + noise))
        fit = tg.EmpiricalBayes(tg.Triangle(values, cumulative=False), exchangeable="row").fit()
        found.append(fit.variances)
    assert (abs(np.mean(found, axis=0) - [0.04, 0.16]) < 3 * np.std(found, axis=0) / 40**0.5).all()


def test_a_variance_of_zero_is_reported_and_pools_the_origins():
    triangle = simulated(7, seed=0, exposure=np.exp(0.05 * np.arange(7)))
    rows = tg.LogNormal(triangle).fit().params.filter(like="row")
    level = triangle.with_exposure(np.exp(0.05 * np.arange(7) + np.r_[0, rows]))
    with pytest.warns(tg.TriangleWarning, match="row variance is estimated as zero"):
        fit = tg.EmpiricalBayes(level, exchangeable="row").fit()
    pooled = tg.LogNormal(level, "column").fit().reserve(estimator="predictive")
    assert fit.variances["row"] == 0
    assert_allclose(fit.reserve().by_origin(), pooled.by_origin())


def test_an_empty_first_origin_is_named_and_the_advice_works():
    triangle, options = TAYLOR_ASHE.exclude(origins=[1]), {"exchangeable": "row", "method": "modal"}
    with pytest.raises(tg.ModelError, match=r"measured from origin 1.*C\(origin\)"):
        tg.EmpiricalBayes(triangle, "row + hoerl(dev)", **options).fit()
    assert tg.EmpiricalBayes(triangle, "C(origin) + hoerl(dev)", **options).fit().reserve().se > 0


def test_an_origin_without_data_gets_the_common_mean():
    fit = tg.EmpiricalBayes(random_curves()[0].exclude(origins=[12]), exchangeable="row").fit()
    rows = np.r_[0, fit.params.filter(like="row")]
    assert rows[-1] == pytest.approx(rows[:-1].mean())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hoerl(dev)", {"exchangeable": "row"}, "needs the factor row"),
        ("row + column", {"exchangeable": ()}, "must be 'row'"),
        ("row + column", {"exchangeable": None}, "must be 'row'"),
        ("row + column", {"exchangeable": ("row", "diagonal")}, "must be 'row'"),
        ("row + column", {"exchangeable": "row", "method": "ml"}, "not known"),
        ("row * column", {"exchangeable": ("row", "column")}, "in both"),
    ],
)
def test_bad_options_are_refused(formula, options, message):
    with pytest.raises(tg.TriangleError, match=message):
        tg.EmpiricalBayes(TAYLOR_ASHE, formula, **options).fit()
