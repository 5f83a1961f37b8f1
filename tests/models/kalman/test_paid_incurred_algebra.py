"""The fast algebra against statsmodels' filter, dense matrices and numerical slopes."""

import numpy as np
import pytest
from scipy import stats

import triangle_glm as tg
from tests.models.kalman.simulator import claims, from_the_model
from triangle_glm.models.kalman.paid_incurred_equations import (
    DEFAULT_PRIOR,
    EQUATIONS,
    SCORES,
    EquationPosterior,
    Regime,
    YearlyHistory,
    YearlySteps,
    checked_prior,
    constants_of,
    from_search_scale,
    log_likelihood,
    to_search_scale,
)
from triangle_glm.models.kalman.paid_incurred_forecast import (
    STRETCH,
    YearlyProjection,
    standard_normals,
)

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

SEGMENTS = {
    "plain": claims(1, years=7).segment,
    "with exclusions": claims(2, years=6).segment.exclude(cells=[(2, 24), (1, 48)]),
    "inside the year": claims(3, years=6, month=6).segment,
}
REPORTING = constants_of(DEFAULT_PRIOR, "reporting")
HELD = {"reporting_noise": 0.12, "reporting_departure": 0.2, "reporting_drift": 0.7}
HELD |= {"settlement_noise": 0.08, "settlement_departure": 0.1, "settlement_drift": 1.3}


def history_of(segment):
    return YearlyHistory(segment.paid.arrays, segment.incurred.arrays)


def posteriors_of(history, prior):
    pairs = zip(history.observations(), EQUATIONS, strict=True)
    return [EquationPosterior(data, constants_of(prior, name), history) for data, name in pairs]


def test_the_responses_are_those_worked_by_hand():
    paid = tg.Triangle([[20, 50], [30, np.nan]], cumulative=True)
    incurred = tg.Triangle([[60, 90], [110, np.nan]], cumulative=True)
    endog = tg.KalmanPaidIncurred(tg.Segment(paid, incurred, exposure=[7, 7])).endog
    # The volume is 100, so the case reserve is 0.4, incurred moves by 0.3, and 30 of 70 is paid.
    assert endog[0] == pytest.approx([0.4 * np.arcsinh(0.3 / (0.4 * 0.415)), 3 / 7])


@pytest.mark.parametrize("segment", SEGMENTS.values(), ids=SEGMENTS)
def test_the_filter_and_smoother_give_the_same_likelihood_and_effects(segment):
    fit, history = tg.KalmanPaidIncurred(segment).fit_constrained(HELD), history_of(segment)
    posteriors = posteriors_of(history, checked_prior(fit.model.options["prior"]))
    assert fit.llf == pytest.approx(sum(x.regimes[0].log_likelihoods[0] for x in posteriors), 1e-10)
    origin, step = np.nonzero(~history.grid.future[:, 1:])
    design = fit.model.ssm["design"]
    means = design @ fit.smoothed_state
    variances = np.einsum("ea,abo,eb->eo", design, fit.smoothed_state_cov, design)
    for equation, posterior in enumerate(posteriors):
        rows = equation * (history.grid.shape[1] - 1) + step
        mean, deviation = posterior.effects(YearlySteps(origin, step))
        assert mean == pytest.approx(means[rows, origin], abs=1e-9)
        assert deviation**2 == pytest.approx(variances[rows, origin], abs=1e-9)


def test_the_posterior_of_the_parameters_weighs_the_filters_likelihoods():
    fixed = {
        f"settlement_{name}": 0 for name in ("noise_spread", "departure_chance", "drift_chance")
    }
    model = tg.KalmanPaidIncurred(claims(4, years=4).segment, prior=fixed)
    own, points, logs = REPORTING, [], []
    for departure, first in ((0, 1 - own.departure_chance), (own.departure, own.departure_chance)):
        for drift, second in ((1, 1 - own.drift_chance), (own.drift, own.drift_chance)):
            for score in SCORES[::2]:
                points.append([own.noise * np.exp(own.noise_spread * score), departure, drift])
                likelihood = model.loglike([*points[-1], DEFAULT_PRIOR["settlement_noise"], 0, 1])
                logs.append(np.log(first * second) - score**2 / 2 + likelihood)
    means = np.average(points, axis=0, weights=np.exp(logs - np.max(logs)))
    assert model.fit().params.iloc[:3].to_numpy() == pytest.approx(means, rel=1e-3)


def test_the_drawn_effects_have_the_smoothers_moments_in_the_future():
    segment = SEGMENTS["plain"]
    fit, history = tg.KalmanPaidIncurred(segment).fit_constrained(HELD), history_of(segment)
    projection = YearlyProjection(
        history, posteriors_of(history, checked_prior(fit.model.options["prior"])), 7
    )
    fit.model.update(fit.params)
    (origin, step), design = projection.steps, fit.model.ssm["design"]
    variances = np.einsum("ea,abo,eb->eo", design, fit.smoothed_state_cov, design)
    for equation, shocks in enumerate(projection.shocks(np.random.default_rng(1), 40_000)):
        draws, rows = shocks.effects + shocks.calendar, 6 * equation + step
        assert draws.mean(axis=1) == pytest.approx(
            (design @ fit.smoothed_state)[rows, origin], abs=3e-3
        )
        stretched = variances[rows, origin] * np.exp(2 * STRETCH**2)
        assert draws.var(axis=1) == pytest.approx(stretched, rel=0.04)


def test_without_noise_the_projection_is_the_simulators_recursion():
    still = {"noise": 0.001, "noise_spread": 0, "pattern": 0, "calendar": 0, "departure": 0}
    prior = {f"{x}_{name}": value for x in EQUATIONS for name, value in still.items()}
    square = from_the_model(1, prior)
    fit = tg.KalmanPaidIncurred(square.segment, prior=prior).fit()
    for later, basis in zip(square.later, ("paid", "incurred"), strict=True):
        cells = fit.reserve(basis=basis).cells.fillna(0).to_numpy()
        assert cells == pytest.approx(later, abs=0.005 * np.abs(later).max())


def test_the_fast_normals_are_standard_and_independent():
    draws = standard_normals(np.random.default_rng(1), 5, 40_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.corrcoef([*draws, *draws**2]) == pytest.approx(np.eye(10), abs=0.04)


def test_a_standardized_residual_is_the_error_of_predicting_its_step_from_the_others():
    segment = SEGMENTS["with exclusions"]
    fit, history = tg.KalmanPaidIncurred(segment).fit_constrained(HELD), history_of(segment)
    data, own = history.observations()[0], REPORTING
    effects = Regime(data, own, history, 0.2, 0.7)
    noise = np.diag((0.12 * effects.scale) ** 2)
    inverse = np.linalg.inv(effects.covariance(data.steps, data.steps) + noise)
    expected = inverse @ (data.response - data.regressors @ own.coefficients)
    residuals = fit.on_basis("incurred").residuals().to_numpy()
    assert residuals[data.steps.origin, data.steps.step + 1] == pytest.approx(
        expected / np.sqrt(inverse.diagonal())
    )
    assert np.isfinite(residuals).sum() == 13


def test_the_slopes_of_the_likelihood_are_its_numerical_ones():
    history, own = history_of(SEGMENTS["inside the year"]), REPORTING
    data = history.observations()[0]

    def moved(name, move):
        value = from_search_scale(name, to_search_scale(name, getattr(own, name)) + move)
        return log_likelihood(
            data, constants_of(DEFAULT_PRIOR | {f"reporting_{name}": value}, "reporting"), history
        )[0]

    slopes = log_likelihood(data, own, history)[1]
    assert len(slopes) == 14
    for name, slope in slopes.items():
        assert slope == pytest.approx((moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5, abs=1e-5)
