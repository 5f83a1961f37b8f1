import numpy as np
import pytest

import triangle_glm as tg
from tests.book import book_csv
from triangle_glm.errors import collect_caveats

MOTOR = """\
format_version = 1
title = "Motor"  # kept
discount = 0.03

[segments.motor.data]
file = "q4.csv"
cumulative = true
where = { Line = "Motor" }
paid = "Paid"
incurred = "Incurred"
exposure = "Premium"

# The main method.
[segments.motor.methods.paid_cl]
model = "mack"
on = "paid"
last = 5
exclude = [[2020, 12]]  # a large claim
factors = { 12 = 1.9 }  # from the pricing study
tail = 1.02
why = "One large claim settled in 2021."

[segments.motor.methods.paid_bf]
model = "bornhuetter_ferguson"
on = "paid"
pattern = "paid_cl"
prior = 0.75

[[segments.motor.select]]
weights = { paid_cl = 1 }

[[segments.motor.select]]
latest = 2
weights = { paid_cl = 0.5, paid_bf = 0.5 }
why = "Immature."

[segments.motor.uncertainty]
model = "mack"
on = "paid"
"""


@pytest.fixture(scope="session")
def books():
    dates = {"q4": (2024, 12), "q1": (2025, 3), "q2": (2025, 6), "next": (2025, 12)}
    return {name: book_csv(*date) for name, date in dates.items()}


@pytest.fixture
def folder(tmp_path, books):
    for name, text in books.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return tmp_path


@pytest.fixture
def motor():
    return MOTOR


@pytest.fixture
def run(folder):
    """Run a review's text; its warnings are then in ``run.caught``."""

    def running(text, **options):
        with collect_caveats(quiet=True) as running.caught:
            return tg.Review(text, folder / "review.toml").run(**options)

    return running


@pytest.fixture
def ladder(folder):
    """Write rows of cumulative amounts, and return the text of a chain ladder's review of them."""

    def writing(name, rows, more="", first=2021):
        width = max(map(len, rows))
        lines = [["year", *12 * np.arange(1, width + 1)]]
        lines += [[first + k, *row, *[""] * (width - len(row))] for k, row in enumerate(rows)]
        (folder / name).write_text("\n".join(",".join(map(str, line)) for line in lines))
        data = f'[segments.a.data]\nfile = "{name}"\ncumulative = true\n'
        return f'format_version = 1\n{data}[segments.a.methods.cl]\nmodel = "mack"\n{more}\n'

    return writing
