"""Formulas from the command line or a file: harmless, and cheap to build."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from patsy.parse_formula import parse_formula

import triangle_glm as tg
from triangle_glm.design.formula import check_untrusted, expansion

DATA = {"vol": np.ones(7), "grid": np.ones((7, 7)), "kind": ["a", "b"], "rate": 0.03, "word": "a"}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ row + hoerl(dev, start=2) + hankel(calendar)",
        "C(origin) + I(dev == 0) + np.log(dev + 1):I(origin > 3) - 1",
        "column + I(row == '2019Q1') + bs(dev, knots=[2, 4], lower_bound=-1) + I(dev**2)",
        "C(row, Treatment(reference=2020)) + C(dev, Sum) + cr(dev, df=4, constraints='center')",
        "(origin + dev + calendar)**2 + np.clip(dev, None, 5) + center(hoerl(dev))",
        "C(np.where(dev > 2, 'late', 'early')) + I(np.isin(row, [2019, 2020]) * dev)",
        "np.log(vol[origin]) + grid[origin, dev] + C(kind[origin % 2]) + I(rate * dev)",
    ],
)
def test_ordinary_formulas_pass(formula):
    assert check_untrusted(formula, DATA) is None


def test_data_must_be_given():
    check_untrusted("np.log(vol[origin]) + column", {"vol": [1.0, 2.0]})
    with pytest.raises(tg.DataError, match=r"vol\[origin\]"):
        check_untrusted("np.log(vol[origin]) + column")


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os')",
        "open('x', 'w')",
        "np.load('x')",
        "dev.tofile('x')",
        "vol.tofile('x')",
        "I(dev.__class__)",
        "I([x for x in dev])",
        "I((lambda: 1)())",
        "Q('dev')",
        "dev # \n open",
        "print(1) ~ row",
        "row + " * 300 + "column",
        "I(dev == 'a)",
        "-" * 999 + "1",
        # Each of these would be costly, or write to the cells' variables.
        "I(9**9**9)",
        "I('a' * 999999999)",
        "row + I(dev == I('abc') * 999999999)",
        "I(I([1]) * 999999999)",
        "I(np.where(dev) * 999999999)",
        "I(np.where(dev > 0, row, 0) * 999999999)",
        "I(kind * 999999999)",
        "I(kind[origin % 2] * 999999999)",
        "I(word * 999999999)",
        "np.minimum([[1], [2]], [1, 2])",
        "grid[origin]",
        "hoerl(hoerl(dev, 100), 100)",
        "bs(dev, df=99999999)",
        "cr(dev, df=400):cr(origin, df=400):cr(calendar, df=400)",
        "/".join(f"I(dev > {k})" for k in range(22)),
        f"({'+'.join(f'I(dev + {k})' for k in range(25))})**6",
        "center(" * 100 + "dev" + ")" * 100,
        "row + np.minimum(dev, 3, dev)",
        "np.log(dev, out=dev)",
        "np.clip(dev, 0, 3, dev)",
        "np.isin(dev, [0, 999999999], kind='table')",
        "np.abs(dev, dtype='U999999999')",
    ],
    ids=lambda formula: formula[:40],
)
def test_anything_else_is_refused(formula):
    with pytest.raises(tg.DataError, match="command line"):
        check_untrusted(formula, DATA)


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from("+-*:/"), parts).map("".join)
    powers = st.tuples(parts, st.sampled_from(["**2", "**3"])).map("".join)
    return (pairs | powers).map("({})".format)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.recursive(st.sampled_from("abcdefg"), _joined, max_leaves=8))
def test_the_count_of_terms_is_never_below_what_patsy_builds(text):
    terms = [term for term in patsy.ModelDesc.from_formula(text).rhs_termlist if term.factors]
    bound = expansion(parse_formula(text))
    assert len(terms) <= bound.terms
    assert all(len(term.factors) <= bound.order for term in terms)


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
def test_whatever_is_accepted_builds_within_the_caps():
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    command = [sys.executable, str(Path(__file__).with_name("fuzz.py")), "100", "1"]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    assert run.returncode == 0, run.stderr
    peak, formula = run.stdout.splitlines()[2:]
    assert int(peak) < 100e6, formula
