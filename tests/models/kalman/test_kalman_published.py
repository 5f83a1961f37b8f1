import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import PUBLISHED

TRIANGLE, VERRALL = tg.datasets.load("taylor_ashe"), PUBLISHED["verrall"]
# Verrall (1989), from the second origin on. Figure 5.12 is the same as 5.11.
FIGURE_5_7 = """
    -0.092 -0.013 0.129 0.364 -0.168 -0.375 0.558 0.238 0.230
    -0.171 -0.013 0.129 0.364 -0.168 -0.375 0.558 0.238
    -0.080 -0.013 0.129 0.364 -0.168 -0.375 0.558
    0.115 -0.013 0.129 0.364 -0.168 -0.375
    0.101 -0.013 0.129 0.364 -0.168
    0.162 -0.013 0.129 0.364
    0.099 -0.013 0.129
    0.101 -0.013
    0.167
"""
FIGURE_5_8 = """
    -0.092 -0.013 0.129 0.364 -0.168 -0.375 0.558 0.238 0.230
    -0.171 0.146 0.155 0.247 0.388 -1.122 0.529 0.324
    -0.080 0.363 0.093 0.792 -0.510 -0.133 -0.232
    0.115 -0.072 0.373 0.118 0.141 0.192
    0.101 0.313 0.299 0.246 0.559
    0.162 0.229 0.604 0.541
    0.099 0.531 0.924
    0.101 0.414
    0.167
"""
FIGURE_5_9 = """
    -0.092 -0.013 0.129 0.364 -0.168 -0.375 0.558 0.238 0.230
    -0.171 0.305 0.454 0.782 0.391 -1.326 1.258 0.733
    -0.080 0.430 0.302 1.236 -0.598 -0.428 0.405
    0.115 -0.200 0.387 0.367 -0.142 -0.298
    0.101 0.200 0.327 0.510 0.291
    0.162 0.054 0.571 0.743
    0.099 0.419 0.955
    0.101 0.301
    0.167
"""
FIGURE_5_10 = """
    -0.092 -0.013 0.129 0.364 -0.168 -0.375 0.558 0.238 0.230
    -0.171 -0.171 -0.171 -0.171 -0.171 -0.171 -0.171 -0.171
    -0.080 -0.080 -0.080 -0.080 -0.080 -0.080 -0.080
    0.115 0.115 0.115 0.115 0.115 0.115
    0.101 0.101 0.101 0.101 0.101
    0.162 0.162 0.162 0.162
    0.099 0.099 0.099
    0.101 0.101
    0.167
"""
FIGURE_5_11 = """
    -0.092 -0.080 -0.002 0.105 0.071 0.067 0.062 0.105 0.135
    -0.080 -0.002 0.105 0.071 0.067 0.062 0.105 0.135
    -0.002 0.105 0.071 0.067 0.062 0.105 0.135
    0.105 0.071 0.067 0.062 0.105 0.135
    0.071 0.067 0.062 0.105 0.135
    0.067 0.062 0.105 0.135
    0.062 0.105 0.135
    0.105 0.135
    0.135
"""


def fit_of(case, triangle=TRIANGLE, **options):
    variances = {key.split("_")[0]: case[key] for key in case if key.endswith("_variance")}
    dynamic = [name for name in variances if name != "observation"]
    return tg.KalmanChainLadder(triangle, dynamic=dynamic, variances=variances, **options).fit()


def test_a_prior_on_each_row_gives_example_4_3_1():
    case = VERRALL["4.3.1 Kalman filter, prior N(0.3, 0.05) on each row"]
    fit = fit_of(case, prior={"row": (0.3, 0.05)})
    assert fit.effects()["effect"].tolist() == pytest.approx(case["params"], abs=case["abs"])
    # The printed reserves do not follow from the printed parameters.
    assert fit.reserve().total == pytest.approx(case["corrected_total"], rel=1e-7)
    assert fit.reserve().se == pytest.approx(case["corrected_total_se"], rel=1e-6)


@pytest.mark.parametrize(
    "name", ["4.3.3 Kalman filter, dynamic rows", "4.3.5 Kalman filter, dynamic rows and columns"]
)
def test_dynamic_effects_give_the_published_reserves(name):
    case = VERRALL[name]
    reserve = fit_of(case).reserve()
    for column in ("reserve", "se"):
        assert reserve.by_origin()[column][1:].tolist() == pytest.approx(
            case[column], rel=case["rel"]
        )
    expected = case["total"], case["total_se"]
    assert (reserve.total, reserve.se) == pytest.approx(expected, rel=case["rel"])


def test_figure_4_5_gives_every_origin_the_effect_of_the_last():
    printed = [131413, 596992, 812958, 1157631, 1450615, 1992212, 2796170, 3911910, 3920230]
    case = VERRALL["4.3.1 Kalman filter, prior N(0.3, 0.05) on each row"]
    last = fit_of(case, prior={"row": (0.3, 0.05)}).fitted.iloc[-1] / TRIANGLE.exposure.iloc[-1]
    reserves = TRIANGLE.incremental.isna() @ last * TRIANGLE.exposure
    assert reserves[1:].tolist() == pytest.approx(printed, rel=0.012)


def test_the_gap_to_example_4_3_3_is_the_rounding_of_its_variance():
    case = VERRALL["4.3.3 Kalman filter, dynamic rows"]
    reserve = fit_of(case | {"row_variance": 0.02888}).reserve()
    assert (reserve.total, reserve.se) == pytest.approx((18_515_984, 2_660_211), abs=15)


def test_dynamic_rows_damp_a_change_in_the_last_cell_as_in_table_6_1():
    case = VERRALL["6.1 last cell 344014 changed to 544014, reserve of the last origin"]
    values = TRIANGLE.incremental
    values.iloc[-1, 0] = 544014
    changed = tg.Triangle(values, cumulative=False, exposure=TRIANGLE.exposure)
    fits = {
        "no_prior": tg.KalmanChainLadder(changed, dynamic=()).fit(),
        "dynamic_rows": fit_of(VERRALL["4.3.3 Kalman filter, dynamic rows"], changed),
    }
    for name, fit in fits.items():
        last = fit.reserve().by_origin()["reserve"].iloc[-1]
        assert last == pytest.approx(case[name], rel=case["rel"])


@pytest.mark.parametrize(
    ("horizontal", "vertical", "term", "figure"),
    [
        (0, 1e4, "horizontal", FIGURE_5_7),
        (0, 1e4, "vertical", FIGURE_5_8),
        (1e4, 0, "horizontal", FIGURE_5_9),
        (1e4, 0, "vertical", FIGURE_5_10),
        (0, 0, "horizontal", FIGURE_5_11),
        (0, 0, "vertical", FIGURE_5_11),
    ],
    ids=["5.7", "5.8", "5.9", "5.10", "5.11", "5.12"],
)
def test_the_lattice_gives_the_filtered_states_of_chapter_5(horizontal, vertical, term, figure):
    variances = {"observation": 0.116217, "horizontal": horizontal, "vertical": vertical}
    effects = tg.KalmanLattice(TRIANGLE, variances=variances).fit().effects(term, kind="filtered")
    expected = [0.0] * 10 + [float(number) for number in figure.split()]
    assert effects["effect"].tolist() == pytest.approx(expected, abs=0.0006)


def test_the_youngest_hoerl_curves_have_sane_reserves():
    # The thesis has 11.2 million with an error of 15.7 for origin 8, and gives up on the last two.
    table = tg.KalmanHoerl(TRIANGLE).fit().reserve().by_origin().tail(3)
    ratios = table["reserve"] / tg.GLM(TRIANGLE).fit().reserve().by_origin()["reserve"].tail(3)
    assert np.abs(np.log(ratios)).max() < np.log(1.25)
    assert table["cv"].max() < 0.5


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_correlated_steps_come_near_verralls_dynamic_row_model():
    # Example 4.4.3 takes its variances from 3.7.3 and prints neither. These are the ones that give
    # back that example's figure 3.26 to 0.01; nothing here was fitted to figure 4.18.
    steps = [[0.0716, 0.0296, 0.0024], [0.0296, 0.0594, 0.0001], [0.0024, 0.0001, 0.0498]]
    eight = TRIANGLE.exclude(origins=[9, 10])
    fit = tg.KalmanHoerl(eight, variances={"observation": 0.104}, step_covariance=steps).fit()
    table = fit.reserve().by_origin().loc[2:8]
    reserves = [178466, 265714, 305944, 731194, 1553218, 3830928, 11230852]
    errors = [75253, 99995, 119366, 317911, 809896, 2741090, 15686239]
    assert table["reserve"].tolist() == pytest.approx(reserves, rel=0.04)
    assert table["se"].tolist() == pytest.approx(errors, rel=0.03)
