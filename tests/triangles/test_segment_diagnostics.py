"""The ratios between a segment's measures."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import triangle_glm as tg

ROWS = [[40, 90], [50]], [[80, 90], [110]], [[8, 9], [10]], [[4, 9], [5]]
SEGMENT = tg.Segment(*(tg.Triangle(x, cumulative=True) for x in ROWS), exposure=[200, 250])


def test_each_ratio_is_of_the_right_measures():
    assert SEGMENT.diagnostics().xs(1, level="origin")[1].to_dict() == {
        "paid_to_incurred": 0.5,
        "average_case": 10,
        "closure_rate": 0.5,
        "paid_severity": 10,
        "incurred_severity": 10,
        "paid_loss_ratio": 0.2,
        "incurred_loss_ratio": 0.4,
    }


def test_with_no_open_claim_there_is_no_average_case_reserve():
    assert np.isnan(SEGMENT.diagnostics().loc[("average_case", 1), 2])


def test_a_trend_is_by_the_year_whatever_the_grain():
    paid = tg.Triangle([[10, 20], [11]], cumulative=True, origins=["2024H1", "2024H2"])
    assert tg.Segment(paid, exposure=[1, 1]).trends()["trend"].tolist() == pytest.approx([0.21])


def test_the_plot_has_a_panel_for_each_ratio_and_a_line_for_each_origin():
    *panels, _ = SEGMENT.plot(fig=Figure()).axes
    assert [len(ax.lines) for ax in panels] == [2] * 7
    assert panels[0].lines[0].get_ydata().tolist() == [0.5, 1]


def test_paid_alone_has_no_ratios():
    with pytest.raises(tg.DataError, match="has only paid"):
        tg.Segment(SEGMENT.paid.with_exposure(None)).diagnostics()


def test_an_earlier_valuation_divides_by_the_exposure_of_its_own_cells():
    paid = tg.Triangle([[40, 90, 95], [50, 99], [55]], cumulative=True, origins=[2022, 2023, 2024])
    exposure = 100.0 + 10 * np.arange(9).reshape(3, 3)
    earlier = tg.Segment(paid, 2 * paid, exposure=exposure).as_of(2023)
    np.testing.assert_allclose(
        earlier.diagnostics().loc["paid_loss_ratio"], [[40 / 100, 90 / 110], [50 / 130, np.nan]]
    )
