"""Simulated claims, and reviews of them with every kind of method."""

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.errors import silenced

DATA = """
[segments.{name}.data]
file = "{file}"
cumulative = true
paid = "Paid"
incurred = "Incurred"
exposure = "Premium"
"""

USUAL = """
[segments.{name}.methods.paid_cl]
model = "mack"
on = "paid"
last = 4
exclude = [[2021, {age}]]
factors = {{ {age} = 1.9 }}
tail = 1.02
why = "One large claim settled in 2022."

[segments.{name}.methods.incurred_cl]
model = "mack"
on = "incurred"

[segments.{name}.methods.paid_bf]
model = "bornhuetter_ferguson"
on = "paid"
pattern = "paid_cl"
prior = 0.75

[segments.{name}.methods.cape]
model = "cape_cod"
on = "paid"

[[segments.{name}.select]]
weights = {{ paid_cl = 0.6, incurred_cl = 0.4 }}

[[segments.{name}.select]]
latest = 2
weights = {{ paid_cl = 0.2, paid_bf = 0.5, cape = 0.3 }}
why = "Immature."

[[segments.{name}.select]]
origins = [2019]
ultimate = 9100
why = "A dispute is near settlement."
"""


CLOSE = """
title = "Close"
discount = [0.02, 0.03, 0.035, 0.04, 0.04, 0.04, 0.04]
correlation = 0.25
ulae = { ratio = 0.05, why = "Last year's costs." }
ifrs17 = { confidence = 0.8 }
solvency2 = {}
groups.Auto = { segments = ["motor", "xol"], quota_share = 0.2, why = "The treaty." }

[segments.storm.manual]
origin = 2023
reserve = 900
cv = 0.3
payout = [0.7, 0.3]
why = "The claims department's estimate."

[segments.xol]
ceded = true
data = { file = "xol_year.csv", cumulative = true, paid = "Paid", incurred = "Incurred" }
methods.paid_cl = { model = "mack", tail = 1.04 }

[segments.motor.uncertainty]
method = "paid_cl"
"""


def write_close(folder):
    """Write the data of `CLOSE`, which goes with `usual`, at the ends of 2023 and 2024."""
    for name, until in {"old.csv": 2023, "year.csv": 2024}.items():
        write_claims(folder / name, until=until)
        write_claims(ceded := folder / f"xol_{name}", until=until, seed=2)
        frame = pd.read_csv(ceded)
        frame[["Paid", "Incurred"]] /= 10
        frame.to_csv(ceded, index=False)


def run_close(folder, *changes, **options):
    """Run the close with each ``(old, new)`` replaced in its file."""
    text = CLOSE + usual()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return run(folder, text, "", **options)


def write_claims(path, *, step=12, first=12, until=2024, seed=1):
    """Write origins from 2018 on, valued ``first`` months into the year ``until``."""
    rows = []
    for origin in range(2018, until + 1):
        rng, premium = np.random.default_rng([seed, origin]), 10_000 * 1.05 ** (origin - 2018)
        ages = np.arange((first - 1) % step + 1, 12 * (until - origin) + first + 1, step)
        developed = 1 - np.exp(-((ages / 26) ** 1.3))
        paid = rng.gamma(0.75 * premium * np.diff(developed, prepend=0) / 25, 25).cumsum()
        case = 0.6 * premium * (1 - developed) * np.minimum(ages / 12, 1)
        case *= np.random.default_rng([seed, origin, 1]).uniform(0.8, 1.1, len(ages))
        rows += [(origin, *x, premium) for x in zip(ages, paid, paid + case, strict=True)]
    frame = pd.DataFrame(rows, columns=["Origin", "Age", "Paid", "Incurred", "Premium"])
    frame.round().to_csv(path, index=False)


def usual(name="motor", file="year.csv", age=12):
    return (DATA + USUAL).format(name=name, file=file, age=age)


def single(name, file, **methods):
    """Return a segment that weights its methods, given as lines of TOML, equally."""
    text = DATA.format(name=name, file=file)
    for method, lines in methods.items():
        text += f"[segments.{name}.methods.{method}]\n" + lines.replace("; ", "\n") + "\n"
    weights = ", ".join(f"{method} = {1 / len(methods)}" for method in methods)
    return f"{text}[[segments.{name}.select]]\nweights = {{ {weights} }}\n"


def run(folder, text, top="discount = 0.03", **options):
    with silenced():
        return tg.Review(f"format_version = 1\n{top}\n{text}", folder / "q4.toml").run(**options)
