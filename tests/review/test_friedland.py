"""Friedland's (2010) study of XYZ Insurer as one review file.

Her totals are second hand, from chainladder-python's notebooks. She rounds factors to three decimals.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import sample_path
from triangle_glm.errors import silenced
from triangle_glm.review.booking import fit_method
from triangle_glm.review.sensitivity import judgements_of


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xyz")
    shutil.copy(sample_path("friedland_xyz_auto_bi"), folder)
    file = shutil.copy(Path(__file__).parents[1] / "data" / "reviews" / "xyz.toml", folder)
    with silenced():
        return tg.Review.load(file).run().segments["xyz"].booking


@pytest.mark.parametrize(
    ("method", "hers"),
    [
        ("reported", 514_929),
        ("paid", 605_030),
        ("expected_selected", 561_515),
        ("bf_reported", 513_206),
        ("cape_cod", 504_300),
    ],
)
def test_each_method_is_within_half_a_per_cent_of_her_total(study, method, hers):
    assert study.methods[method].ultimate.sum() == pytest.approx(hers, rel=0.005)


def test_her_loss_ratios_follow_from_the_development_methods(study):
    methods, premium = study.methods, study.data.exposure.to_numpy()
    ratios = (methods["reported"].ultimate + methods["paid"].ultimate) / 2 / premium
    to_2008 = 1.03425 ** np.arange(10, -1, -1) / methods["expected_paid"].fit.adjustment.to_numpy()
    adjusted, hers = (ratios * to_2008)[4:], methods["expected_selected"].ultimate / premium
    # From 2004 on, her ratios are the mean of 2002-2008 without the highest and the lowest. A prior
    # from a fit is the mean of all, weighted by on-level premium, which is 1.5% lower here.
    assert np.sort(adjusted)[1:-1].mean() / to_2008[6:] == pytest.approx(hers[6:], rel=0.002)
    booked = study.figures.ultimate / premium
    assert booked[6:] == pytest.approx(0.985 * hers[6:], rel=0.002)
    # For the earlier years she takes the plain mean of their own ratios, with no adjustment.
    assert ratios[:6].mean() == pytest.approx(hers[0], rel=0.002)


def test_the_disposal_rates_give_her_ultimate_for_2008(study):
    assert study.methods["disposal"].ultimate[-1] == pytest.approx(29_828, rel=0.005)


def test_each_method_goes_by_its_own_name_and_lists_its_adjustments(study):
    named = ("cape_cod", "count_severity", "restated_case", "restated_paid")
    assert [(study.methods[x].fit.title, study.methods[x].measure) for x in named] == [
        ("Cape Cod", "incurred"),
        ("Count times severity", "incurred"),
        ("Berquist-Sherman", "incurred"),
        ("Berquist-Sherman", "paid"),
    ]
    listed = {row[1] for row in judgements_of(study) if row[0] == "cape_cod"}
    assert listed >= {"Rate changes", "Level of claims", "Floor on factors to ultimate"}
    method = study.methods["cape_cod"]
    for keys in (["rate_changes", "term_months"], ["claim_level"], ["cdf_floor"]):
        plan = method.plan.changed(dict.fromkeys(keys))
        without = fit_method(plan, method.data, study.methods, method.earned)
        assert without.reserve.total != pytest.approx(method.reserve.total, rel=1e-5)
