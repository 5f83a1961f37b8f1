"""Trend models in a review: a shared future trend, and knots that follow a roll."""

import numpy as np
import pytest

import triangle_glm as tg
from triangle_glm._options import options_of
from triangle_glm.cli import main
from triangle_glm.errors import silenced
from triangle_glm.models import registry
from triangle_glm.review.roll import roll
from triangle_glm.review.schema import MethodPlan
from triangle_glm.review.syntax import ReviewError

FORMULA = "steps(origin, knots=[2018, 2021]) + trend(dev, knots=[24, 48]) + trend(calendar, [2021])"
SHARED = "format_version = 2\ncorrelation = 0.25\n[inflation.wages]\nrate = 0.05\nse = 0.03\n"


def segment(name, keys='future_trend = "wages"'):
    return f"""
[segments.{name}]
data = {{ file = "{name}.csv", cumulative = false, origin = "accident", date = "date", \
value = "paid", grain = "Y", as_of = 2024-12-31 }}
uncertainty.method = "trend"
[segments.{name}.methods.trend]
model = "glm"
formula = "{FORMULA}"
variance_knots = [36]
{keys}
"""


@pytest.fixture
def review(tmp_path):
    rng = np.random.default_rng(1)
    for name, decay, first in (("a", 0.95, 2017), ("b", 0.98, 2017), ("window", 0.95, 2018)):
        rows = [
            f"{y}-01-15,{y + k // 12}-{k % 12 + 1:02}-20,{rng.gamma(9, 11) * decay**k:.2f}"
            for y in range(first, 2026)
            for k in range(12 * (2026 - y))
        ]
        (tmp_path / f"{name}.csv").write_text("\n".join(["accident,date,paid", *rows]))
    with silenced():
        yield lambda text: tg.Review(text, tmp_path / "review.toml")


def test_a_shared_trends_errors_add_up_and_the_rest_have_the_reviews_correlation(review):
    own = "future_trend = 0.05\nfuture_trend_se = 0.03"
    shared, apart, certain = (
        review(SHARED + segment("a", *keys) + segment("b", *keys)).run()
        for keys in ([], [own], ["future_trend = 0.05"])
    )
    whole, rest = (np.array([x.segments[k].booked.se for k in "ab"]) for x in (shared, certain))
    loadings = np.sqrt(whole**2 - rest**2)
    expected = np.sqrt(loadings.sum() ** 2 + rest @ rest + 0.5 * rest.prod())
    assert shared.booked.se == pytest.approx(expected, rel=0.005)
    assert apart.booked.se == pytest.approx(np.sqrt(whole @ whole + 0.5 * whole.prod()))
    assert shared.total.reserve == apart.total.reserve == certain.total.reserve
    drawn = review("draws = 5000\n" + SHARED + segment("a") + segment("b")).run()
    assert drawn.sample.se == pytest.approx(expected, rel=0.03) != apart.booked.se


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('future_trend = "wage"', "future_trend.*no .inflation.wage.*wages"),
        ('future_trend = "wages"\nfuture_trend_se = 0.01', "future_trend_se.*Leave this out"),
    ],
)
def test_a_shared_trend_must_exist_and_has_one_error(review, keys, message):
    with pytest.raises(ReviewError, match=message):
        review(SHARED + segment("a", keys)).run()


def test_an_uncertainty_that_leaves_out_the_trends_error_fails_its_segment(review):
    text = segment("a").replace('uncertainty.method = "trend"', 'uncertainty.model = "mack"')
    assert "future trend" in str(review(SHARED + text).run().segments["a"].error)


def test_knots_follow_the_ages_through_four_quarters_and_lapse_with_their_origins(review, tmp_path):
    now = review(SHARED + segment("a"))
    for date, ages in (("03-31", [27, 51]), ("06-30", [30, 54]), ("12-31", [24, 48])):
        before = now.run()
        rolled = roll(now, tmp_path / "a.csv", tmp_path / "review.toml", as_of=f"2025-{date}")
        now = rolled.review
        spec = now.plan.segments["a"].methods["trend"].spec
        assert spec["formula"] == FORMULA.replace("[24, 48]", str(ages))
        assert spec["variance_knots"] == [ages[0] + 12]
        assert ("inflation", "wages", "rate") in [x.key for x in rolled.carried]
        assert now.run(previous=before).change is not None
    later = roll(now, tmp_path / "window.csv", tmp_path / "review.toml", as_of="2025-12-31")
    assert FORMULA.replace("2018, ", "") in later.review.text
    assert not later.errors


def test_bornhuetter_ferguson_keeps_its_own_future_trend_in_a_review_and_a_command(
    tmp_path, capsys
):
    tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    tri.to_csv(file := tmp_path / "paid.csv")
    options = {"pattern": "additive", "trend": 0.02, "future_trend": 0.08}
    expected = tg.BornhuetterFerguson(tri, **options).fit().reserve().total
    continued = tg.BornhuetterFerguson(tri, pattern="additive", trend=0.02).fit().reserve().total
    assert expected > 1.1 * continued
    keys = "\n".join(f"{key} = {value!r}" for key, value in options.items())
    text = f"""format_version = 1
[segments.a]
data = {{ file = "paid.csv", cumulative = true }}
[segments.a.methods.bf]
model = "bornhuetter_ferguson"
{keys}
"""
    with silenced():
        result = tg.Review(text, tmp_path / "review.toml").run()
    assert result.total.reserve == pytest.approx(expected)
    flags = ["--cumulative", "--pattern", "additive", "--trend", "0.02", "--future-trend", "0.08"]
    assert main(["reserve", str(file), "--model", "bornhuetter_ferguson", *flags]) == 0
    assert f"{expected:,.0f}" in capsys.readouterr().out


def test_no_other_option_of_a_model_has_the_name_of_a_methods_own_key():
    options = {key for name in registry.OWN for key in options_of(registry.load(name))}
    assert options & set(MethodPlan.model_fields) == {"future_trend"}
