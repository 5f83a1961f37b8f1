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
