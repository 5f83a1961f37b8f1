"""Whatever stands beside the data in a workbook, a draft has the true paid total or none."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.readers.workbooks import workbook
from triangle_glm.errors import silenced

SIZE = 5
PAST = np.add.outer(range(SIZE), range(SIZE)) < SIZE
LINES = ["Motor", "Home", "Contractors All Risks", "Marine", "All other", "Haftpflicht", "North"]


def block(title, amounts, known=PAST, totals=False):
    rows = [[title], ["Accident year", *range(12, 12 * SIZE + 1, 12)]]
    rows += [[2020 + i, *row[known[i]].tolist()] for i, row in enumerate(amounts) if known[i].any()]
    return rows + ([["Total", *(amounts * known).sum(axis=0).tolist()]] if totals else [])


def factors(paid):
    steps = [f"{12 * j}-{12 * j + 12}" for j in range(1, SIZE)]
    ratios = (paid[:, 1:] / paid[:, :-1]).round(3)
    rows = [[2020 + i, *ratios[i, : SIZE - 1 - i].tolist()] for i in range(SIZE - 1)]
    return [[], ["Link ratios"], ["Accident year", *steps], *rows]


def extras(name, paid, whole, rng):
    """Return the sheets that may stand beside a line, each under several names."""
    steps, title = np.diff(paid, prepend=0), "Cumulative paid claims"
    inflated = (steps * 1.04 ** -np.add.outer(range(SIZE), range(SIZE)) * 1.17).cumsum(axis=1)
    share = (steps * rng.uniform(0.4, 0.8, steps.shape)).cumsum(axis=1).round()
    earlier = np.add.outer(range(SIZE), range(SIZE)) < SIZE - 1
    return {
        "total": (["Total", "Company", "Konzern"], block(title, whole)),
        "increments": (["Workings", "Steps"], block("Incremental paid claims", steps)),
        "untitled increments": (["Input", "Sheet9"], block("", steps)),
        "copy": (["Backup", f"{name} (2)", "Anna"], block(title, paid)),
        "thousands": (["Board", "In 000s"], block(title, (paid / 1000).round())),
        "factors": (["Factors", "LDFs"], factors(paid)),
        "notes": (["Notes"], [["Prepared by the reserving team"], ["Checked", 2025]]),
        "counts": (["Counts"], block("Number of claims reported", (paid / 9000).round())),
        "averages": (["Severity"], block("Average cost per claim", (paid / 37).round())),
        "net": ([f"{name} net", "Net of reinsurance"], block(title, share)),
        "part": ([f"{name} fleet", "Large claims"], block(title, share)),
        "inflated": (["Real terms", "Step 2", "Bob"], block(title, inflated.round())),
        "last year": (["Last year", "Archive", "Carl"], block(title, paid, earlier)),
        "projected": (["Projection", "Dora"], block(title, paid, np.ones_like(PAST))),
    }


HARMLESS = ["total", "increments", "untitled increments", "copy", "thousands"]
HARMLESS += ["factors", "notes", "counts", "averages"]
DOUBTFUL = ["net", "part", "inflated", "last year", "projected"]


def test_the_paid_total_is_the_true_one_or_there_is_none(tmp_path, monkeypatch):
    # Which tables are read does not depend on the methods, and the Kalman models take the time.
    monkeypatch.setattr("triangle_glm.review.draft.calibrated_models", lambda data: [])
    drafted = []

    @settings(max_examples=80, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
    @given(
        st.integers(0, 10**6),
        st.lists(st.sampled_from(LINES), min_size=1, max_size=4, unique=True),
        st.lists(st.sampled_from(HARMLESS), max_size=4, unique=True),
        st.sampled_from([None] * 12 + DOUBTFUL),
    )
    def check(seed, names, kinds, doubtful):
        rng, sheets = np.random.default_rng(seed), {}
        steps = rng.gamma(9, 1e5, (len(names), SIZE, SIZE)) * 0.6 ** np.arange(SIZE)
        lines = steps.cumsum(axis=2).round()
        for name, paid in zip(names, lines, strict=True):
            sheets[name] = block("Cumulative paid claims", paid, totals=rng.random() < 0.3)
            sheets[name] += factors(paid) if rng.random() < 0.3 else []
        beside = extras(names[0], lines[0], lines.sum(axis=0), rng)
        for kind in filter(None, [*kinds, doubtful]):
            sheets[str(rng.choice(beside[kind][0]))] = beside[kind][1]
        shuffled = {str(name): sheets[name] for name in rng.permutation(list(sheets))}
        (file := tmp_path / "book.xlsx").write_bytes(workbook(**shuffled))
        try:
            with silenced():
                total = tg.Review.draft(file).run().total
        except tg.DataError:
            total = None
        drafted.append(total is not None)
        if total is not None:
            assert total.paid == pytest.approx(np.fliplr(lines.sum(axis=0)).trace())

    check()
    assert np.mean(drafted) > 0.6
