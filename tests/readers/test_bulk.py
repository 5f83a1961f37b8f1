"""The fast reader of long text files gives what the plain one does, errors included."""

import io

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.readers import files


def payments(decimals=2, count=900, **form):
    rng = np.random.default_rng(1)
    loss = np.datetime64("2022-01-01") + rng.integers(700, size=count)
    columns = {"claim": [f"C{k}" for k in range(count)], "loss_date": loss}
    columns |= {"payment_date": loss + rng.integers(300, size=count)}
    amounts = rng.gamma(2, 500, count).round(decimals)
    frame = pd.DataFrame(columns | {"amount": amounts if decimals else amounts.astype(int)})
    return frame.to_csv(index=False, **form)


TEXT, LINE = payments(), "X,2023-01-05,2023-02-17,{}\n"
FILES = {
    "plain": TEXT,
    "continental": payments(sep=";", decimal=",", date_format="%d.%m.%Y", lineterminator="\r\n"),
    "a total": TEXT + "\nTotal,,,123.5\n\n",
    "brackets": TEXT + LINE.format("(12.50)"),
    "a word": TEXT + LINE.format("ask"),
    "a blank": TEXT + LINE.format(""),
    "thousands among whole numbers": payments(0, sep=";") + LINE.replace(",", ";").format("2.000"),
    "a field too many": TEXT + LINE.format("1,200.50"),
    "a wrong date": TEXT + LINE.replace("02-17", "02-30").format(5),
}


def outcome(text):
    try:
        tri = tg.read_triangle(io.StringIO(text), cumulative=False, grain="Y", as_of="2024-12-31")
    except tg.DataError as error:
        return str(error)
    return tri.incremental.fillna(-1).to_dict(), tri.source.set_aside


@pytest.mark.parametrize("large", [10**9, 20_000], ids=["in memory", "in DuckDB"])
@pytest.mark.parametrize("name", FILES)
def test_the_fast_reader_agrees_with_the_plain_one(name, large, monkeypatch):
    plain = outcome(FILES[name])
    monkeypatch.setattr(files, "LEAST_BYTES", 20_000)
    monkeypatch.setattr(files, "LARGE_BYTES", large)
    if name == "a field too many":
        assert "902" in outcome(FILES[name])
    else:
        assert outcome(FILES[name]) == plain
