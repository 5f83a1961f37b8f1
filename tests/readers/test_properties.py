"""Whatever is written is read back the same or refused, and nothing raises another exception."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import DATA

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
SAMPLES = [path.read_bytes() for path in sorted((DATA / "inputs").glob("*.csv"))]
LOCALES = [("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("\xa0", ","), ("", ",")]
PERIODS = [
    lambda k: str(1997 + k),
    lambda k: f"AY{1997 + k}",
    lambda k: f"{2007 + k}/{8 + k:02d}",
    lambda k: f"Q{k % 4 + 1} {2019 + k // 4}",
    lambda k: f"{pd.Period('2019-10', 'M') + k}",
    lambda k: (pd.Period("2019-10", "M") + k).strftime("%b-%y"),
]


def written(seed):
    """Return a random triangle's amounts and its text in a random layout and locale."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    count = int(rng.integers(2, 9))
    width, decimals = int(rng.integers(2, count + 1)), pick([0, 2, 3])
    scale = pick([3, 30, 2000, 40_000, 3e6])
    values = (scale * rng.gamma(2, 0.5, (count, width))).round(decimals) + 1
    values[:, 1:] *= rng.choice([1, 0, -1], (count, width - 1), p=[0.8, 0.1, 0.1])
    values[np.add.outer(range(count), range(width)) >= count] = np.nan
    (thousands, decimal), minus = pick(LOCALES), pick(["-{}", "({})", "{}-"])
    currency, future = pick(["{}", "{}", "{} €", "${}"]), pick(["", "", "NA", "0", "-"])

    def number(x):
        if np.isnan(x):
            return future
        text = f"{abs(x):,.{decimals}f}".translate({44: thousands, 46: decimal})
        return currency.format(minus.format(text) if x < 0 else text)

    period, age = pick(PERIODS), pick(["{}", "Dev{}", "lag_{}"])
    ages = [age.format(j + seed % 2) for j in range(width)]
    order, layout = rng.permutation(count), pick(["wide", "transposed", "long", "valuation"])
    rows = [["", *ages], *([period(int(i)), *map(number, values[i])] for i in order)]
    if layout == "transposed":
        rows = list(zip(*rows, strict=True))
    elif layout != "wide":
        rows = [["Origin", "Valuation" if layout == "valuation" else "Dev", "Paid"]]
        for i, j in rng.permutation(np.argwhere(~np.isnan(values))).tolist():
            rows.append(
                [period(i), ages[j] if layout == "long" else period(i + j), number(values[i, j])]
            )
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=pick(",;\t|"), lineterminator=pick(["\n", "\r\n"]))
    writer.writerows([*pick([[], [["Motor, 2024"], []]]), *rows])
    data = buffer.getvalue().encode(pick(["utf-8", "utf-16", "cp1252"]))
    # $1,234, and "1,234" in a comma-separated file, are exactly how English spreadsheets write 1234.
    english = (decimals, decimal) == (3, ",") and (
        writer.dialect.delimiter == "," or currency == "${}"
    )
    return values.round(3) + 0.0, data, decimal, english


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_a_triangle_in_a_random_layout_and_locale_is_read_back_or_asks_for_the_decimal_mark(seed):
    values, data, decimal, looks_english = written(seed)

    def read(**hints):
        return tg.read_triangle(io.BytesIO(data), cumulative=False, **hints)

    np.testing.assert_array_equal(read(decimal=decimal).incremental, values)
    try:
        unaided = read()
    except tg.DataError as error:
        unaided = str(error)
    if isinstance(unaided, str):
        assert "decimal=" in unaided
    elif not (looks_english and "decimal point assumed" in str(unaided.source)):
        np.testing.assert_array_equal(unaided.incremental, values)


@settings(max_examples=100)
@given(st.binary(max_size=200) | st.text('0129,;\t\n "-./Q#e', max_size=80).map(str.encode))
def test_arbitrary_bytes_raise_only_triangle_errors(data):
    with contextlib.suppress(tg.TriangleError):
        assert tg.read_triangle(io.BytesIO(data), cumulative=True).cumulative.notna().any(axis=None)


def damaged(seed):
    rng = np.random.default_rng(seed)
    data = bytearray(SAMPLES[seed % len(SAMPLES)])
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(len(data) + 1)
        data[at : at + rng.choice([0, 1, 3, 40])] = bytes(
            rng.choice(list(b'0129,,\n "-./Qa'), rng.integers(3)).tolist()
        )
    return bytes(data)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_damaged_files_raise_only_triangle_errors(seed):
    with contextlib.suppress(tg.TriangleError):
        tri = tg.read_triangle(io.BytesIO(damaged(seed)), cumulative=seed % 3 > 0, grain="Y")
        assert "\n" not in str(tri.source)
