from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import sample, simulated_increments
from triangle_glm.errors import warn
from triangle_glm.reserves.combine import orders

GAMMA = partial(tg.GLM, family="gamma")
BOOK = tg.Portfolio(
    {
        (company, line): tg.Triangle(simulated_increments(8, seed=seed), cumulative=False)
        for seed, (company, line) in enumerate([("A", "motor"), ("A", "fire"), ("B", "motor")])
    },
    names=["company", "line"],
)
RESERVES = [tg.GLM(triangle).fit().reserve() for triangle in BOOK.values()]
ERRORS = np.array([reserve.se for reserve in RESERVES])
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
MIXED = tg.Portfolio(
    {
        name: tg.Triangle(sample(name).cumulative.to_numpy(), cumulative=True, origins=origins)
        for name, origins in [
            ("genins", range(1981, 1991)),
            ("raa", range(1981, 1991)),
            ("abc", range(1980, 1991)),
        ]
    }
)


def test_each_row_is_that_triangles_own_reserve():
    table = BOOK.reserve(tg.GLM, inflate=0.05, discount=0.02)
    valued = [reserve.inflate(0.05).discount(0.02) for reserve in RESERVES]
    assert table.index.names == ["company", "line"]
    assert table["reserve"].tolist() == [reserve.total for reserve in valued]
    assert table["se"].tolist() == [reserve.se for reserve in valued]
    assert table["error"].tolist() == [None] * 3


def test_there_is_no_total_until_a_failed_triangle_is_dropped():
    for total in (MIXED.total, partial(MIXED.bootstrap, draws=50)):
        with pytest.raises(tg.ModelError, match=r"1 of 3 triangles failed: raa.*\.drop.*1982"):
            total(GAMMA)
    rest = sum(GAMMA(MIXED[key]).fit().reserve().total for key in ("genins", "abc"))
    assert MIXED.drop("raa").total(GAMMA).total == pytest.approx(rest)


def test_keys_are_dropped_as_they_are_or_as_they_are_written():
    assert list(BOOK.drop([("A", "fire"), "B, motor"])) == [("A", "motor")]
    assert BOOK.drop(("A", "fire")).reserve(tg.GLM).index.names == ["company", "line"]
    with pytest.raises(tg.DataError, match="Did you mean genins"):
        MIXED.drop(["genin"])


def test_the_warning_with_most_money_at_stake_comes_first():
    def doubtful(triangle):
        warn("Unpriced.")
        if triangle.shape[0] > 10:
            warn("Costly.", stake=1e9)
        return tg.Mack(triangle)

    with pytest.warns(tg.TriangleWarning, match="abc, genins, raa.*The first: Costly"):
        total = MIXED.total(doubtful)
    assert next(x for x in total.notes if "warned" in x) == "abc warned: Costly."


def test_a_fault_in_the_users_own_code_stops_only_its_triangle():
    with pytest.warns(tg.TriangleWarning, match="ZeroDivisionError"):
        table = MIXED.reserve(lambda t: 1 / (t.shape[0] - 11) and tg.GLM(t))
    assert table["reserve"].notna().tolist() == [True, True, False]


def test_caveats_stay_with_their_row():
    def doubtful_if_large(triangle):
        if triangle.shape[0] > 10:
            warn("Doubtful.")
        return tg.Mack(triangle)

    with pytest.warns(tg.TriangleWarning, match="1 of 3 triangles came with caveats: abc"):
        assert MIXED.reserve(doubtful_if_large)["warnings"].tolist() == [None, None, "Doubtful."]


def test_independent_variances_add_and_perfectly_correlated_errors_add():
    assert BOOK.total(tg.GLM).se == pytest.approx(np.hypot.reduce(ERRORS))
    assert BOOK.total(tg.GLM, correlation=1).se == pytest.approx(ERRORS.sum())


def test_a_labelled_matrix_is_matched_by_key():
    index = pd.MultiIndex.from_tuples(BOOK)
    shuffled = pd.DataFrame(MATRIX, index, index).iloc[[2, 0, 1], [1, 2, 0]]
    assert BOOK.total(tg.GLM, correlation=shuffled).se ** 2 == pytest.approx(
        ERRORS @ MATRIX @ ERRORS
    )


def test_reordering_imposes_the_correlation_and_keeps_each_distribution():
    free = BOOK.bootstrap(tg.GLM, 5000, seed=1)
    tied = BOOK.bootstrap(tg.GLM, 5000, seed=1, correlation=MATRIX)
    assert np.array_equal(np.sort(free.draws_by_triangle, 0), np.sort(tied.draws_by_triangle, 0))
    assert tied.draws_by_triangle.corr().to_numpy() == pytest.approx(MATRIX, abs=0.02)
    assert tied.se == pytest.approx(BOOK.total(tg.GLM, correlation=MATRIX).se, rel=0.05)
    assert free.se == pytest.approx(BOOK.total(tg.GLM).se, rel=0.05)


def test_with_perfect_correlation_quantiles_add():
    sample = BOOK.bootstrap(tg.GLM, 1000, seed=1, correlation=1)
    assert sample.quantile(0.99) == pytest.approx(sample.draws_by_triangle.quantile(0.99).sum())
    assert sample.tvar(0.99) == pytest.approx(np.sort(sample.draws)[-10:].mean())


def test_equal_triangles_do_not_share_random_numbers():
    twins = tg.Portfolio({"a": sample("genins"), "b": sample("genins")})
    assert abs(twins.bootstrap(tg.GLM, 4000, seed=1).draws_by_triangle.corr().iloc[0, 1]) < 0.05


@given(st.integers(1, 5), st.integers(2, 40), st.floats(0, 1), st.integers(0, 99))
def test_reordering_is_a_permutation_of_each_row(rows, count, correlation, seed):
    rng = np.random.default_rng(seed)
    draws = rng.integers(5, size=(rows, count)).astype(float)
    matrix = np.where(np.eye(rows), 1, correlation)
    assert (np.sort(orders(draws, matrix, rng)) == np.arange(count)).all()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (25, "write 25% as 0.25"),
        ("high", "numbers from -1 to 1"),
        (-0.9, "No outcomes can have"),
        (np.eye(2), "shape"),
        (np.triu(MATRIX), "symmetric"),
        (MATRIX / 2, "ones on its diagonal"),
        (pd.DataFrame(MATRIX), "no row and column"),
    ],
)
def test_an_impossible_correlation_is_refused(correlation, message):
    with pytest.raises(tg.DataError, match=message):
        BOOK.total(tg.GLM, correlation=correlation)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(tg.DataError, match="the limit for 3 triangles"):
        BOOK.bootstrap(tg.GLM, 10**9)


def assert_same_as_one_process(executor):
    with pytest.warns(tg.TriangleWarning, match="failed"):
        tables = [MIXED.reserve(GAMMA, executor=chosen) for chosen in (None, executor)]
    pd.testing.assert_frame_equal(*tables)
    simulate = partial(BOOK.bootstrap, tg.GLM, 500, seed=2, correlation=0.3)
    assert np.array_equal(simulate().draws, simulate(executor=executor).draws)


def test_threads_give_the_same_results():
    with ThreadPoolExecutor(2) as pool:
        assert_same_as_one_process(pool)


def test_processes_give_the_same_results_and_explain_a_lambda():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert_same_as_one_process(pool)
        with pytest.raises(tg.DataError, match="not a lambda"):
            BOOK.reserve(lambda triangle: tg.GLM(triangle), executor=pool)


def test_a_local_dask_cluster_gives_the_same_results(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same_as_one_process(client.get_executor())
        scores = tg.backtest(
            BOOK, lambda triangle: tg.GLM(triangle), executor=client.get_executor()
        )
    pd.testing.assert_frame_equal(scores.table, tg.backtest(BOOK, tg.GLM).table)


@pytest.mark.parametrize("model", [tg.Mack, tg.GLM])
def test_a_total_is_the_sum_that_combine_gives(model):
    reserves = {key: model(triangle).fit().reserve() for key, triangle in BOOK.items()}
    expected = tg.combine(reserves, correlation=MATRIX).discount(0.03)
    total = BOOK.total(model, correlation=MATRIX).discount(0.03)
    pd.testing.assert_frame_equal(total.by_calendar(), expected.by_calendar())
    pd.testing.assert_frame_equal(total.table, BOOK.reserve(model, discount=0.03))
    assert total.risk_adjustment(0.75) == pytest.approx(expected.risk_adjustment(0.75))
    assert total.by_line(0.75).index.names == ["company", "line"]


def test_a_sample_discounts_its_own_draws():
    simulate = partial(BOOK.bootstrap, tg.GLM, 500, seed=1)
    later = simulate().discount(0.03)
    assert later.draws == pytest.approx(simulate(discount=0.03).draws)
    assert later.table["se"].tolist() == pytest.approx(later.draws_by_triangle.std().tolist())
    tied = simulate(correlation=0.5).discount(0.03)
    assert tied.draws_by("calendar").sum(axis=1).to_numpy() == pytest.approx(tied.draws)


def test_the_report_of_a_total_has_its_present_value(tmp_path):
    total = BOOK.total(GAMMA)
    total.report(tmp_path / "book.html", discount=0.03)
    page = (tmp_path / "book.html").read_text()
    assert f"{total.discount(0.03).total:,.0f}" in page


def test_each_key_can_have_its_own_model():
    models = dict(zip(BOOK, [tg.GLM, {"model": "mack", "last": 3}, GAMMA], strict=True))
    each = [BOOK.reserve(model).loc[[key]] for key, model in models.items()]
    pd.testing.assert_frame_equal(BOOK.reserve(models), pd.concat(each))
    assert BOOK.bootstrap(models, 2000, seed=1).total == pytest.approx(
        BOOK.total(models).total, rel=0.02
    )
    with pytest.raises(tg.DataError, match="No model is given for raa, abc"):
        MIXED.total({"genins": tg.Mack})
    with pytest.raises(tg.DataError, match="Did you mean genins"):
        MIXED.total({"genin": tg.Mack})


def test_twins_are_seen_from_their_residuals_to_move_as_one():
    twins = tg.Portfolio({"a": sample("genins"), "b": sample("genins") * 2})
    total = twins.total(tg.Mack, correlation="residuals")
    assert total.se == pytest.approx(total.table["se"].sum())
    drawn = twins.bootstrap(tg.GLM, 500, seed=1, correlation="residuals")
    assert drawn.draws_by_triangle.corr().iloc[0, 1] > 0.98
    assert "estimated from the triangles" in " ".join(drawn.notes)
