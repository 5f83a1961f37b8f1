"""A draft of a payments file has a segment for each line of business."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.cli import main


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("heading", ["Line of business", "LOB"])
def test_each_line_of_the_payments_is_a_segment(heading, tmp_path):
    rng, end = np.random.default_rng(0), np.datetime64("2024-12-31")
    loss = end - rng.integers(6 * 365, size=3000).astype("m8[D]")
    columns = {
        "Loss date": loss,
        "Payment date": loss + rng.geometric(1 / 300, 3000).astype("m8[D]"),
    }
    columns |= {heading: rng.choice(["Home", "Motor"], 3000), "Paid": rng.integers(1, 999, 3000)}
    frame = pd.DataFrame(columns).loc[lambda rows: rows["Payment date"] <= end]
    frame.to_csv(data := tmp_path / "paid.csv", index=False)
    assert main(["review", "init", str(data), "-o", str(tmp_path / "q4.toml")]) == 0
    paid = tg.Review.load(tmp_path / "q4.toml").run().by_segment()["paid"]
    wanted = frame.groupby(heading)["Paid"].sum()
    assert [paid["home"], paid["motor"]] == pytest.approx(wanted.tolist())
    assert tg.read_triangle(data, cumulative=False, grain="Y").latest.sum() == wanted.sum()


@pytest.fixture
def extract(tmp_path):
    """Write transactions of two lines, with case reserves both ways, and a table of premiums."""
    rng, end, count = np.random.default_rng(1), np.datetime64("2024-12-31"), 3000
    claims = pd.DataFrame({"claim_id": range(count), "line": rng.choice(["Home", "Motor"], count)})
    claims["loss_date"] = end - rng.integers(4 * 365, size=count).astype("m8[D]")
    cost = rng.lognormal(8, 1.2, count).round() * np.where(claims["line"] == "Home", 1, 9)
    dates = claims["loss_date"].to_numpy() + rng.geometric(1 / 120, (3, count)).cumsum(0).astype(
        "m8[D]"
    )
    steps = zip(dates, (0, 0.5, 0.5), (1, -0.5, -0.5), (1, 0.5, 0), strict=True)
    rows = pd.concat(
        claims.assign(booked=day, paid=paid * cost, movement=moved * cost, balance=left * cost)
        for day, paid, moved, left in steps
    )
    rows = rows[rows["booked"] <= end]
    premiums = [(x, y, k * 3e6) for x, k in [("Home", 1), ("Motor", 9)] for y in range(2021, 2025)]
    table = pd.DataFrame(premiums, columns=["line", "year", "earned_premium"])
    table.to_csv(tmp_path / "premium.csv", index=False)
    table.rename(columns={"line": "unit"}).to_csv(tmp_path / "units.csv", index=False)
    return rows


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize(("column", "key"), [("movement", "case"), ("balance", "case_balance")])
def test_an_extract_is_drafted_with_premiums_and_a_split_that_works(extract, tmp_path, column, key):
    rows = extract.assign(case_reserve=extract[column]).drop(columns=["movement", "balance"])
    rows.to_csv(file := tmp_path / "claims.csv", index=False)
    review = tg.Review.draft(file, premium=tmp_path / "premium.csv")
    data = review.plan.segments["motor"].data.keywords
    assert (data["claim"], data[key], data["dev_grain"]) == ("claim_id", "case_reserve", "Q")
    assert "paid_bf" in review.plan.segments["motor"].methods
    whole, split = review.run(), tg.Review(review.text.replace("\n## ", "\n"), review.path).run()
    assert list(split.segments) == ["home", "home_large", "motor", "motor_large"]
    for total in (whole.total, split.total):
        assert (total.paid, total.case) == pytest.approx(
            extract[["paid", "movement"]].sum().tolist()
        )
    assert split.total.reserve == pytest.approx(whole.total.reserve, rel=0.15)


def test_premiums_that_are_not_divided_like_the_claims_are_refused(extract, tmp_path):
    extract.drop(columns=["movement", "balance"]).to_csv(file := tmp_path / "a.csv", index=False)
    with pytest.raises(tg.DataError, match="same premiums"):
        tg.Review.draft(file, premium=tmp_path / "units.csv")


def test_gross_and_net_rows_of_an_extract_are_not_added(extract, tmp_path):
    rows = extract.drop(columns=["movement", "balance"])
    both = pd.concat([rows.assign(view="Gross"), rows.assign(view="Net", paid=0.7 * rows["paid"])])
    both.to_csv(file := tmp_path / "a.csv", index=False)
    with pytest.raises(tg.DataError, match="differ in 'view'"):
        tg.Review.draft(file)
