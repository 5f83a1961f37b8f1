"""The canonical parameters and boundary outcomes against Kuang, Nielsen and Nielsen's theorems."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import triangle_glm as tg
from tests.reference import chain_ladder, simulated_increments

# The same model as "row + column", spelt so that it is fitted by iteration.
GENERAL = "C(origin + 0) + C(dev + 0)"


def fit(values, formula="row + column", family="poisson", **options):
    return tg.GLM(tg.Triangle(values, cumulative=False, **options), formula, family=family).fit()


def factors(values):
    """Return equation 9, with 1 for the first column."""
    size = len(values)
    sums = [
        (values[: size - j, : j + 1].sum(), values[: size - j, :j].sum()) for j in range(1, size)
    ]
    return np.array([1, *(after / before for after, before in sums)])


def closed_forms(values):
    """Return theorems 3 and 5: a difference across zero lines takes the factor of each step."""
    parts = [[np.log(values[0].sum() / factors(values).prod())]]
    for table in (values, values.T):
        sums, corrections = np.nansum(table, axis=1), np.cumprod([1, *factors(table)[:0:-1]])
        parts.append(np.diff(np.log((sums * corrections)[sums > 0])))
    return np.concatenate(parts)


@pytest.mark.filterwarnings("ignore:The increments of")
@given(
    seed=st.integers(0, 999),
    rows=st.sets(st.integers(1, 6), max_size=2),
    columns=st.sets(st.integers(1, 6), max_size=2),
    formula=st.sampled_from(["row + column", GENERAL]),
)
def test_the_closed_forms_equal_the_fit_with_any_zero_rows_and_columns(
    seed, rows, columns, formula
):
    values = simulated_increments(7, seed=seed)
    values[list(rows)] *= 0
    values[:, list(columns)] *= 0
    found = fit(values, formula, exposure=np.arange(1, 8))
    table = found.canonical()
    np.testing.assert_allclose(table["estimate"], closed_forms(values), atol=1e-8)
    assert not {f"row[{k + 1}]" for k in rows} & set(table.index)
    np.testing.assert_allclose(found.development()["factor"], factors(values), rtol=1e-8)
    np.testing.assert_allclose(found.development(by="origin")["factor"], factors(values.T), 1e-8)
    assert found.reserve().total == pytest.approx(chain_ladder(values.cumsum(axis=1)).sum())
    boundary = found.model.boundary()
    assert set(boundary.origins) == {k + 1 for k in rows}
    assert set(boundary.ages) == {k + 1 for k in columns}
    assert bool(boundary) == bool(rows or columns)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_canonical_errors_are_those_of_a_fit_with_step_dummies(family):
    steps = [f"I({name} >= {k})" for name in ("origin", "dev") for k in range(1, 6)]
    values = simulated_increments(6)
    plain = fit(values, " + ".join(steps), family).statsmodels
    table = fit(values, family=family).canonical()
    np.testing.assert_allclose(table, np.c_[plain.params, plain.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("identification", "constraints"),
    [
        ("pattern", lambda level, rows, columns: (level, columns.sum())),
        ("first", lambda level, rows, columns: (rows[0], columns[0])),
        ("shares", lambda level, rows, columns: (rows.sum(), columns.sum())),
        ("geometric", lambda level, rows, columns: (rows.prod(), columns.prod())),
    ],
)
def test_each_identification_gives_the_means_with_delta_method_errors(identification, constraints):
    values = simulated_increments(4)
    base = fit(values)
    table, mean = base.row_column_effects(identification), base.fitted.to_numpy()
    level, rows, columns = np.split(table["estimate"].to_numpy(), [1, 5])
    np.testing.assert_allclose(level * np.outer(rows, columns), mean)
    assert constraints(level[0], rows, columns) == pytest.approx((1, 1))
    variance = 0
    for cell in zip(*np.nonzero(~np.isnan(values)), strict=True):
        step = np.zeros((4, 4))
        step[cell] = 1e-3
        up, down = (fit(values + s).row_column_effects(identification) for s in (step, -step))
        variance += ((up - down)["estimate"] / 2e-3) ** 2 * base.scale * mean[cell]
    np.testing.assert_allclose(table["se"], np.sqrt(variance), rtol=1e-5, atol=1e-9)


def test_exposure_is_in_the_rows_unless_asked_otherwise():
    values, exposure = simulated_increments(4), np.array([2.0, 3, 5, 7])
    found = fit(values, exposure=exposure)
    whole, unit = (found.row_column_effects(per_exposure=k)["estimate"] for k in (False, True))
    np.testing.assert_allclose(whole[1:5], unit[1:5] * exposure)
    by_cell = fit(values, exposure=1 + np.eye(4))
    with pytest.raises(tg.ModelError, match="per_exposure=True"):
        by_cell.canonical()
    level = by_cell.canonical(per_exposure=True).loc["level", "estimate"]
    assert level == pytest.approx(by_cell.params["Intercept"])


def test_models_without_canonical_parameters_say_why():
    values = simulated_increments(6)
    with pytest.raises(tg.ModelError, match="not a row effect times a column effect"):
        fit(values, "row + column + hankel(calendar)").canonical()
    values[:, 4] *= -1
    signed = fit(values)
    with pytest.raises(tg.ModelError, match="no logarithm"):
        signed.canonical()
    assert signed.row_column_effects().loc["column[5]", "estimate"] < 0


def test_an_empty_corner_is_a_boundary_that_no_row_or_column_shows():
    model = tg.GLM(tg.Triangle([[0, 2, 1], [0, 3], [4]], cumulative=False))
    boundary = model.boundary()
    assert (boundary.outcome, boundary.origins, boundary.ages) == ("boundary", (), ())
    assert boundary.cells == ((1, 1), (2, 1))
    with pytest.raises(tg.ModelError, match="infinite"):
        model.fit()


@pytest.mark.parametrize("holed", [False, True])
def test_the_boundary_test_agrees_with_a_search_for_a_positive_table(holed):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(120):
        values = rng.choice(
            [0, 0, 1, 3, 5] + [-1] * (not holed), (4, 4)
        ) + 0 * simulated_increments(4)
        if holed:
            values[1, 1] = np.nan
        origin, dev = np.nonzero(~np.isnan(values))
        margins = np.vstack([np.eye(4)[origin].T, np.eye(4)[dev].T])
        # The largest floor under a table with the same totals.
        floor = -linprog(
            np.append(np.zeros(len(dev)), -1),
            A_eq=np.c_[margins, margins.sum(axis=1)],
            b_eq=margins @ values[origin, dev],
            bounds=[(0, None)] * len(dev) + [(None, None)],
        ).fun
        with warnings.catch_warnings(action="ignore"):
            outcome = tg.GLM(tg.Triangle(values, cumulative=False)).boundary().outcome
        assert outcome == ["outside", "boundary", "interior"][int(np.sign(round(floor, 9))) + 1]
        outcomes.add(outcome)
    assert len(outcomes) == 3 - holed
